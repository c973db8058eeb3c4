"""One template on one binding, as a parfactor with the step's evidence absorbed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ldjt.lve import histograms, operators
from ldjt.lve.bindings import Binder, Binding, logvars_of
from ldjt.lve.histograms import Cells, Part
from ldjt.lve.observations import UNSEEN, Context, Seen
from ldjt.lve.potentials import Ratio, cleared, potential
from ldjt.lve.rules import Rules
from ldjt.lve.shapes import Atom, Count, Logvar, Parfactor, counted, group_axes, prv_of, timeless
from ldjt.lve.sheets import Status
from ldjt.model.problem import Reference, Tally, Template
from ldjt.plan import steps
from ldjt.plan.tables import Axis, Role, Tensor, histogram_count, source
from ldjt.plan.weights import Array, Plain

Sight = Mapping[tuple[str, int], Seen]

_NOTHING = Status(0)


class Instance(NamedTuple):
    """`factors[0]` is the parfactor itself, made from `table`. It sums to one over `child`."""

    factors: list[Parfactor]
    child: Atom | None = None
    table: Tensor | None = None


def observed_values(context: Context, atom: Atom) -> Array:
    assert context.observations is not None
    return context.observations.values(atom, context.steps)


@dataclass
class Instantiator:
    """Makes instances for a step in which `sight` is observed, by predicate and lag."""

    rules: Rules
    binder: Binder
    sight: Sight
    exact: bool = False
    _feeds: dict[Atom, Tensor] = field(default_factory=dict)
    _tables: dict[tuple[int, tuple[int, ...]], tuple[Tensor, ...]] = field(default_factory=dict)

    def seen(self, predicate: str, lag: int) -> Seen:
        return self.sight.get((predicate, lag), UNSEEN)

    def status(self, atom: Atom) -> Status:
        return self.seen(atom.predicate, atom.lag).by_prv.get(timeless(atom), _NOTHING)

    def fact(self, atom: Atom) -> int | None:
        """The atom's value, if it is one of a sparse relation."""
        facts = self.seen(atom.predicate, atom.lag).facts
        return None if facts is None else int(tuple(term.block for term in atom.terms) not in facts)

    def absorbed(self, atom: Atom) -> bool:
        if self.rules.predicates[atom.predicate].is_input or self.fact(atom) is not None:
            return True
        return Status.ALL in self.status(atom)

    def values(self, atom: Atom) -> Tensor:
        """The index of the observed value, by group; one past the range where there is none."""
        if (value := self.fact(atom)) is not None:
            return source(Role.INDEX, (), (), lambda _: np.array(value), origin=("value", value))
        if atom not in self._feeds:
            lengths = group_axes(atom.logvars)
            self._feeds[atom] = source(
                Role.INDEX,
                tuple(lengths),
                tuple(lengths.values()),
                lambda context: observed_values(context, atom),
                constant=False,
                scratch=0,
            )
        return self._feeds[atom]

    def likelihood(self, prv: Atom) -> Parfactor:
        """One for the observed value, or for every value where none is observed."""
        r = prv.size
        rows = source(
            Role.WEIGHT,
            ("observed", prv),
            (r + 1, r),
            lambda _: Plain(np.vstack([np.eye(r, dtype=np.int8), np.ones(r, dtype=np.int8)])),
            origin=("likelihood", r),
        )
        return Parfactor(prv.logvars, steps.gather(rows, "observed", self.values(prv)))

    def absorb(self, factor: Parfactor) -> list[Parfactor]:
        for atom in list(factor.atoms()):
            if self.absorbed(atom):
                factor = operators.absorb(factor, atom, self.values(atom))
        # An observed atom that is counted with hidden ones stays, held to its value.
        return [factor, *(self.likelihood(prv) for prv in factor.prvs if self.absorbed(prv))]

    def instance(self, template: Template, binding: Binding, *, probe: bool = False) -> Instance:
        """A `probe` gets a table of its own for each group, whose derivative is then an answer."""
        self.binder.budget.spend(1)
        arguments = template.arguments
        tallies = {
            place: self._tally(item, binding)
            for place, item in enumerate(arguments)
            if isinstance(item, Tally)
        }
        atoms = {
            place: self.binder.atom(item, binding)
            for place, item in enumerate(arguments)
            if isinstance(item, Reference)
        }
        lengths: dict[Axis, int] = {
            place: atoms[place].size if place in atoms else histogram_count(*tallies[place][1:])
            for place in range(len(arguments))
        }
        numbers = [self.binder.atom(item, binding) for item in template.numbers]
        logvars = logvars_of(binding)
        table, *scalars = self._table(
            template, tuple(n for _, n, _ in tallies.values()), lengths, numbers
        )
        if probe:
            lengths = group_axes(logvars) | lengths
            table = steps.Contract(tuple(lengths), tuple(lengths.values()), table).tensor
        tensor = self._named(table, atoms)
        for place, (parts, _, cells) in tallies.items():
            tensor = steps.gather(tensor, place, histograms.ranks(parts, cells))
        factors = self.absorb(Parfactor(logvars, tensor))
        factors += [Parfactor(logvars, scalar) for scalar in scalars]
        return Instance(factors, self.child(template, binding), table)

    def part_of(
        self, template: Template, binding: Binding, places: Sequence[int], ratio: Ratio, times: int
    ) -> Instance:
        """`times` copies of a table on some of the arguments, picked from the template's."""
        self.binder.budget.spend(1)
        items = {place: template.arguments[place] for place in places}
        atoms = {
            p: self.binder.atom(a, binding) for p, a in items.items() if isinstance(a, Reference)
        }
        table = potential(template.weights, (), {p: a.size for p, a in atoms.items()}, ratio=ratio)
        copies = source(Role.EXPONENT, (), (), lambda _: np.array(times), origin=("value", times))
        tensor = self._named(steps.power(table, copies, (), times), atoms)
        return Instance(self.absorb(Parfactor(logvars_of(binding), tensor)))

    def child(self, template: Template, binding: Binding) -> Atom | None:
        """The PRV that this instance defines, with one ground factor for each of its atoms."""
        readings = [a for a in template.numbers if not self.rules.predicates[a.predicate].is_input]
        if readings:
            return prv_of(self.binder.atom(readings[0], binding))
        if template.child is None:
            return None
        item = template.arguments[template.child]
        if not isinstance(item, Reference):
            return None
        atom = self.binder.atom(item, binding)
        for place, other in enumerate(template.arguments):
            twins = other.atoms if isinstance(other, Tally) else (other,)
            if place != template.child and any(
                (twin.predicate, twin.step) == (item.predicate, item.step) for twin in twins
            ):
                return None
        return prv_of(atom) if set(atom.logvars) == set(logvars_of(binding)) else None

    def _named(self, tensor: Tensor, atoms: Mapping[int, Atom]) -> Tensor:
        for place, atom in atoms.items():
            tensor = operators.rename(tensor, place, atom)
        return tensor

    def _table(
        self,
        template: Template,
        sizes: tuple[int, ...],
        lengths: dict[Axis, int],
        numbers: list[Atom],
    ) -> tuple[Tensor, ...]:
        if numbers:
            return (potential(template.weights, sizes, lengths, numbers),)
        key = id(template.weights), sizes
        if key not in self._tables:
            table = potential(template.weights, sizes, lengths)
            self._tables[key] = cleared(table) if self.exact else (table,)
        return self._tables[key]

    def _tally(self, tally: Tally, outer: Binding) -> tuple[list[Part], int, int]:
        """The summands of a counting formula's histogram, its total and its number of cells."""
        ((name, _),) = tally.scope.logvars
        cells = Cells(tally.cells, tally.cell_count)
        taken = set(outer.values())
        # How many times each single individual is added to the counts of whole blocks.
        singles: dict[Logvar, int] = {}
        counts: list[tuple[Count, list[Atom]]] = []
        parts: list[Part] = []
        n = 0

        def atoms_at(logvar: Logvar) -> list[Atom]:
            return [self.binder.atom(atom, {**outer, name: logvar}) for atom in tally.atoms]

        for binding in self.binder.bindings(tally.scope, outer):
            self.binder.budget.spend(0.2)
            logvar = binding[name]
            block = logvar.block
            if logvar in taken or block.size == 1:
                singles[logvar] = singles.get(logvar, 0) + 1
                n += 1
                continue
            peers = [other for other in dict.fromkeys(outer.values()) if other.block is block]
            n += block.size - len(peers)
            own = dict.fromkeys(atom for atom in atoms_at(logvar) if logvar in atom.terms)
            count = counted(block, sorted(own), logvar)
            counts.append((count, list(counted(block, atoms_at(logvar), logvar).atoms)))
            for peer in peers:
                singles[peer] = singles.get(peer, 0) - (peer not in count.excluded)
        if len(counts) + len(singles) > 1 and self._is_sum(tally, outer):
            singles_counted = [counted(each.block, atoms_at(each), each) for each in singles]
            return [histograms.of_parts([*(c for c, _ in counts), *singles_counted])], n, cells.size
        parts += [self._of_block(count, atoms, cells) for count, atoms in counts]
        for logvar, times in singles.items():
            if times:
                parts.append(self._of_individuals(atoms_at(logvar), cells, times))
        return parts, n, cells.size

    def _is_sum(self, tally: Tally, outer: Binding) -> bool:
        """Whether it is a query's count, which is added up one block at a time."""
        first, *others = tally.atoms
        summed = first.predicate in self.rules.auxiliary and first.step is not None
        return summed and not others and not outer

    def _of_block(self, count: Count, atoms: list[Atom], cells: Cells) -> Part:
        known = {atom: value for atom in atoms if (value := self.fact(atom)) is not None}
        if all(atom in known for atom in count.atoms):
            return self._of_individuals(atoms, cells, count.n)
        if known and not (part := histograms.of_atoms(atoms, cells, count.n, known)).lengths:
            return part
        unary = all(atom in count.atoms and len(atom.logvars) == 1 for atom in atoms)
        if known or not unary or not all(map(self.absorbed, atoms)):
            return histograms.of_count(count, atoms, cells)
        sizes = count.block.sizes
        return Part({}, lambda c: sizes @ _observed_cells(atoms, cells, c), constant=False)

    def _of_individuals(self, atoms: list[Atom], cells: Cells, times: int) -> Part:
        known = {atom: value for atom in atoms if (value := self.fact(atom)) is not None}
        if known or any(atom.logvars or not self.absorbed(atom) for atom in atoms):
            return histograms.of_atoms(atoms, cells, times, known)
        return Part({}, lambda c: times * _observed_cells(atoms, cells, c), constant=False)


def _observed_cells(atoms: list[Atom], cells: Cells, context: Context) -> Array:
    """For each step and group, a one at the cell that the evidence puts it in."""
    known = {a: observed_values(context, a).reshape(len(context.steps), -1) for a in atoms}
    return cells.one_hot(cells.table(atoms, [], known))
