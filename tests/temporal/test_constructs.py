"""Parameters, formulas, known maps, inputs and readings against the same model in plain tables."""

from __future__ import annotations

import math
import random

import numpy as np
import pytest
from helpers import Truth, answers, problem_of, solved
from scipy import stats

from ldjt.errors import EvidenceError, ModelError

N = 5
HEAD = f"""type P; guaranteed P p[{N}]; random Boolean S(P, Timestep);
    S(X, @0) ~ Bernoulli(0.3);"""
CHAIN = "S(X, t) ~ TabularCPD[[0.7, 0.3], [0.1, 0.9]](S(X, t - 1));"
TAIL = """obs S(p1, @1) = true; obs #{P X : S(X, @2)} = 2;
    query S(p2, @1); query S(p5, @3); query #{P X : S(X, @1)};"""


def rows(probabilities):
    return f"TabularCPD[{', '.join(f'[{p!r}, {1 - p!r}]' for p in map(float, probabilities))}]"


def moves(constraint, *probabilities, parents=""):
    bound = f"parfactor Timestep t, P X : {constraint}."
    return f"{bound} S(X, t) ~ {rows(probabilities)}({parents}S(X, t - 1));"


def reading(declaration, distribution, value, likelihoods):
    measured = f"""{CHAIN} random {declaration} R(P, Timestep); R(X, t) ~ {distribution};
        obs R(p2, @1) = {value};"""
    return measured, f"{CHAIN} obs S(p2, @1) ~ {np.asarray(likelihoods).tolist()};"


REGIONS = """type Region; guaranteed Region north, south; fixed Region region(P);
    obs #{P X : region(X) = north} = 2; obs #{P X : region(X) = south} = 3;"""
NORTH, SOUTH = "X in {p1..p2}", "X in {p3..p5}"
CONTAGION = [0.7] * (N + 1) + [1 - 0.98 * math.exp(-0.4 * k / N) for k in range(N, -1, -1)]
UNDERCOUNT = [stats.nbinom.pmf(3, 2, 2 / (2 + 0.5 + 0.8 * k)) for k in range(N, -1, -1)]

TWINS = {
    "parameters": (
        "param a = 0.7; S(X, t) ~ TabularCPD[[a, 1 - a], [a / 7, 1 - a / 7]](S(X, t - 1));",
        CHAIN,
    ),
    "functions": (
        "S(X, t) ~ Bernoulli(min(logistic(2 * S(X, t - 1) - 1), max(log(2), 0.1)));",
        moves("t >= @1", math.log(2), 1 / (1 + math.e)),
    ),
    "contagion": (
        """param beta = 0.4; S(X, t) ~ Bernoulli(if S(X, t - 1) then 0.7
            else 1 - 0.98 * exp(-beta * #{P Y : S(Y, t - 1)} / #{P Y}));""",
        f"S(X, t) ~ {rows(CONTAGION)}(S(X, t - 1), #(P Y)[S(Y, t - 1)]);",
    ),
    "a map in constraints and counts": (
        REGIONS
        + moves("region(X) = north", 0.7, 0.1)
        + moves("region(X) = south", 0.4, 0.2)
        + "obs #{P X : region(X) = south & S(X, @0)} = 1;"
        + "query #{P X : region(X) = north & S(X, @3)};",
        moves(NORTH, 0.7, 0.1)
        + moves(SOUTH, 0.4, 0.2)
        + f"obs #{{P X : {SOUTH} & S(X, @0)}} = 1; query #{{P X : {NORTH} & S(X, @3)}};",
    ),
    "a map in an argument": (
        f"""{REGIONS} random Boolean O(Region, Timestep); O(G, t) ~ Bernoulli(0.4);
            S(X, t) ~ {rows([0.9, 0.5, 0.6, 0.1])}(O(region(X), t), S(X, t - 1));""",
        """random Boolean On(Timestep); On(t) ~ Bernoulli(0.4);
            random Boolean Os(Timestep); Os(t) ~ Bernoulli(0.4);"""
        + moves(NORTH, 0.9, 0.5, 0.6, 0.1, parents="On(t), ")
        + moves(SOUTH, 0.9, 0.5, 0.6, 0.1, parents="Os(t), "),
    ),
    "a global input": (
        f"""input Boolean I(Timestep); S(X, t) ~ {rows([0.9, 0.5, 0.6, 0.1])}(I(t), S(X, t - 1));
            obs Timestep t : t in {{@0..@2}}. I(t) = false; obs I(@3) = true;""",
        moves("t != @3", 0.6, 0.1) + moves("t = @3", 0.9, 0.5),
    ),
    "a numeric input for each individual": (
        f"""input Real Dose(P, Timestep);
            S(X, t) ~ Bernoulli(if S(X, t - 1) then Dose(X, t) else 0.1);
            obs Timestep t, P X : {NORTH} & t in {{@0..@3}}. Dose(X, t) = 0.25;
            obs Timestep t, P X : {SOUTH} & t in {{@0..@3}}. Dose(X, t) = 0.5;""",
        moves(NORTH, 0.25, 0.1) + moves(SOUTH, 0.5, 0.1),
    ),
    "Gaussian": reading(
        "Real", "Gaussian(if S(X, t) then 2 else 0, 0.25)", 0.8, stats.norm.pdf(0.8, [2, 0], 0.5)
    ),
    "Poisson": reading("Integer", "Poisson(1 + 3 * S(X, t))", 2, stats.poisson.pmf(2, [4, 1])),
    "binomial": reading(
        "Integer", "Binomial(6, if S(X, t) then 0.6 else 0.2)", 2, stats.binom.pmf(2, 6, [0.6, 0.2])
    ),
    "negative binomial of a count": (
        f"""{CHAIN} random Integer Cases(Timestep); obs Cases(@1) = 3;
            Cases(t) ~ NegativeBinomial(0.5 + 0.8 * #{{P Y : S(Y, t)}}, 2);""",
        f"{CHAIN} factor MultiArrayPotential[{list(map(float, UNDERCOUNT))}](#(P Y)[S(Y, @1)]);",
    ),
}


@pytest.mark.parametrize("twins", TWINS.values(), ids=TWINS)
def test_a_construct_equals_its_plain_twin(twins):
    rich, plain = (solved(HEAD + each + TAIL) for each in twins)
    assert rich.log_z == pytest.approx(plain.log_z, rel=1e-11)
    for found, expected in zip(answers(rich), answers(plain), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-10)


def test_a_missing_input_is_refused():
    text = HEAD + TWINS["a global input"][0] + "query S(p1, @4);"
    with pytest.raises(EvidenceError, match=r"I\b.*4"):
        solved(text)


def test_exact_mode_refuses_what_is_not_rational():
    with pytest.raises(ModelError, match="rational"):
        solved(HEAD + TWINS["contagion"][0] + TAIL, exact=True)


def test_gaussian_readings_equal_hmmlearn():
    hmm = pytest.importorskip("hmmlearn.hmm")
    steps, reference = 12, hmm.GaussianHMM(2)
    reference.startprob_, reference.transmat_ = [0.3, 0.7], [[0.7, 0.3], [0.1, 0.9]]
    reference.means_, reference.covars_ = np.array([[38.2], [36.9]]), [[0.5], [0.25]]
    readings = np.random.default_rng(0).normal(37.4, 0.8, (N, steps)).round(2)
    found = solved(
        f"""{HEAD} {CHAIN} random Real R(P, Timestep);
        R(X, t) ~ Gaussian(if S(X, t) then 38.2 else 36.9, if S(X, t) then 0.5 else 0.25);"""
        + "".join(f"obs R(p{i + 1}, @{t}) = {x};" for (i, t), x in np.ndenumerate(readings))
        + "".join(f"query S(p{i + 1}, @{t});" for i, t in np.ndindex(readings.shape))
    )
    log_z, smoothed = reference.score_samples(readings.reshape(-1, 1), [steps] * N)
    assert found.log_z == pytest.approx(log_z, rel=1e-11)
    np.testing.assert_allclose(answers(found), smoothed, rtol=1e-9)


def network(n, edges, false_rows, step=""):
    time = ", Timestep" * bool(step)
    facts = "".join(f"obs F(p{a}, p{b}{step and ', @1'}) = true;" for a, b in edges)
    return f"""type P; guaranteed P p[{n}];
        random Boolean S(P, Timestep); random Boolean F(P, P{time});
        parfactor Timestep t, P X, P Y.
            MultiArrayPotential[[3, 1, 1, 2, {false_rows}]](F(X, Y{step}), S(X, t), S(Y, t));
        {facts} closed F{step and " @1..@1"};"""


@pytest.mark.parametrize("false_rows", ["1, 1, 1, 1", "2, 3, 4, 6", "0, 0, 1, 2", "2, 1, 1, 2"])
@pytest.mark.parametrize("step", ["", ", t"], ids=["static", "changing"])
def test_observed_networks_on_every_route(false_rows, step):
    dice = random.Random(false_rows + step)
    edges = [(dice.randint(1, 3), dice.randint(1, 4)) for _ in range(3)]
    text = network(5, edges, false_rows, step) + "obs S(p1, @1) = false; query P X. S(X, @1);"
    Truth(problem_of(text)).check_routes()


def test_a_long_path_of_friends_costs_its_edges():
    n = 300
    found = solved(network(10**6, [(i, i + 1) for i in range(1, n)], "1, 1, 1, 1"))
    path = np.linalg.matrix_power(np.array([[3, 1], [1, 2]], dtype=object), n - 1).sum()
    assert found.log_z == pytest.approx(math.log(path) + (10**6 - n) * math.log(2), rel=1e-12)
    assert found.grounded == []
