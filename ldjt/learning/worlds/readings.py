"""Drawing `Real` and `Integer` readings. They are never parents, so many steps go at once."""

from __future__ import annotations

from collections.abc import Collection, Iterator

import numpy as np

from ldjt.errors import ModelError
from ldjt.learning.worlds.assignment import Assignment
from ldjt.learning.worlds.cells import Values
from ldjt.learning.worlds.choosers import Draw
from ldjt.learning.worlds.conditionals import Conditional
from ldjt.lve.bindings import Binder, logvars_of
from ldjt.lve.budget import Budget
from ldjt.lve.distinctions import references
from ldjt.lve.partition import Partitions
from ldjt.lve.rules import Rules
from ldjt.lve.shapes import STATIC, timeless
from ldjt.model.formula_weights import MeasurementWeights
from ldjt.model.problem import Template
from ldjt.plan.weights import Array

_BATCH = 2048


def _measurements(rules: Rules, wanted: Collection[str]) -> Iterator[Template]:
    for template in rules.templates:
        if isinstance(template.weights, MeasurementWeights):
            yield from [template] * (template.numbers[-1].predicate in wanted)


def parents_of_readings(rules: Rules, wanted: Collection[str]) -> list[str]:
    return [a.predicate for t in _measurements(rules, wanted) for a in references(t.arguments)]


class Readings:
    """`note` the parents at each step of a walk, and then `finish`."""

    def __init__(self, rules: Rules, partitions: Partitions, wanted: Collection[str]) -> None:
        binder = Binder(rules.structure, partitions, Budget())
        self._pending: dict[Conditional, dict[int, list[Array]]] = {}
        for template in _measurements(rules, wanted):
            for binding in binder.bindings(template.scope):
                table = Conditional(template, binding, binder)
                if set(table.logvars) != set(logvars_of(binding)):
                    raise _not_one_distribution(table)
                self._pending[table] = {}

    def note(self, world: Assignment, step: int) -> None:
        for table, pending in self._pending.items():
            if step in (table.template.steps or ()):
                tuples = world.tuples(table.logvars)
                pending[step] = table.read(world, step, tuples)
                if len(pending) * len(tuples.zeros) >= _BATCH:
                    self._draw(world, table)

    def finish(self, world: Assignment) -> None:
        for table, pending in self._pending.items():
            if pending:
                self._draw(world, table)

    def _draw(self, world: Assignment, table: Conditional) -> None:
        pending, tuples = self._pending[table], world.tuples(table.logvars)
        weights, chooser, atom = table.template.weights, world.chooser, table.child
        assert isinstance(weights, MeasurementWeights)
        assert isinstance(chooser, Draw)
        steps, count = np.array(list(pending)), len(tuples.zeros)
        found = []
        for column in zip(*pending.values(), strict=True):
            rest = column[0].shape[1:]
            every = np.array(column).reshape(len(steps), -1, *rest)
            found.append(np.broadcast_to(every, (len(steps), count, *rest)).reshape(-1, *rest))
        pending.clear()
        sizes, index, shape = table.locate(found)
        flat = np.zeros(len(steps) * count, dtype=np.intp)
        for values, length in zip(index, shape, strict=True):
            flat = flat * length + values
        drawn = weights.sample(sizes, table.numbers(world, steps, tuples), chooser.rng, flat)
        given = world.observed(atom, steps, tuples)
        drawn = np.where(np.isnan(given), drawn.reshape(given.shape), given)
        track: dict[int, Values] = world.tracks.setdefault(timeless(atom), {})
        for step, row in zip(steps.tolist(), drawn, strict=True):
            own = 0 if atom.lag == STATIC else step - atom.lag
            if own in track:
                raise _not_one_distribution(table)
            track[own] = tuples.holding(row)


def _not_one_distribution(table: Conditional) -> ModelError:
    return ModelError(
        f"{table.child.predicate} cannot be simulated: each of its readings needs exactly one "
        "distribution, but some have several",
        table.template.place,
    )
