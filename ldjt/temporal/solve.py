"""A problem answered: jobs planned, run in an arithmetic that is precise enough, and collected."""

from __future__ import annotations

import contextlib
import gc
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ldjt.errors import ImpossibleEvidenceError
from ldjt.lve.observations import Context
from ldjt.lve.rules import Rules
from ldjt.model.problem import Problem, Question, Tally
from ldjt.plan.arithmetic import Arithmetic
from ldjt.plan.doubles import Doubles
from ldjt.plan.tables import LARGE_GAIN
from ldjt.plan.weights import Array, Plain
from ldjt.temporal import questions
from ldjt.temporal.choice import Chooser, grounded
from ldjt.temporal.journal import between
from ldjt.temporal.machine import Machine
from ldjt.temporal.memory import peak_bytes
from ldjt.temporal.schedule import Schedule
from ldjt.temporal.settings import Job, Settings
from ldjt.temporal.subjects import Audience
from ldjt.temporal.sweep import Reply, Sweep, Weightless

_EPSILON = 1.2e-16
# Pairs of a rounding error and the most seconds that high precision may take to avoid it.
_WORTH = ((1e-10, 0.5), (1e-8, 5.0), (1e-6, 600.0))


@dataclass(frozen=True, eq=False)
class Posterior:
    """One question's answers: `logs[k, m]` is the table for step `asked[k]` and audience row m."""

    asked: Array
    audience: Audience
    logs: Array
    fractions: Array | None = None


@dataclass
class Solution:
    """`z` is there in exact mode, and `approximate` says how, if the answers are."""

    now: int
    log_z: float = 0.0
    z: Any = None
    posteriors: list[Posterior] = field(default_factory=list)
    grounded: list[str] = field(default_factory=list)
    approximate: dict[str, Any] | None = None
    statistics: dict[str, Any] = field(default_factory=dict)


def job_of(problem: Problem, now: int | None = None) -> Job:
    """The problem without its questions, and without the evidence after `now`."""
    structure = problem.structure
    if now is None:
        return Job(
            Rules(structure), problem.findings, questions.present_of(structure, problem.findings)
        )
    job = Job(Rules(structure), problem.findings, now)
    return replace(job, findings=between(structure, problem.findings, 0, now))


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Plans are many long-lived objects, which the cycle collector would scan again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@without_collection()
def solve(
    base: Job,
    asked: Sequence[Question],
    settings: Settings,
    plan: Callable[[Job], Schedule] | None = None,
    work: Callable[[Sweep], list[Reply]] = Sweep.run,
) -> Solution:
    started = time.perf_counter()
    schedules = [
        plan(job) if plan else Chooser(job, settings).choose()
        for job in questions.jobs(base, asked)
    ]
    planned = time.perf_counter()
    solution = Solution(base.now)
    replies: dict[int, list[Reply]] = {}
    audiences: dict[int, Audience] = {}
    sweeps = []
    for schedule in schedules:
        sweep, found = run_precisely(schedule, work, _reporter(schedules, settings))
        sweeps.append(sweep)
        audiences.update((number, audience) for number, (_, audience) in schedule.subjects.items())
        for reply in found:
            weights = (
                reply.weights if settings.exact else sweep.machine.arithmetic.to_logs(reply.weights)
            )
            replies.setdefault(reply.number, []).append(reply._replace(weights=weights))
    arithmetic = sweeps[0].machine.arithmetic
    solution.log_z = log_z_of(sweeps[0])
    solution.z = sweeps[0].weight if settings.exact else None
    for number, question in enumerate(asked):
        steps = questions.askings(question, base.now)
        exact = arithmetic if settings.exact else None
        solution.posteriors.append(
            _collected(question, steps, audiences.get(number), replies.get(number, []), exact)
        )
    solution.grounded = sorted({domain for each in schedules for domain in grounded(each)})
    solution.statistics = {
        "route": schedules[0].planner.route.name,
        "arithmetic": arithmetic.name,
        "planning_seconds": planned - started,
        "running_seconds": time.perf_counter() - planned,
        "largest_table": max(stage.cost.largest for each in schedules for stage in each.stages),
        "predicted_bytes": int(max(map(peak_bytes, schedules))),
    }
    return solution


def log_z_of(sweep: Sweep) -> float:
    arithmetic = sweep.machine.arithmetic
    return float(arithmetic.to_logs(np.array([sweep.weight], dtype=arithmetic.dtype))[0])


def _reporter(schedules: Sequence[Schedule], settings: Settings) -> Callable[[float], None] | None:
    progress, whole = settings.progress, sum(each.seconds for each in schedules)
    return None if progress is None else lambda seconds: progress(seconds, whole)


def arithmetic_for(
    settings: Settings, context: Context = Context(), *, precise: bool = False
) -> Arithmetic:
    if not (precise or settings.exact):
        return Doubles(context, maximum=settings.maximum)
    from ldjt.plan.objects import Exact, Precise

    return Exact(context) if settings.exact else Precise(context, maximum=settings.maximum)


def machine_for(schedule: Schedule, *, precise: bool = False) -> Machine:
    """The planner's own machine, which keeps its constants and routines from job to job."""
    machines = schedule.planner.machines
    if precise not in machines:
        arithmetic = arithmetic_for(schedule.settings, precise=precise)
        machines[precise] = Machine(arithmetic, schedule.observations)
    machine: Machine = machines[precise]
    machine.observations = schedule.observations
    return machine


def _in_objects(job: Job) -> bool:
    """A stream that has needed high precision stays in it."""
    return job.origin is not None and job.origin.row.dtype == object


def run_precisely(
    schedule: Schedule, work: Callable[[Sweep], Any], on_work: Callable[[float], None] | None = None
) -> tuple[Sweep, Any]:
    """Does the work in doubles, and again in high precision if their rounding would show."""

    def attempt(*, precise: bool) -> tuple[Sweep, Any]:
        machine = machine_for(schedule, precise=precise)
        machine.on_work = on_work
        sweep = Sweep(schedule, machine)
        try:
            return sweep, work(sweep)
        except Weightless as zero:
            raise impossible(schedule, zero) from None

    if schedule.settings.exact or _in_objects(schedule.job):
        return attempt(precise=True)
    if worth_precision(schedule, rounding_error(schedule)):
        return attempt(precise=True)
    sweep, result = attempt(precise=False)
    log_z = 0.0 if sweep.weight is None else log_z_of(sweep)
    error = max(rounding_error(schedule, log_z), _EPSILON * sweep.largest)
    if worth_precision(schedule, error):
        return attempt(precise=True)
    if error > 1e-6:
        warnings.warn(
            f"rounding errors may reach {error:.1g} in these answers", RuntimeWarning, stacklevel=2
        )
    return sweep, result


def rounding_error(schedule: Schedule, log_z: float = np.inf) -> float:
    """An estimate for doubles: of the probabilities' error, or of log Z's relative error."""
    coupled = alone = 0.0
    for (stage, start, stop, _), _ in schedule.legs:
        if stage.cost.gain > LARGE_GAIN:
            coupled = max(coupled, stage.cost.coupled_gain)
            alone += stage.cost.gain * (stop - start)
    return _EPSILON * max(4 * coupled, alone / max(1.0, abs(log_z)))


def worth_precision(schedule: Schedule, error: float) -> bool:
    if error <= _WORTH[0][0]:
        return False
    legs = [(leg, times) for leg, times in schedule.legs if not leg.jump]
    seconds = 3 * sum(
        leg.stage.cost.object_seconds * (leg.stop - leg.start) * times for leg, times in legs
    )
    seconds += 4e-6 * sum(stage.cost.constant_entries for stage in schedule.stages)
    return any(error > bound and seconds < most for bound, most in _WORTH)


def impossible(schedule: Schedule, zero: Weightless) -> ImpossibleEvidenceError:
    """Finds the first step at which no world is left."""
    job, first = replace(schedule.job, questions=(), probe=None), schedule.job.structure.first_step

    def possible(step: int) -> bool:
        shorter = replace(
            job, now=step, findings=between(job.structure, job.findings, 0, min(step, zero.asked))
        )
        part = schedule.replan(shorter)
        try:
            Sweep(part, machine_for(part, precise=_in_objects(job))).run()
        except Weightless:
            return False
        return True

    # The zero is usually noticed at once or a step late, so the search starts from there.
    low, high, stride = job.start - 1, zero.horizon, 1
    while high - low > 1:
        middle = max(high - stride, (low + high) // 2)
        low, high = (middle, high) if possible(middle) else (low, middle)
        stride *= 2
    if not any(predicate.temporal for predicate in job.rules.original.predicates.values()):
        return ImpossibleEvidenceError(
            "the evidence is impossible: every world that agrees with it has weight zero"
        )
    return ImpossibleEvidenceError(
        f"the evidence is impossible at step {high + first}: every world that agrees with it up "
        "to there has weight zero",
        step=high + first,
    )


def _collected(
    question: Question,
    asked: Array,
    audience: Audience | None,
    replies: list[Reply],
    exact: Arithmetic | None,
) -> Posterior:
    audience = audience or Audience.of_nobody(question.scope)
    shapes = [reply.weights.shape[2:] for reply in replies] or [(0,) * len(question.items)]
    shape = (len(asked), len(audience.sizes), *np.max(shapes, axis=0).tolist())
    table = (
        np.full(shape, -np.inf)
        if exact is None
        else exact.weights(Plain(np.zeros(shape, dtype=np.int8)))
    )
    # Histograms descend, but a count is reported from 0 upwards.
    counts = tuple(2 + i for i, item in enumerate(question.items) if isinstance(item, Tally))
    for reply in replies:
        places: tuple[Any, ...] = np.searchsorted(asked, reply.asked)[:, None], reply.rows
        table[(*places, *map(slice, reply.weights.shape[2:]))] = np.flip(reply.weights, counts)
    return (
        Posterior(asked, audience, table)
        if exact is None
        else Posterior(asked, audience, exact.to_logs(table), table)
    )
