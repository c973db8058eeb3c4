"""Observed counts as parfactors.

Each individual gets an auxiliary atom that says which count it adds to. Values that no count asks
about are thereby lumped, and the histogram of that atom is pinned to the observed one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ldjt.lve import histograms
from ldjt.lve.histograms import Cells, Part
from ldjt.lve.instances import Instantiator
from ldjt.lve.observations import Context
from ldjt.lve.rules import function_of
from ldjt.lve.shapes import Atom, Logvar, Parfactor, Pin, counted
from ldjt.model.problem import Reference, Tally
from ldjt.plan.tables import Role, source
from ldjt.plan.weights import Array, Plain, ones

OBSERVED_COUNT = "observed count"


def count_parfactors(maker: Instantiator, tallies: Sequence[Tally]) -> Iterator[Parfactor]:
    for number, together in enumerate(_exclusive(tallies)):
        yield from _pinned(maker, together, f"{OBSERVED_COUNT} {number + 1}")


def _exclusive(tallies: Sequence[Tally]) -> list[list[Tally]]:
    """Counts of the same atoms and individuals, no two of which count anyone twice."""
    groups: list[list[Tally]] = []
    for tally in tallies:
        for group in groups:
            if all(_disjoint(tally, other) for other in group):
                group.append(tally)
                break
        else:
            groups.append([tally])
    return groups


def _disjoint(one: Tally, other: Tally) -> bool:
    if (one.scope, one.atoms) != (other.scope, other.atoms):
        return False
    return all(a or b for a, b in zip(one.cells, other.cells, strict=True))


def _pinned(maker: Instantiator, tallies: list[Tally], name: str) -> Iterator[Parfactor]:
    scope, size = tallies[0].scope, len(tallies) + 1
    by_value = zip(*(tally.cells for tally in tallies), strict=True)
    cells = [row.index(0) if 0 in row else len(tallies) for row in by_value]
    ((logvar, domain),) = scope.logvars
    name = f"{name} of {domain} in {size}"
    maker.rules.declare_as(name, [domain], size, temporal=True)
    cell = Reference(name, (logvar,), 0, relative=True)
    template = replace(function_of(scope, tallies[0].atoms, cells, cell, size), child=None)
    atoms: list[Atom] = []
    for binding in maker.binder.bindings(scope):
        yield from maker.instance(template, binding).factors
        atoms.append(maker.binder.atom(cell, binding))
    n = sum(atom.terms[0].block.size for atom in atoms)

    def observed(context: Context) -> Array:
        assert context.observations is not None
        counts = [context.observations.counted(tally, context.steps) for tally in tallies]
        return np.stack([*counts, n - sum(counts)], axis=-1)

    # The largest block's histogram is what the others leave of the observed one.
    atoms.sort(key=lambda atom: atom.terms[0].block.size)
    largest = atoms.pop() if atoms and atoms[-1].logvars else None
    left = histograms.summed([Part({}, observed, False), *map(_taken, atoms)], size)
    axes, shape = tuple(left.lengths), tuple(left.lengths.values())
    if largest is None:
        nothing_left = source(
            Role.WEIGHT,
            axes,
            shape,
            lambda context: Plain((left.make(context) == 0).all(axis=-1).astype(np.int8)),
            constant=False,
            scratch=2 * size,
        )
        yield Parfactor((), nothing_left)
    else:
        counts = source(Role.INDEX, (*axes, "cell"), (*shape, size), left.make, constant=False)
        (own,) = largest.terms
        yield Parfactor((), ones(), pin=Pin(counted(own.block, [largest], own), counts))


def _taken(atom: Atom) -> Part:
    block = atom.terms[0].block
    if block.size == 1:
        return histograms.of_atoms([atom], Cells(None, atom.size), -1)
    part = histograms.of_parts([counted(block, [atom], Logvar(block))])
    return Part(part.lengths, lambda context: -part.make(context))
