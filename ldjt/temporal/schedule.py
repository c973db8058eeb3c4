"""A whole job planned on one route, before any number is touched.

The main pass runs forward over the evidence. Each question is answered on an excursion that
leaves it, goes on to its own horizon, closes, and comes back with β messages.
"""

from __future__ import annotations

import functools
import itertools
import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ldjt.lve.budget import OverBudget
from ldjt.lve.observations import Observations
from ldjt.lve.order import TooLarge
from ldjt.lve.partition import distinct
from ldjt.lve.shapes import Atom
from ldjt.lve.split import Refinement
from ldjt.model.members import Members
from ldjt.model.problem import Question
from ldjt.plan.weights import Array
from ldjt.temporal import questions
from ldjt.temporal.jump import jump_seconds
from ldjt.temporal.messages import Message
from ldjt.temporal.settings import Job, Settings
from ldjt.temporal.stages import Planner, Stage, Stuck
from ldjt.temporal.subjects import Audience, Subject
from ldjt.temporal.timeline import Timeline

# A step backwards redoes the step forwards, and its adjoints cost twice as much again.
_BACKWARD = 3.0
# With no end in sight, a message that keeps growing is as bad as a step of this many seconds.
_UNBOUNDED = 2.0
# But splitting groups into blocks cannot be undone. So while its steps are quick, a stream lets
# the message grow for this many, to see first how far the evidence splits the individuals.
PATIENCE = 5
SLOW_STEP = 0.3


class Leg(NamedTuple):
    """Steps `start` … `stop` − 1 by one stage. The closing stage takes the step after the last."""

    stage: Stage
    start: int
    stop: int
    jump: bool = False


class Target(NamedTuple):
    """A question at the steps `asked`, one for each of the excursion's offsets.

    At offset 0 it is about `step`, which is None for a static atom.
    """

    number: int
    asked: Array
    step: int | None


@dataclass(eq=False)
class Excursion:
    """The same legs, taken from several steps at once: each of `offsets` later than they say.

    If it `returns`, the way back goes on along the main pass.
    """

    legs: list[Leg]
    targets: list[Target]
    offsets: Array = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    returns: bool = False


class Schedule:
    """Raises `OverBudget` as soon as it is predicted to take longer than `patience` seconds."""

    # Plans another job in the way in which this one was planned.
    replan: Callable[[Job], Schedule]

    def __init__(
        self,
        job: Job,
        settings: Settings,
        planner: Planner,
        observations: Observations,
        subjects: dict[int, tuple[list[Subject], Audience]],
        patience: float = math.inf,
    ) -> None:
        self.job, self.settings, self.planner = job, settings, planner
        self.observations, self.subjects, self.patience = observations, subjects, patience
        self.timeline = Timeline(job.rules, observations, job.held)
        self.seconds = 0.0
        self.stages: dict[Stage, None] = {}
        self.main: list[Leg] = []
        self.excursions: list[Excursion] = []
        self.entry: Stage | None = None
        self.growing = False
        self.latest: Stage | None = None
        self._shapes: set[Message] = set()

    def plan(self) -> Schedule:
        job, planner = self.job, self.planner
        first = planner.empty
        if job.origin is not None:
            first = job.origin.message
            partitions = planner.shatterer.partitions
            if any(partitions[name] is not old for name, old in job.origin.partitions.items()):
                self.entry = planner.refining(first, Refinement(job.origin.partitions, partitions))
                first = self.entry.after
                self._charge([Leg(self.entry, 0, 1)])
        self.first = first
        ends = [each.when for _, each in job.questions if isinstance(each.when, int)]
        self.main = self.walk(first, job.start, max([job.now, *ends]) + 1, job.now, self.barren)
        self._starts = [leg.start for leg in self.main]
        self._charge(self.main, 1 + _BACKWARD * job.backward)
        self.excursions = list(self._lone())
        self.excursions += self._sliding()
        self.growing = job.onward and not self._settles()
        if self.growing and (self.main[-1].stage.after.age > PATIENCE or self.seconds > SLOW_STEP):
            self.seconds += _UNBOUNDED
            self._charge([])
        return self

    @property
    def description(self) -> str:
        """The route, and whose history the messages keep."""
        prvs = (prv for leg in self.main for prv in leg.stage.delayed if prv.lag > 1)
        waiting = ", ".join(dict.fromkeys(prv.predicate for prv in prvs))
        route = self.planner.route
        return route.name + f"; {waiting} delayed" * bool(waiting and not route.unrolled)

    def _settles(self) -> bool:
        """Whether the message would keep a bounded shape if steps like the last went on."""
        message, step = self.main[-1].stage.after, self.job.now
        situation = self.timeline.situation(step + 1, step)
        if step > self.timeline.depth:
            situation = self.timeline.situation(step, step)
        try:
            for _ in range(self.timeline.depth + 4):
                before, message = message, self.planner.step(message, situation, self.barren).after
                if message is before:
                    return True
        except (Stuck, TooLarge):
            pass
        return False

    @functools.cached_property
    def barren(self) -> frozenset[Atom] | None:
        """What no evidence and no question depends on."""
        if not self.settings.prune:
            return None
        if self.job.onward:
            return frozenset()
        seen: set[Atom | str] = {
            a.predicate for tally in self.observations.counts for a in tally.atoms
        }
        for name, log in self.observations.logs.items():
            seen.update(prv for kind in log.kinds for prv in kind.by_prv)
            seen.update([name] * any(kind.facts is not None for kind in log.kinds))
        return self.planner.shatterer.ancestry.barren(seen | self.planner.options.watched)

    def _barren_ahead(self, targets: Iterable[Target]) -> frozenset[Atom] | None:
        if not self.settings.prune:
            return None
        wanted = {s.prv for target in targets for s in self.subjects[target.number][0] if s.prv}
        return self.planner.shatterer.ancestry.barren(wanted)

    def walk(
        self,
        message: Message,
        start: int,
        stop: int,
        until: int,
        barren: frozenset[Atom] | None,
        origins: Members = Members(),
    ) -> list[Leg]:
        legs: list[Leg] = []
        for situation, step, end in self.timeline.runs(start, stop, until, origins):
            while step < end:
                stage = self.planner.step(message, situation, barren)
                following = end if stage.after is message else step + 1
                if legs and legs[-1].stage is stage:
                    step = legs.pop().start
                legs.append(Leg(stage, step, following))
                message, step = stage.after, following
                if message not in self._shapes:
                    self._watch_growth(stage)
                    self._foresee(legs, stop - step)
        return legs

    def _watch_growth(self, stage: Stage) -> None:
        """A message that keeps growing is closed now and then, to learn early if it cannot be."""
        self._shapes.add(stage.after)
        self.latest = stage
        self._charge([Leg(stage, 0, 0)])
        count = len(self._shapes)
        due = stage.delayed and count >= 4 and count.bit_count() == 1
        if due and self.planner.closing(stage.after).cost.seconds > self.patience:
            raise OverBudget

    def _foresee(self, legs: Sequence[Leg], remaining: int) -> None:
        """Tables that double at each step go on doing so, unless evidence ends the waiting."""
        recent = [leg.stage for leg in legs[-self.timeline.depth - 4 :]]
        if (
            self.planner.forgets
            or len(legs) <= len(recent)
            or not all(each.delayed for each in recent)
        ):
            return
        waiting = {prv.predicate for factor in recent[-1].after.factors for prv in factor.prvs}
        if legs[-1].start <= self.job.rules.settled or waiting & self.observations.logs.keys():
            return
        widths = [stage.after.width for stage in recent]
        if min(later / earlier for earlier, later in itertools.pairwise(widths)) >= 1.9:
            entries = widths[-1] << min(remaining, 600)
            if entries > 16 * self.planner.limit:
                raise TooLarge(next(iter(recent[-1].delayed)), entries)

    def message_before(self, step: int) -> Message:
        if step == self.job.start:
            return self.first
        return self.main[bisect_right(self._starts, step - 1) - 1].stage.after

    def _legs(
        self, start: int, asked: int, horizon: int, targets: Sequence[Target], origins: Members
    ) -> list[Leg]:
        """From `start` to the closing, with evidence up to `asked`."""
        until, message = min(asked, self.job.now), self.message_before(start)
        legs = self.walk(message, start, asked + 1, until, self.barren, origins)
        message = legs[-1].stage.after if legs else message
        if horizon > asked:
            barren = self._barren_ahead(targets)
            for leg in self.walk(
                message, max(start, asked + 1), horizon + 1, until, barren, origins
            ):
                legs += self._with_jump(leg, horizon)
            message = legs[-1].stage.after
        return [*legs, Leg(self.planner.closing(message), horizon + 1, horizon + 2)]

    def _with_jump(self, leg: Leg, horizon: int) -> list[Leg]:
        """The first steps let constant tables settle, and the last must be run backwards."""
        stage, start, stop = leg.stage, leg.start + 2, min(leg.stop, horizon)
        if stop - start < 1000 or self.settings.exact:
            return [leg]
        stepwise = (stop - start) * stage.cost.seconds
        if jump_seconds(stage, stop - start, self.settings.limit) > stepwise:
            return [leg]
        legs = [
            Leg(stage, leg.start, start),
            Leg(stage, start, stop, jump=True),
            Leg(stage, stop, leg.stop),
        ]
        return [each for each in legs if each.start < each.stop]

    def _lone(self) -> Iterator[Excursion]:
        """An excursion for each horizon, that of the present first, as it gives log Z."""
        job = self.job
        visits: dict[tuple[int, int], list[Target]] = {} if job.probe else {(job.now, job.now): []}
        for number, question in job.questions:
            if not questions.slides(question):
                for asked in self._askings(question).tolist():
                    step = max(questions.steps_of(question, asked), default=None)
                    if job.probe and step is None:
                        step = asked
                    horizon = max(asked, step or 0)
                    visits.setdefault((asked, horizon), []).append(
                        Target(number, np.array([asked]), step)
                    )
        for (asked, horizon), targets in visits.items():
            if job.probe:
                yield from self._probing(asked, horizon, targets)
                continue
            legs = self._legs(asked + 1, asked, horizon, targets, Members())
            earliest = min(
                (job.start if t.step is None else t.step for t in targets), default=math.inf
            )
            back = [
                Leg(stage, max(a, int(earliest)), min(b, asked + 1))
                for stage, a, b, _ in self.main
                if b > earliest and a <= asked
            ]
            self._charge(legs, 1 + _BACKWARD * bool(targets))
            self._charge(back, _BACKWARD)
            yield Excursion(legs, targets, returns=True)

    def _askings(self, question: Question) -> Array:
        return questions.askings(question, self.job.now, self.job.structure.first_step)

    @functools.cached_property
    def span(self) -> int:
        """How many steps after its origin the probe stands."""
        probe = self.job.probe
        return probe.steps.edges[0] if probe and probe.steps else 0

    def _probing(self, asked: int, horizon: int, targets: list[Target]) -> list[Excursion]:
        """One excursion for all the steps if the probes leave no trace, or else one for each."""

        def excursion(chosen: list[Target]) -> Excursion:
            origins = Members.of(
                target.step - self.span for target in chosen if target.step is not None
            )
            legs = self._legs(min(origins.edges[0], asked + 1), asked, horizon, chosen, origins)
            return Excursion(legs, chosen)

        found = []
        if len(targets) > 1 and not self.span and not self._leaves_trace(targets):
            found = [excursion(targets)]
        found = found or [excursion([target]) for target in targets]
        for each in found:
            self._charge(each.legs, 1 + _BACKWARD)
        return found

    def _leaves_trace(self, targets: list[Target]) -> bool:
        """Whether a probe makes the message wider, as when its count has to wait."""
        steps = sorted(target.step or 0 for target in targets)
        step = steps[len(steps) // 2]
        if steps[0] == steps[-1] or step >= self.main[-1].stop - 1:
            return steps[0] != steps[-1]
        try:
            legs = self.walk(
                self.message_before(step),
                step,
                step + 2,
                self.job.now,
                self.barren,
                Members.of([step]),
            )
        except (Stuck, TooLarge):
            return True
        return legs[-1].stage.after.width > self.message_before(step + 2).width

    def _sliding(self) -> list[Excursion]:
        """Standing queries share an excursion per horizon, and alike steps share its legs."""
        families: dict[tuple[int, int | None], list[tuple[int, Question, int]]] = {}
        for number, question in self.job.questions:
            if questions.slides(question):
                shift = max(questions.steps_of(question, 0))
                key = max(shift, 0), number if self.job.probe else None
                families.setdefault(key, []).append((number, question, shift))
        excursions: list[Excursion] = []
        for (ahead, _), family in families.items():
            askings = [self._askings(question) for _, question, _ in family]
            asked = distinct(*askings)
            # Early on, only the queries with short lags are asked.
            present = np.stack([np.isin(asked, each) for each in askings], axis=1)
            cuts = np.flatnonzero((present[1:] != present[:-1]).any(axis=1)) + 1
            for steps, flags in zip(np.split(asked, cuts), np.split(present, cuts), strict=True):
                if len(steps):
                    shifts = {
                        n: shift for (n, _, shift), on in zip(family, flags[0], strict=True) if on
                    }
                    excursions += self._slide(steps, shifts, ahead)
        return excursions

    def _slide(self, asked: Array, shifts: dict[int, int], ahead: int) -> Iterator[Excursion]:
        back = min(min(shifts.values()) - self.span, 1)
        marks = distinct(self.timeline.changes, self._starts)
        places = np.searchsorted(marks, [asked + min(back, 0), asked + ahead], side="right")
        calm = places[0] == places[1]
        fresh = ~(calm[1:] & calm[:-1] & (places[0, 1:] == places[0, :-1]))
        alike: dict[tuple[Leg, ...], tuple[list[Leg], int, list[Array]]] = {}
        for steps in np.split(asked, np.flatnonzero(fresh) + 1):
            at = int(steps[0])
            targets = [Target(number, steps, at + shift) for number, shift in shifts.items()]
            origins = Members.of([at + min(shifts.values()) - self.span] if self.job.probe else [])
            legs = self._legs(at + back, at, at + ahead, targets, origins)
            pattern = tuple(Leg(stage, a - at, b - at, jump) for stage, a, b, jump in legs)
            alike.setdefault(pattern, (legs, at, []))[2].append(steps)
        for legs, at, parts in alike.values():
            steps = np.concatenate(parts)
            self._charge(legs, (1 + _BACKWARD) * len(steps))
            targets = [Target(number, steps, at + shift) for number, shift in shifts.items()]
            yield Excursion(legs, targets, steps - at)

    def _charge(self, legs: Iterable[Leg], times: float = 1.0) -> None:
        for stage, start, stop, jump in legs:
            cost = stage.cost
            if stage not in self.stages:
                self.stages[stage] = None
                self.seconds += cost.setup_seconds * min(times, 1 + _BACKWARD)
            if jump:
                self.seconds += jump_seconds(stage, stop - start, self.settings.limit)
            else:
                each = cost.object_seconds if self.settings.exact else cost.seconds
                self.seconds += times * (stop - start) * each
        if self.seconds > self.patience:
            raise OverBudget

    @property
    def legs(self) -> Iterator[tuple[Leg, int]]:
        """Every leg, with the number of times that it is taken."""
        yield from ((leg, 1) for leg in self.main)
        yield from ((leg, len(each.offsets)) for each in self.excursions for leg in each.legs)

    @functools.cached_property
    def first_needed(self) -> int:
        """The earliest step of the main pass to which anything comes back."""
        steps = [self.job.start if self.job.backward else self.main[-1].stop if self.main else 0]
        for each in self.excursions:
            steps.append(each.legs[0].start + int(each.offsets.min()))
            if each.returns:
                steps += [self.job.start if t.step is None else t.step for t in each.targets]
        return min(steps)
