"""Choosing how little to ground, and running the trips on numbers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ldjt.lve.budget import Budget
from ldjt.lve.elimination import Options
from ldjt.lve.shapes import Logvar
from ldjt.lve.shatter import Shatterer
from ldjt.model.problem import Question
from ldjt.plan.weights import Array
from ldjt.temporal.choice import Chooser
from ldjt.temporal.legs import Leg
from ldjt.temporal.machine import Machine, Readout
from ldjt.temporal.printed.passes import Passes
from ldjt.temporal.printed.trees import Remedies, Trees
from ldjt.temporal.printed.trips import Halt, Trips
from ldjt.temporal.routes import Route
from ldjt.temporal.schedule import Schedule
from ldjt.temporal.settings import Job, Settings
from ldjt.temporal.solve import Solution, solve
from ldjt.temporal.stages import Planner, Stage
from ldjt.temporal.subjects import Subject
from ldjt.temporal.sweep import Reply, Sweep, marginal_readout, probe_readout
from ldjt.temporal.tape import PIECE_ENTRIES, Tape

_NO_OFFSET = np.zeros(1, dtype=np.int64)


def solve_as_printed(
    job: Job,
    questions: Sequence[Question],
    settings: Settings,
    remedies: Remedies = Remedies(),  # noqa: B008
) -> Solution:
    """Like `solve`, but by LDJT as printed; for a static model, that is LJT."""

    def plan(each: Job) -> Schedule:
        return PrintedChooser(each, settings, remedies=remedies).choose()

    solution = solve(job, questions, settings, plan, _answer)
    solution.statistics["route"] = route_name(solution.statistics["route"])
    return solution


def route_name(name: str) -> str:
    return name.replace("ldjt", "printed", 1)


@dataclass
class PrintedChooser(Chooser):
    """Nothing is pruned or delayed for its cost, and no more is grounded than must be."""

    remedies: Remedies = field(default_factory=Remedies)

    def __post_init__(self) -> None:
        self.settings = replace(self.settings, route="printed", prune=False)
        super().__post_init__()
        self._trees = Trees.of(self.job.rules, (each.tally for each in self.job.findings.counts))
        self._grounded = math.inf

    def routes(self) -> list[Route]:
        return [r for r in super().routes() if not (r.history or r.unrolled or r.within)]

    def attempt(self, route: Route, budget: Budget, patience: float = math.inf) -> Schedule | None:
        if len(route.ground) > self._grounded:
            return None
        if (schedule := super().attempt(route, budget, patience)) is not None:
            self._grounded = len(route.ground)
        return schedule

    def make_planner(self, shatterer: Shatterer, route: Route, options: Options) -> Planner:
        return Passes(shatterer, route, options, self.settings.limit, self._trees, self.remedies)

    def prepare(self, route: Route, budget: Budget, patience: float) -> Schedule:
        return Trips(super().prepare(route, budget, patience))


def _answer(sweep: Sweep) -> list[Reply]:
    schedule, machine = sweep.schedule, sweep.machine
    assert isinstance(schedule, Trips)
    replies = sweep.run()
    for halts, check in schedule.trips():
        if check is not None:
            sweep.leave(check, keep_from=math.inf)
        beta = machine.rows(1, 0)
        for halt in halts:
            for leg in halt.back:
                beta = _run_back(machine, leg, beta)
            alpha = sweep.main.before(np.array([halt.ahead[0].start if halt.ahead else halt.step]))
            if halt.ahead:
                alpha = Tape(machine, halt.ahead, alpha, _NO_OFFSET, math.inf, 0).last
            replies += _read(sweep, halt, np.concatenate([alpha, beta], axis=1))
    return replies


def _run_back(machine: Machine, leg: Leg, beta: Array) -> Array:
    stage = leg.stage
    width = 4 + stage.before.width + machine.forward_routine(stage).feed_width
    length = max(1, PIECE_ENTRIES // width)
    for stop in range(leg.stop, leg.start, -length):
        steps = np.arange(stop - 1, max(stop - length, leg.start) - 1, -1)
        if len(steps) == 1:
            before, beta = beta, machine.rows(1, stage.after.width)
            machine.forward(stage, before, beta, steps)
        else:
            # Each step reads the row that the one before it wrote.
            chain = machine.rows(len(steps) + 1, stage.after.width)
            chain[:1] = beta
            machine.forward(stage, chain[:-1], chain[1:], steps)
            beta = chain[-1:].copy()
    return beta


def _read(sweep: Sweep, halt: Halt, messages: Array) -> Iterator[Reply]:
    machine, stage = sweep.machine, halt.reading
    wanted = []
    for target in halt.targets:
        for subject in sweep.schedule.subjects[target.number][0]:
            if found := _readout(stage, subject):
                wanted.append((target, subject, *found))
            else:
                weights = sweep.observed(target, subject, _NO_OFFSET)
                yield Reply(target.number, target.asked, subject.rows, weights)
    if not wanted:
        return
    readouts = {readout.anchor.serial: readout for _, _, readout, _ in wanted}
    rows = messages, machine.rows(1, 0), np.empty_like(messages)
    results = machine.backward(
        stage,
        tuple(readouts),
        [*readouts.values()],
        rows,
        np.array([halt.step]),
        (frozenset(), None),
    )
    tables = dict(zip(readouts, results, strict=True))
    for target, subject, readout, shape in wanted:
        table = tables[readout.anchor.serial].reshape(1, -1, math.prod(shape))[:, subject.picks]
        weights = machine.arithmetic.normalised(table).reshape(1, -1, *shape)
        yield Reply(target.number, target.asked, subject.rows, weights)


def _readout(stage: Stage, subject: Subject) -> tuple[Readout, tuple[int, ...]] | None:
    """How to read the answer, and its shape; None if the atom was absorbed."""
    if subject.prv is None:
        table = next(table for binding, table in stage.probes if binding == subject.binding)
        shape = tuple(n for axis, n in table.lengths() if not isinstance(axis, Logvar))
        return probe_readout(table), shape
    for site in stage.sites.get(subject.prv, ()):
        if site.prv == subject.prv:
            return marginal_readout(site), (site.prv.size,)
    return None
