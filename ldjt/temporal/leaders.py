"""Asking about everyone by asking about the first member of each group.

Far ahead, a question for everyone would keep the whole population in the message. One member of
each group gives the same answers, and lets all others be dropped.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ldjt.lve.bindings import Binder
from ldjt.lve.budget import Budget
from ldjt.lve.distinctions import distinctions
from ldjt.lve.partition import Grain, Partition, take_census
from ldjt.model.problem import Question, Reference, Scope
from ldjt.temporal.questions import last_step
from ldjt.temporal.settings import Job, Settings
from ldjt.temporal.solve import Posterior, Solution, solve
from ldjt.temporal.subjects import Audience, subjects_of

_FAR = 1000
_FEW_GROUPS = 4


def audience_of(job: Job, question: Question) -> Audience:
    """The groups of equals among those whom a question's one logical variable ranges over."""
    structure = job.structure
    ((_, domain),) = question.scope.logvars
    population = structure.populations[domain]
    found = distinctions(structure, job.findings, [question])[domain]
    partition = Partition.of(domain, population, take_census(population.size, found), Grain.WHOLE)
    return subjects_of(question, Binder(structure, {domain: partition}, Budget()), probed=True)[1]


def solve_for_leaders(job: Job, asked: Sequence[Question], settings: Settings) -> Solution:
    """Like `solve`."""
    audiences = [_few_and_far(job, question) for question in asked]
    parts = [
        [question]
        if audience is None
        else [_about(question, audience, row) for row in range(len(audience.sizes))]
        for question, audience in zip(asked, audiences, strict=True)
    ]
    solution = solve(job, [question for part in parts for question in part], settings)
    found = iter(solution.posteriors)
    solution.posteriors = [
        _joined(audience, [next(found) for _ in part])
        for audience, part in zip(audiences, parts, strict=True)
    ]
    return solution


def _few_and_far(job: Job, question: Question) -> Audience | None:
    scope, item = question.scope, question.items[0]
    plain = len(scope.logvars) == 1 and scope == Scope(scope.logvars, scope.members)
    if not plain or len(question.items) > 1 or not isinstance(item, Reference):
        return None
    if item.terms != (scope.logvars[0][0],) or last_step([question], job.now) < job.now + _FAR:
        return None
    audience = audience_of(job, question)
    return audience if 0 < len(audience.sizes) <= _FEW_GROUPS else None


def _about(question: Question, audience: Audience, row: int) -> Question:
    (item,), (members,) = question.items, audience.members(row)
    assert isinstance(item, Reference)
    return replace(question, items=(replace(item, terms=(members.edges[0],)),), scope=Scope())


def _joined(audience: Audience | None, parts: list[Posterior]) -> Posterior:
    if audience is None:
        return parts[0]
    exact = [part.fractions for part in parts if part.fractions is not None]
    logs = np.concatenate([part.logs for part in parts], axis=1)
    return Posterior(
        parts[0].asked, audience, logs, np.concatenate(exact, axis=1) if exact else None
    )
