"""Planning the excursions that answer a job's questions, as few and as alike as possible."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ldjt.lve.order import TooLarge
from ldjt.lve.partition import distinct
from ldjt.lve.shapes import Atom
from ldjt.model.members import Members
from ldjt.model.problem import Question
from ldjt.plan.weights import Array
from ldjt.temporal import questions
from ldjt.temporal.legs import BACKWARD, Excursion, Leg, Target
from ldjt.temporal.stages import Stuck

if TYPE_CHECKING:
    from ldjt.temporal.schedule import Schedule


def plan_excursions(schedule: Schedule) -> list[Excursion]:
    """The schedule's main pass must have been planned. It is charged for what is added."""
    planning = _Planning(schedule)
    return [*planning.lone(), *planning.sliding()]


class _Planning:
    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.job = schedule, schedule.job

    def _legs(
        self, start: int, asked: int, horizon: int, targets: Sequence[Target], origins: Members
    ) -> list[Leg]:
        """From `start` to the closing, with evidence up to `asked`."""
        until, message = min(asked, self.job.now), self.schedule.message_before(start)
        legs = self.schedule.walk(message, start, asked + 1, until, self.schedule.barren, origins)
        message = legs[-1].stage.after if legs else message
        if horizon > asked:
            barren, start = self._barren_ahead(targets), max(start, asked + 1)
            legs += self.schedule.walk(message, start, horizon + 1, until, barren, origins)
            message = legs[-1].stage.after
        legs = self.schedule.with_jumps(legs, [each.step or 0 for each in targets])
        return [*legs, Leg(self.schedule.planner.closing(message), horizon + 1, horizon + 2)]

    def lone(self) -> Iterator[Excursion]:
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
                Leg(stage, max(a, int(earliest)), min(b, asked + 1), jump)
                for stage, a, b, jump in self.schedule.main
                if b > earliest and a <= asked
            ]
            self.schedule.charge(legs, 1 + BACKWARD * bool(targets))
            self.schedule.charge(back, BACKWARD)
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
            self.schedule.charge(each.legs, 1 + BACKWARD)
        return found

    def _leaves_trace(self, targets: list[Target]) -> bool:
        """Whether something has to wait for a probe, so that probes at many steps would pile up."""
        steps = sorted(target.step or 0 for target in targets)
        step = steps[len(steps) // 2]
        if steps[0] == steps[-1] or step >= self.schedule.main[-1].stop - 1:
            return steps[0] != steps[-1]
        try:
            legs = self.schedule.walk(
                self.schedule.message_before(step),
                step,
                step + 2,
                self.job.now,
                self.schedule.barren,
                Members.of([step]),
            )
        except (Stuck, TooLarge):
            return True
        waiting = (prv.predicate for prv in legs[-1].stage.delayed)
        return not self.job.rules.auxiliary.isdisjoint(waiting)

    def sliding(self) -> list[Excursion]:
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
        marks = distinct(self.schedule.timeline.changes, self.schedule.starts)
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
            self.schedule.charge(legs, (1 + BACKWARD) * len(steps))
            targets = [Target(number, steps, at + shift) for number, shift in shifts.items()]
            yield Excursion(legs, targets, steps - at)

    def _barren_ahead(self, targets: Iterable[Target]) -> frozenset[Atom] | None:
        if not self.schedule.settings.prune:
            return None
        wanted = {
            s.prv for target in targets for s in self.schedule.subjects[target.number][0] if s.prv
        }
        return self.schedule.planner.shatterer.ancestry.barren(wanted)
