"""A whole problem answered approximately, unless an exact route is cheap."""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

from ldjt.errors import LdjtError, TooLargeError
from ldjt.model.problem import Question
from ldjt.temporal import questions
from ldjt.temporal.approximate.choice import WindowChooser, merges, narrowest, require_approximable
from ldjt.temporal.approximate.estimate import counted_span, gap, remainder, report
from ldjt.temporal.approximate.methods import Method, TAMe, Window
from ldjt.temporal.approximate.stepwise import solve_stepwise
from ldjt.temporal.schedule import Schedule
from ldjt.temporal.settings import Job, Settings
from ldjt.temporal.solve import Solution, solve

# An exact route is cheap if it takes this many seconds, or this many times the narrowest window.
_CHEAP_SECONDS = 1.0
_CHEAP_FACTOR = 16.0


class Plans:
    """The schedules of a problem's jobs, exact or with a window."""

    def __init__(self, job: Job, asked: Sequence[Question], settings: Settings) -> None:
        require_approximable(settings)
        self.job, self.asked, self.settings = job, asked, settings
        self.choosers = [WindowChooser(each, settings) for each in questions.jobs(job, asked)]
        self.narrowest = narrowest(job.rules)

    def windowed(self, width: int) -> list[Schedule] | None:
        found = []
        for chooser in self.choosers:
            if (schedule := chooser.resize(width).windowed()) is None:
                return None
            found.append(schedule)
        return found

    def exact(self) -> list[Schedule] | None:
        """Exact schedules if they are cheap, or if there is nothing that a window could merge."""
        found = []
        for chooser in self.choosers:
            window = chooser.resize(self.narrowest).windowed()
            if window is None:
                reasons = chooser.failures
                chooser.resize(None).failures = reasons
                found.append(chooser.fallback())
            elif not merges(window):
                found.append(chooser.resize(None).choose())
            else:
                seconds = max(_CHEAP_SECONDS, _CHEAP_FACTOR * window.seconds)
                if (cheap := chooser.resize(None).within(seconds, chooser.routes())) is None:
                    return None
                found.append(cheap)
        return found

    def solve(self, schedules: Sequence[Schedule]) -> Solution:
        remaining = iter(schedules)
        return solve(self.job, self.asked, self.settings, lambda _: next(remaining))

    def widen(self, method: Window) -> tuple[Solution, list[Schedule]]:
        """Solves with wider and wider windows, until the tolerance is met or none fits."""
        span = counted_span(self.asked, self.job.now, method.max_steps)
        first = width = self.narrowest + 2 * span
        last: Solution | None = None
        gaps: list[float] = []
        limit = "max_steps"
        for width in range(first, max(method.max_steps, first + 1) + 1):
            if (schedules := self.windowed(width)) is None:
                width, limit = width - 1, "memory"
                break
            solution = self.solve(schedules)
            if not any(map(merges, schedules)):
                return solution, schedules
            if last is not None:
                gaps.append(gap(solution, last))
                log_z_gap = abs(solution.log_z - last.log_z)
            last = solution
            if gaps and remainder(gaps) <= method.tolerance:
                break
            # The narrower window's buffers go before the wider one's come.
            schedules[0].planner.machines.clear()
        if last is None or not gaps:
            raise TooLargeError(
                f"too large: a window of {width + 1} steps does not fit, and the error cannot be "
                "estimated without it. What would help: raise --memory; use fewer individuals"
            )
        error = remainder(gaps)
        log_z_error = log_z_gap and log_z_gap * error / gaps[-1]
        limited_by = limit if error > method.tolerance else None
        last.approximate = report(method, width, error, log_z_error, limited_by=limited_by)
        return last, schedules or self.windowed(width) or []


def solve_approximately(
    job: Job, asked: Sequence[Question], settings: Settings, method: Method
) -> Solution:
    """Like `solve`. `Solution.approximate` is None if the answers are exact after all."""
    started = time.perf_counter()
    plans = Plans(job, asked, settings)
    exact = plans.exact()
    planned = time.perf_counter()
    if exact is not None:
        solution = plans.solve(exact)
    elif isinstance(method, TAMe):
        solution = solve_stepwise(job, asked, settings, method)
    else:
        solution, _ = plans.widen(method)
    solution.statistics["planning_seconds"] = planned - started
    solution.statistics["running_seconds"] = time.perf_counter() - planned
    return solution


def schedule_approximately(
    job: Job, settings: Settings, method: Method
) -> tuple[Schedule, dict[str, Any] | None]:
    """A schedule to learn with, whose window meets the tolerance in log Z at the present values."""
    if isinstance(method, TAMe):
        raise LdjtError("TAMe merges groups by their numbers, which learning changes: use a window")
    plans = Plans(job, (), settings)
    if (exact := plans.exact()) is not None:
        return exact[0], None
    solution, schedules = plans.widen(method)
    return schedules[0], solution.approximate
