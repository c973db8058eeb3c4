"""Odd but valid models, evidence and queries on every route, against plain grounding."""

from __future__ import annotations

from pathlib import Path

import pytest
from helpers import Truth, problem_of

DECLARATIONS = """type P; guaranteed P p[3]; random Boolean S(P); random Boolean G(Timestep);
random Boolean A(P, Timestep); random Boolean R(P, P, Timestep);"""
CHAINS = """S(X) ~ Bernoulli(0.2); A(X, @0) ~ Bernoulli(0.3);
G(t) ~ TabularCPD[[0.1, 0.9], [0.7, 0.3]](G(t - 1));
A(X, t) ~ TabularCPD[[0.2, 0.8], [0.6, 0.4], [0.5, 0.5], [0.9, 0.1]](A(X, t - 1), G(t));"""


def each_case_in(name):
    """A file's cases each start with `== title`."""
    parts = Path(__file__).with_name(name).read_text().split("== ")[1:]
    cases = dict(part.split("\n", 1) for part in parts)
    return pytest.mark.parametrize("text", cases.values(), ids=cases)


@each_case_in("corners.txt")
def test_odd_models(text):
    Truth(problem_of(DECLARATIONS + text)).check_routes()


@each_case_in("corners_of_chains.txt")
def test_odd_evidence_and_queries(text):
    Truth(problem_of(DECLARATIONS + CHAINS + text)).check_routes()
