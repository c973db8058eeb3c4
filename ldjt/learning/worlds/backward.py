"""The walk: a forward pass, and then every elimination undone, from the last to the first."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ldjt.learning.worlds.assignment import Assignment
from ldjt.learning.worlds.sites import Counting, Inversion, Numbers, choice_at
from ldjt.plan.tables import Source, Table
from ldjt.plan.weights import Array
from ldjt.temporal.choice import Chooser
from ldjt.temporal.precision import log_z_of, run_precisely
from ldjt.temporal.settings import Job, Settings
from ldjt.temporal.stages import Stage
from ldjt.temporal.sweep import Sweep
from ldjt.temporal.tape import PIECE_ENTRIES, Piece, Tape


def with_needs(wanted: Iterable[str], needs: Mapping[str, Collection[str]]) -> set[str]:
    """The wanted predicates, and all that must be chosen before them."""
    found = list(dict.fromkeys(wanted))
    for name in found:
        found += [other for other in needs.get(name, ()) if other not in found]
    return set(found)


class Backward:
    """Walks one forward pass back as often as asked. `log_weight` is log Z, or the best world's.

    Only the `wanted` predicates are sure to get values.
    """

    def __init__(self, job: Job, settings: Settings, wanted: Iterable[str]) -> None:
        chooser = Chooser(replace(job, backward=True), replace(settings, prune=False))
        self.schedule = schedule = chooser.choose()
        self.observations = schedule.observations
        progress = settings.progress
        on_work = None if progress is None else lambda done: progress(done, schedule.seconds)
        self._sweep, self._tape = run_precisely(schedule, self._forward, on_work)
        self.log_weight = log_z_of(self._sweep)
        needs: dict[str, set[str]] = {}
        for site in (site for stage in schedule.stages for site in stage.outcome.sites):
            read = (prv.predicate for factor in site.factors for prv in factor.prvs)
            needs.setdefault(site.prv.predicate, set()).update(read)
        self._needed = with_needs(wanted, needs)
        self._choices = functools.cache(self._plan)

    def _forward(self, sweep: Sweep) -> Tape:
        sweep.forward()
        return sweep.leave(self.schedule.excursions[0])

    def _plan(self, stage: Stage) -> list[Inversion | Counting]:
        sites = reversed(stage.outcome.sites)
        return [choice_at(site) for site in sites if site.prv.predicate in self._needed]

    def walk(self, world: Assignment, after: Callable[[int], None]) -> None:
        """Fills the world, and calls `after` for each step once all that it reads has values."""
        now = self.schedule.job.now
        for piece in self._sweep.way_back(self.schedule.excursions[0], self._tape, 0):
            choices = self._choices(piece.leg.stage)
            for step, numbers in self._numbers(piece, choices):
                for choice in choices:
                    choice.choose(world, step, numbers)
                if step <= now:
                    after(step)
                world.forget(step.__gt__)

    def _numbers(
        self, piece: Piece, choices: list[Inversion | Counting]
    ) -> Iterator[tuple[int, Numbers]]:
        """The steps of a piece, last first, with their tables, which are computed many at once."""
        machine = self._sweep.machine
        arithmetic = machine.arithmetic
        shapes = {each.table: each.shape for choice in choices for each in choice.tensors}
        pins = [each.pin.counts for each in choices if isinstance(each, Counting) and each.pin]
        numbers = {
            table: arithmetic.to_logs(arithmetic.constant(table)).reshape(1, *shape)
            for table, shape in shapes.items()
            if table.constant
        }
        varying = [table for table in shapes if not table.constant]
        width = sum(table.size for table in (*varying, *(pin.table for pin in pins)))
        length = max(1, PIECE_ENTRIES // max(width, 1))
        for stop in range(len(piece.steps), 0, -length):
            part = slice(max(stop - length, 0), stop)
            steps = piece.steps[part]
            rows: dict[Table, Array] = {}
            if varying:
                found = machine.evaluate(piece.leg.stage, varying, piece.before[part], steps)
                for table, weights in zip(varying, found, strict=True):
                    rows[table] = arithmetic.to_logs(weights).reshape(-1, 1, *shapes[table])
            for table, _, shape in pins:
                assert isinstance(table, Source)
                rows[table] = np.reshape(table.make(machine.context(steps)), (-1, 1, *shape))
            for row, step in reversed(list(enumerate(steps.tolist()))):
                for table, every in rows.items():
                    numbers[table] = every[row]
                yield step, numbers
