"""A schedule run in one arithmetic: the main pass, then each excursion there and back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ldjt.lve.elimination import Site
from ldjt.lve.marginals import marginal
from ldjt.lve.shapes import Logvar
from ldjt.plan import steps as array_steps
from ldjt.plan.arithmetic import Routine
from ldjt.plan.tables import LARGE_GAIN, Table, Tensor
from ldjt.plan.weights import Array, Plain
from ldjt.temporal.legs import Excursion, Leg, Target
from ldjt.temporal.machine import Machine, Readout, carried
from ldjt.temporal.schedule import Schedule
from ldjt.temporal.stages import Mask, Stage
from ldjt.temporal.subjects import Subject
from ldjt.temporal.tape import PIECE_ENTRIES, Piece, Tape

_NO_OFFSET = np.zeros(1, dtype=np.int64)


class Weightless(Exception):
    """No world up to step `horizon` agrees with the evidence up to step `asked`."""

    def __init__(self, asked: int, horizon: int) -> None:
        super().__init__(asked, horizon)
        self.asked, self.horizon = asked, horizon


class Reply(NamedTuple):
    """Probabilities, by step asked, by row of the audience and then by each item's value."""

    number: int
    asked: Array
    rows: Array
    weights: Array


class _Stop(NamedTuple):
    """Where on the way back an answer is read: from `readout`, which `key` names."""

    key: int
    readout: Readout
    shape: tuple[int, ...]
    target: Target
    subject: Subject


@dataclass
class Sweep:
    """After `run`, `weight` is Z in the arithmetic, and `passed` the same without the closing.

    `largest` is the largest log that a step split off.
    """

    schedule: Schedule
    machine: Machine
    weight: Any = None
    passed: Any = None
    largest: float = 0.0
    _fed: list[tuple[Routine, list[Array]]] = field(default_factory=list)

    def run(self) -> list[Reply]:
        schedule = self.schedule
        self.forward()
        replies: list[Reply] = []
        for excursion in schedule.excursions:
            width = sum((leg.stage.before.width + 4) * leg.runs for leg in excursion.legs)
            batch = max(1, 4 * PIECE_ENTRIES // width)
            for start in range(0, len(excursion.offsets), batch):
                replies += self._travel(excursion, slice(start, start + batch))
        return replies

    def forward(self) -> Tape:
        schedule, job, machine = self.schedule, self.schedule.job, self.machine
        first, self._entered = machine.rows(1, 0), machine.rows(0, 3)
        if job.origin is not None:
            first = job.origin.row.astype(machine.arithmetic.dtype)
        if schedule.entry is not None:
            before, first = first, machine.rows(1, schedule.entry.after.width)
            self._entered = machine.forward(schedule.entry, before, first, np.array([job.start]))
        # The pass is cut after the present, as log Z stops there even if a query is asked later.
        cuts = [(leg, job.now + 1) for leg in schedule.main]
        legs = [
            leg._replace(start=start, stop=stop)
            for leg, cut in cuts
            for start, stop in ((leg.start, min(leg.stop, cut)), (max(leg.start, cut), leg.stop))
            if start < stop
        ]
        self.main = Tape(machine, legs, first, _NO_OFFSET, schedule.first_needed, self.room)
        self.largest = self.main.largest
        if self.main.zero_at is not None:
            raise Weightless(min(self.main.zero_at, job.now), self.main.zero_at)
        return self.main

    @property
    def room(self) -> float:
        """Hindsight keeps what fits; standing queries need only move along."""
        schedule = self.schedule
        far = schedule.job.backward or any(
            each.returns and each.targets for each in schedule.excursions
        )
        return schedule.settings.limit if far else min(schedule.settings.limit, 8 * PIECE_ENTRIES)

    def leave(
        self, excursion: Excursion, offsets: Array = _NO_OFFSET, keep_from: float = 0
    ) -> Tape:
        """Runs an excursion forwards. That of the present also gives Z."""
        legs, job, arithmetic = excursion.legs, self.schedule.job, self.machine.arithmetic
        first = self.main.before(legs[0].start + offsets)
        tape = Tape(self.machine, legs, first, offsets, keep_from, self.schedule.settings.limit)
        self.largest = max(self.largest, tape.largest)
        if tape.zero_at is not None:
            asked = excursion.targets[0].asked[0] if excursion.targets else job.now
            late = tape.zero_at - legs[-1].start if len(excursion.offsets) > 1 else 0
            raise Weightless(
                int(min(asked + max(late, 0), job.now)), legs[-1].start - 1 + int(offsets[-1])
            )
        if excursion is self.schedule.excursions[0] and job.probe is None:
            self.passed = self._product(
                arithmetic.total(self._entered), self.main.weight(job.now + 1)
            )
            self.weight = self._product(self.passed, tape.weight())
        return tape

    def _product(self, *factors: Any) -> Any:
        arithmetic = self.machine.arithmetic
        return arithmetic.total(np.array(factors, dtype=arithmetic.dtype))

    def again(self, row: Array) -> tuple[Array, Any, Any] | None:
        """Repeats a job of one step from another message: the next one, `passed` and `weight`.

        None if the numbers are so extreme that a run in full should look at them.
        """
        machine, arithmetic = self.machine, self.machine.arithmetic
        if not self._fed:
            machine.observations = self.schedule.observations
            for stage, start, _, _ in (*self.schedule.main, *self.schedule.excursions[0].legs):
                routine = machine.forward_routine(stage)
                self._fed.append((routine, routine.feed(1, machine.context(np.array([start])))))
        (step, first), (closing, second) = self._fed
        after, totals = machine.rows(1, step.widths[0]), machine.rows(2, 3)
        step.replay([row.astype(arithmetic.dtype, copy=False), after, totals, *first], 1)
        closing.replay([after, after[:, :0], totals[1:], *second], 1)
        logs = arithmetic.to_logs(totals).ravel().tolist()
        if min(logs) == -math.inf or abs(logs[2]) + abs(logs[5]) > 2 * self.largest + LARGE_GAIN:
            return None
        return after, arithmetic.total(totals[0]), arithmetic.total(totals)

    def way_back(self, excursion: Excursion, tape: Tape, earliest: int) -> Iterator[Piece]:
        yield from tape.pieces_back(earliest)
        if excursion.returns and earliest < excursion.legs[0].start:
            yield from self.main.pieces_back(earliest, excursion.legs[0].start)

    def _travel(self, excursion: Excursion, batch: slice) -> Iterator[Reply]:
        offsets = excursion.offsets[batch]
        legs = list(excursion.legs)
        if excursion.returns:
            end = legs[0].start
            legs[:0] = [Leg(s, a, min(b, end)) for s, a, b, _ in self.schedule.main if a < end]
        stops: dict[int, list[_Stop]] = {}
        absorbed = []
        for target in excursion.targets:
            for subject in self.schedule.subjects[target.number][0]:
                if found := self._locate(legs, target, subject):
                    stops.setdefault(found[0], []).append(found[1])
                else:
                    absorbed.append((target, subject))
        earliest = min(stops, default=math.inf)
        tape = self.leave(excursion, offsets, earliest)
        for target, subject in absorbed:
            yield Reply(
                target.number,
                target.asked[batch],
                subject.rows,
                self.observed(target, subject, offsets),
            )
        if stops:
            masks = self._masks(legs, stops) if self.schedule.job.probe else None
            pieces = self.way_back(excursion, tape, int(earliest))
            for stop, table in self._backward(pieces, stops, masks, len(offsets)):
                table = table.reshape(len(offsets), -1, math.prod(stop.shape))[
                    :, stop.subject.picks
                ]
                weights = self.machine.arithmetic.normalised(table).reshape(
                    *table.shape[:2], *stop.shape
                )
                yield Reply(
                    stop.target.number, stop.target.asked[batch], stop.subject.rows, weights
                )

    def _locate(
        self, legs: Sequence[Leg], target: Target, subject: Subject
    ) -> tuple[int, _Stop] | None:
        """The step at which the answer can be read; None if the atom was absorbed."""
        step = target.step
        for stage, start, stop, _ in legs:
            if step is not None and stop <= step:
                continue
            if subject.prv is None:
                assert step is not None
                table = next(table for binding, table in stage.probes if binding == subject.binding)
                shape = tuple(n for axis, n in table.lengths() if not isinstance(axis, Logvar))
                return step, _Stop(table.table.serial, probe_readout(table), shape, target, subject)
            for site in stage.sites.get(subject.prv, ()):
                at = start if step is None else step + site.prv.lag
                if start <= at < stop:
                    return at, _Stop(
                        site.anchor.table.serial,
                        marginal_readout(site),
                        (site.prv.size,),
                        target,
                        subject,
                    )
        return None

    def observed(self, target: Target, subject: Subject, offsets: Array) -> Array:
        prv = subject.prv
        assert prv is not None
        steps = (target.step or 0) + offsets
        values = self.machine.observations.known(prv, steps).reshape(len(steps), -1)[
            :, subject.picks
        ]
        assert (values < prv.size).all(), "an atom was neither eliminated nor observed"
        return self.machine.arithmetic.weights(Plain(np.eye(prv.size, dtype=np.int8)[values]))

    def _masks(
        self, legs: Sequence[Leg], stops: dict[int, list[_Stop]]
    ) -> dict[Stage, tuple[Mask, Mask]]:
        """For each stage, the tables of its messages that the probes can have reached."""
        before: dict[Any, frozenset[int]] = {}
        stages = list(dict.fromkeys(leg.stage for leg in legs if leg.stop > min(stops)))
        changed = True
        while changed:
            changed = False
            for stage in stages:
                anchors = [table.table for _, table in stage.probes]
                known = before.get(stage.after, frozenset())
                before[stage.after] = known | carried(
                    stage, before.get(stage.before, frozenset()), anchors
                )
                changed |= before[stage.after] != known
        return {s: (before.get(s.before, frozenset()), before[s.after]) for s in stages}

    def _backward(
        self,
        pieces: Iterable[Piece],
        stops: dict[int, list[_Stop]],
        masks: dict[Stage, tuple[Mask, Mask]] | None,
        count: int,
    ) -> Iterator[tuple[_Stop, Array]]:
        machine, earliest = self.machine, min(stops)
        marks = np.array(sorted(stops))
        beta = machine.rows(count, 0)
        for (stage, start, stop, _), steps, before in pieces:
            here = marks[np.searchsorted(marks, start) : np.searchsorted(marks, stop)].tolist()
            readouts = {each.key: each.readout for step in here for each in stops[step]}
            keys = tuple(sorted(readouts))
            mask = (None, None) if masks is None else masks[stage]
            if stop == earliest + 1:
                mask = frozenset(), mask[1]
            if len(steps) == count:
                after, beta = beta, machine.rows(count, stage.before.width)
                messages = before[::-1], after[::-1], beta[::-1]
            else:
                chain = machine.rows(len(steps) + count, stage.before.width)
                chain[-count:] = beta
                messages, beta = (
                    (before[::-1], chain[count:][::-1], chain[:-count][::-1]),
                    chain[:count],
                )
            tables = machine.backward(
                stage, keys, [readouts[key] for key in keys], messages, steps[::-1], mask
            )
            for step in here:
                first = (step - start) * count
                for each in stops[step]:
                    yield each, tables[keys.index(each.key)][::-1][first : first + count]


def marginal_readout(site: Site) -> Readout:
    return Readout(site.anchor.table, lambda gradient: marginal(site, gradient).table)


def probe_readout(probe: Tensor) -> Readout:
    def read(gradient: Table) -> Table:
        return array_steps.product([probe, Tensor(gradient, probe.axes, probe.shape)]).table

    return Readout(probe.table, read)
