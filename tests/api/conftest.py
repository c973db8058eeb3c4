"""A small panel of independent hidden Markov chains, and its answers by plain forward-backward."""

from types import SimpleNamespace

import numpy as np
import pytest

import ldjt

TEXT = """
type Person; guaranteed Person p[6];
param relapse = 0.7;
random Boolean Sick(Person, Timestep);
random Boolean Test(Person, Timestep);
Sick(X, @0) ~ Bernoulli(0.2);
Sick(X, t) ~ Bernoulli(if Sick(X, Prev(t)) then relapse else 0.1);
Test(X, t) ~ TabularCPD[[0.9, 0.1], [0.05, 0.95]](Sick(X, t));
"""
# p1 and p2 test alike, and nobody tests p5 or p6.
TESTS = {"p1": [1, 1, 0, 1, 0], "p2": [1, 1, 0, 1, 0], "p3": [0, 0, 0, 1, 1], "p4": [0, 1, 1, 0, 0]}
MOVE = np.array([[0.7, 0.3], [0.1, 0.9]])
EMIT = {1: np.array([0.9, 0.05]), 0: np.array([0.1, 0.95])}


def weights(person, step, now):
    """P(Sick(person, step), the tests up to now), true first."""
    tests = TESTS.get(person, [])[: now + 1]
    vectors = np.array([[0.2, 0.8]])
    for t in range(max(step, now) + 1):
        vectors = vectors @ MOVE if t else vectors
        vectors = vectors * EMIT[tests[t]] if t < len(tests) else vectors
        vectors = np.diag(vectors[0]) if t == step else vectors
    return vectors.sum(axis=1)


def sick(person, step, now):
    found = weights(person, step, now)
    return found[0] / found.sum()


def log_z(now):
    return sum(np.log(weights(person, 0, now).sum()) for person in TESTS)


def observed(step):
    return "".join(
        f"obs Test({person}, @{step}) = {str(bool(tests[step])).lower()};"
        for person, tests in TESTS.items()
    )


@pytest.fixture(scope="session")
def panel():
    return SimpleNamespace(
        text=TEXT,
        model=ldjt.loads(TEXT),
        people=[f"p{i}" for i in range(1, 7)],
        rows=[(t, person, tests[t]) for t in range(5) for person, tests in TESTS.items()],
        evidence=[observed(step) for step in range(5)],
        sick=sick,
        log_z=log_z,
    )
