"""Answering a problem with many strata through its nested form."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ldjt.errors import EvidenceError, ImpossibleEvidenceError, TooLargeError
from ldjt.lve.bindings import Binder
from ldjt.lve.budget import Budget
from ldjt.lve.distinctions import distinctions
from ldjt.lve.nesting import Nesting, NotNested
from ldjt.lve.partition import Grain, Partition, take_census
from ldjt.lve.rules import Rules
from ldjt.model.problem import Question
from ldjt.temporal.settings import Job, Settings
from ldjt.temporal.solve import Posterior, Solution, solve
from ldjt.temporal.subjects import Audience, subjects_of


def solve_by_strata(job: Job, asked: Sequence[Question], settings: Settings) -> Solution:
    """Like `solve`, but with no planning per stratum where the problem can be nested."""
    try:
        if settings.route == "auto":
            with contextlib.suppress(NotNested):
                return _nested(job, asked, settings)
    except ImpossibleEvidenceError:
        raise
    except TooLargeError as error:
        raise TooLargeError(_unsized(error.message), error.place) from None
    except EvidenceError:
        # Met again below, where the message can name the individual.
        pass
    return solve(job, asked, settings)


def nested_job(job: Job) -> tuple[Nesting, Job]:
    """Raises `NotNested` if the job has few strata, or something spans them."""
    nesting = Nesting(job.rules.original)
    return nesting, Job(Rules(nesting.structure), nesting.findings(job.findings), job.now)


def _nested(job: Job, asked: Sequence[Question], settings: Settings) -> Solution:
    nesting, inner = nested_job(job)
    parts = [nesting.questions(question) for question in asked]
    solution = solve(inner, [each for part in parts for each in part.values()], settings)
    found = iter(solution.posteriors)
    solution.posteriors = []
    for question, part in zip(asked, parts, strict=True):
        by_size = {size: next(found) for size in part}
        everyone = any(domain in nesting.addresses for _, domain in question.scope.logvars)
        solution.posteriors.append(
            _gathered(job, nesting, question, by_size) if everyone else by_size[0]
        )
    solution.grounded = sorted(set(map(_unsized, solution.grounded)))
    solution.statistics["route"] = f"{_unsized(solution.statistics['route'])}; strata nested"
    return solution


def _unsized(text: str) -> str:
    return re.sub(r"(\w+)·\d+(, \1·\d+)*", r"\1", text)


def _audience(job: Job, question: Question) -> Audience:
    structure = job.structure
    found = distinctions(structure, job.findings)
    ((_, domain),) = question.scope.logvars
    population = structure.populations[domain]
    census = take_census(population.size, found[domain])
    partitions = {domain: Partition.of(domain, population, census, Grain.WHOLE)}
    return subjects_of(question, Binder(structure, partitions, Budget()), probed=True)[1]


def _gathered(
    job: Job, nesting: Nesting, question: Question, by_size: dict[int, Posterior]
) -> Posterior:
    """Each group of equals takes the answer of its first member."""
    audience = _audience(job, question)
    (partition,) = audience.partitions
    leaders = partition.leaders[audience.groups[:, 0]]
    sizes, terms = nesting.addresses[partition.domain]
    first = next(iter(by_size.values()))
    shapes = [each.logs.shape[2:] for each in by_size.values()]
    logs = np.full((len(first.asked), len(leaders), *np.max(shapes, axis=0)), -np.inf)
    fractions = None if first.fractions is None else np.zeros(logs.shape, dtype=object)
    for size, posterior in by_size.items():
        mine = np.flatnonzero(sizes[leaders] == size)
        inner = posterior.audience
        rows = np.zeros([len(each.sizes) for each in inner.partitions], dtype=np.int64)
        rows[tuple(inner.groups.T)] = np.arange(len(inner.groups))
        groups = (
            each.groups_at(t[leaders[mine]])
            for each, t in zip(inner.partitions, terms, strict=True)
        )
        picks = rows[tuple(groups)]
        place: Any = (slice(None), mine, *map(slice, posterior.logs.shape[2:]))
        logs[place] = posterior.logs[:, picks]
        if fractions is not None and posterior.fractions is not None:
            fractions[place] = posterior.fractions[:, picks]
    return Posterior(first.asked, audience, logs, fractions)
