"""Saying why no route fits, and what would help."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ldjt.errors import TooLargeError
from ldjt.lve.order import TooLarge
from ldjt.lve.shapes import STATIC, Atom, Parfactor
from ldjt.plan.tables import SATURATED
from ldjt.temporal.routes import Route
from ldjt.temporal.schedule import Schedule
from ldjt.temporal.settings import MAX_SECONDS, Job, Settings
from ldjt.temporal.stages import Stage, Stuck


class Failure(NamedTuple):
    route: Route
    schedule: Schedule | None
    reason: Exception


def amount(size: float) -> str:
    """A number of bytes, for people."""
    if size >= SATURATED:
        return "more than 1e200 bytes"
    for unit, scale in (("kB", 2**10), ("MB", 2**20), ("GB", 2**30), ("TB", 2**40)):
        if size < 1000 * scale:
            return f"{size / scale:.3g} {unit}"
    return f"{size:.3g} bytes"


def spelled(prv: Atom) -> str:
    """A PRV by its name and the types of its arguments."""
    words = [term.block.domain for term in prv.terms] + ["Timestep"] * (prv.lag != STATIC)
    name = prv.predicate.partition("·")[0]
    return f"{name}({', '.join(words)})" if words else name


def obstacles(stage: Stage) -> list[Atom]:
    """The interface PRVs of several logical variables behind which other PRVs wait."""
    waiting = {prv.renamed({}, 1) for prv in stage.delayed}
    holders: list[Parfactor] = [g for g in stage.after.factors if not waiting.isdisjoint(g.prvs)]
    prvs = (prv for factor in holders for prv in factor.prvs)
    return list(dict.fromkeys(prv for prv in prvs if len(prv.logvars) > 1 and prv not in waiting))


def refusal(job: Job, settings: Settings, failures: Sequence[Failure]) -> TooLargeError:
    sizes = [size for failure in failures if (size := _bytes(failure.reason))]
    slow = [f.schedule.seconds for f in failures if f.schedule and f.schedule.seconds > MAX_SECONDS]
    if sizes:
        outcome = f"needs at least {amount(min(sizes))}, and the limit is {amount(settings.memory)}"
    elif slow:
        outcome = f"would take about {min(slow) / 86_400:.3g} days, and the limit is one day"
    else:
        outcome = "has too many ground atoms to be planned"
    cause, remedies = _diagnosis(job, failures)
    if sizes and min(sizes) < 2**42:
        remedies.append("raise --memory")
    if settings.route != "auto":
        remedies.append("leave out --route")
    return TooLargeError(
        f"too large: {cause}. The best exact route {outcome}. What would help: {'; '.join(remedies)}"
    )


def _bytes(reason: Exception) -> float:
    if isinstance(reason, TooLarge):
        return 3 * 8 * float(reason.entries)
    return float(reason.args[0]) if isinstance(reason, MemoryError) else 0.0


def _diagnosis(job: Job, failures: Sequence[Failure]) -> tuple[str, list[str]]:
    _, schedule, reason = failures[0]
    latest = schedule.latest if schedule else None
    stuck = [*reason.reasons] if isinstance(reason, Stuck) else []
    culprits = (obstacles(latest) if latest else []) or [p for p in stuck if len(p.logvars) > 1]
    if culprits:
        prv = culprits[0]
        sizes = {
            term.block.domain: job.structure.populations[term.block.domain].size
            for term in prv.terms
        }
        domains = " or ".join(f"{domain} ({size:,})" for domain, size in sizes.items())
        lasting = " from step to step" * bool(latest and obstacles(latest))
        return (
            f"{spelled(prv)} couples its individuals{lasting}, which forces ldjt to ground {domains}",
            ["make one of those domains smaller", "use fewer steps", f"observe {prv.predicate}"],
        )
    partitions = schedule.observations.partitions.values() if schedule else ()
    unlike = max(partitions, key=lambda partition: len(partition.sizes), default=None)
    waiting = [*(latest.delayed if latest else ()), *stuck]
    prv = waiting[0] if waiting else reason.prv if isinstance(reason, TooLarge) else None  # type: ignore[assignment]
    subject = spelled(prv) if prv else "the model"
    if unlike and len(unlike.sizes) > 2:
        return (
            f"the evidence and the constraints split {unlike.domain} into {len(unlike.sizes):,} "
            f"groups, and {subject} couples them",
            [
                "use --approximate if a shared hidden cause couples them",
                "use fewer steps or fewer groups",
            ],
        )
    if isinstance(reason, TooLarge):
        return (
            f"eliminating {spelled(reason.prv)} needs a table of {float(reason.entries):.3g} entries",
            [
                "use smaller domains or ranges",
                "use --approximate if a shared hidden cause couples the individuals",
            ],
        )
    return "there are too many steps or individuals", ["use fewer steps or smaller domains"]
