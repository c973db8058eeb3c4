"""A whole job planned as printed: the forward pass, and a trip for the queries of each step."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ldjt.ljt.vertices import Cluster, scope_of, vertex_of
from ldjt.model.members import Members
from ldjt.model.problem import Question, Reference
from ldjt.temporal import questions
from ldjt.temporal.legs import Excursion, Leg, Target
from ldjt.temporal.messages import Message
from ldjt.temporal.printed.passes import Passes
from ldjt.temporal.schedule import Schedule
from ldjt.temporal.stages import Stage

# What the interpreter spends on each halt.
_HALT_SECONDS = 2e-4


class Halt(NamedTuple):
    """Queries answered at `step`, by `reading`.

    The legs of `back` bring β there, latest first; those of `ahead` bring α from the forward pass.
    """

    step: int
    targets: list[Target]
    back: list[Leg]
    ahead: list[Leg]
    reading: Stage


class Trip(NamedTuple):
    """One backward pass. If it starts beyond the present, `check` shows that it has a world."""

    halts: list[Halt]
    check: Excursion | None


class Trips(Schedule):
    """The forward pass and log Z are those of a job without questions; `asking` has them."""

    planner: Passes

    def __init__(self, plain: Schedule) -> None:
        self.asking = plain.job
        job = replace(plain.job, questions=(), probe=None, backward=bool(plain.job.questions))
        super().__init__(
            job, plain.settings, plain.planner, plain.observations, plain.subjects, plain.patience
        )
        self.replan = plain.replan
        self._detours: dict[Stage, Leg] = {}

    def plan(self) -> Schedule:
        self.planner.settle(self._dry_run)
        return self

    def _dry_run(self) -> None:
        self.seconds, self.stages, self._detours = 0.0, {}, {}
        super().plan()
        for halts, check in self.trips():
            legs = [] if check is None else list(check.legs)
            for step, _, back, ahead, reading in halts:
                legs += [*back, *ahead, Leg(reading, step, step + 1)]
            self.seconds += _HALT_SECONDS * len(halts)
            self.charge(legs)
            self._detours.update((leg.stage, leg) for leg in legs)

    @property
    def legs(self) -> Iterator[tuple[Leg, int]]:
        yield from super().legs
        yield from ((leg, 1) for leg in self._detours.values())

    def trips(self) -> Iterator[Trip]:
        """Queries that are asked at the same step and share their horizon share a trip."""
        job = self.asking
        askings = [
            questions.askings(question, job.now, job.structure.first_step)
            for _, question in job.questions
        ]
        every = np.concatenate([np.arange(0), *askings])
        owners = np.repeat(np.arange(len(askings)), [len(each) for each in askings])
        for asked, rows in itertools.groupby(np.argsort(every), key=lambda row: int(every[row])):
            horizons: dict[int, dict[int, list[Target]]] = {}
            for number, question in (job.questions[owners[row]] for row in rows):
                step = self._step_of(question, asked)
                targets = horizons.setdefault(max(asked, step), {}).setdefault(step, [])
                targets.append(Target(number, np.array([asked]), step))
            for horizon, targets_at in horizons.items():
                yield self._trip(min(asked, job.now), horizon, targets_at)

    def _step_of(self, question: Question, asked: int) -> int:
        """A static atom is read at step 0, unless the interface brings it along."""
        if steps := questions.steps_of(question, asked):
            return max(steps)
        item, reach = question.items[0], dict(self.timeline.situation(asked, asked).reach)
        carried = isinstance(item, Reference) and item.predicate in reach
        return asked if carried or self.asking.probe else 0

    def _trip(self, until: int, horizon: int, targets_at: dict[int, list[Target]]) -> Trip:
        planner, probe = self.planner, self.asking.probe
        span = probe.steps.edges[0] if probe and probe.steps else 0
        halts, beta, stop = [], planner.empty, horizon + 1
        for step, targets in sorted(targets_at.items(), reverse=True):
            back = list(self._walk_back(beta, step + 1, stop, until))
            beta, stop = back[-1].stage.after if back else beta, step + 1
            origins = Members.of([step - span] if probe else [])
            ahead, alpha = self._walk_to(min(step - span, until + 1), step, until, origins)
            situation = self.timeline.situation(step, until, origins)
            scopes = frozenset(scope for each in targets for scope in self._scopes[each.number])
            reading = planner.reading(alpha, beta, situation, scopes)
            halts.append(Halt(step, targets, back, ahead, reading))
        if horizon <= self.job.now:
            return Trip(halts, None)
        legs, alpha = self._walk_to(until + 1, horizon + 1, until, Members())
        legs.append(Leg(planner.closing(alpha), horizon + 1, horizon + 2))
        return Trip(halts, Excursion(legs, [Target(0, np.array([until]), horizon)]))

    @functools.cached_property
    def _scopes(self) -> dict[int, set[Cluster]]:
        """For each question, what a parcluster must hold to answer it."""
        probe, structure = self.asking.probe, self.asking.structure
        if probe is not None:
            return {number: {scope_of(structure, probe.arguments)} for number in self.subjects}
        return {
            number: {frozenset([vertex_of(each.prv)]) for each in subjects if each.prv}
            for number, (subjects, _) in self.subjects.items()
        }

    def _walk_to(
        self, start: int, stop: int, until: int, origins: Members
    ) -> tuple[list[Leg], Message]:
        message = self.message_before(start)
        legs = self.walk(message, start, stop, until, None, origins) if start < stop else []
        return legs, legs[-1].stage.after if legs else message

    def _walk_back(self, beta: Message, start: int, stop: int, until: int) -> Iterable[Leg]:
        runs = list(self.timeline.runs(start, stop, until)) if start < stop else []
        for situation, first, end in reversed(runs):
            while first < end:
                stage = self.planner.backward(beta, situation)
                earlier = first if stage.after is beta else end - 1
                yield Leg(stage, earlier, end)
                beta, end = stage.after, earlier
