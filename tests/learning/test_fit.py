"""Fitting, against closed forms and a textbook Baum-Welch."""

import math
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import ldjt

START = np.array([0.6, 0.4, 0.0])
MOVE = np.array([[0.7, 0.2, 0.1], [0.0, 0.6, 0.4], [0.3, 0.1, 0.6]])
EMIT = np.array([[0.8, 0.2], [0.5, 0.5], [0.1, 0.9]])
CHAIN = f"""type Person; type Level; guaranteed Level a, b, c;
random Level Stage(Person, Timestep); random Boolean Sign(Person, Timestep);
Stage(X, @0) ~ TabularCPD[{START.tolist()}]();
Stage(X, t) ~ TabularCPD{MOVE.tolist()}(Stage(X, t - 1));
Sign(X, t) ~ TabularCPD{EMIT.tolist()}(Stage(X, t));
"""
COIN = "type Toss; guaranteed Toss c[{n}]; random Boolean Heads(Toss); {rule};"
COIN += "obs #{{Toss X : Heads(X)}} = {k};"
DIE = """type Roll; guaranteed Roll r[100]; type Face; guaranteed Face a, b, c;
random Face Up(Roll); param p = 0.2; param q = 0.3; {rule};
obs Roll X : X in {{r1..r60}}. Up(X) = a; obs Roll X : X in {{r61..r100}}. Up(X) = b;"""


def panel(people, steps, seed=0):
    """Simulated signs, 0 for true; -1 is a gap, which the last step has none of."""
    rng = np.random.default_rng(seed)
    signs = (rng.random((people, steps)) < np.linspace(0.2, 0.8, steps)).astype(int)
    signs[:, :-1][rng.random((people, steps - 1)) < 0.15] = -1
    return signs


def frame(signs):
    rows = [(f"p{i}", t, ["true", "false", ""][k]) for (i, t), k in np.ndenumerate(signs)]
    return pd.DataFrame(rows, columns=["person", "time", "sign"])


def baum_welch(histories, pseudo_count=0.0):
    """The log-likelihood, and the tables after one step."""
    total, counts = 0.0, [pseudo_count * (table > 0) for table in (START, MOVE, EMIT)]
    for signs in histories:
        seen = [np.ones(3) if k < 0 else EMIT[:, k] for k in signs]
        alphas, betas = [START * seen[0]], [np.ones(3)]
        for forward, backward in zip(seen[1:], seen[:0:-1], strict=True):
            alphas.append(alphas[-1] @ MOVE * forward)
            betas.insert(0, MOVE @ (backward * betas[0]))
        z = alphas[-1].sum()
        total += math.log(z)
        counts[0] += alphas[0] * betas[0] / z
        for t, k in enumerate(signs):
            if t:
                counts[1] += np.outer(alphas[t - 1], seen[t] * betas[t]) * MOVE / z
            posterior = alphas[t] * betas[t] / z
            counts[2] += posterior[:, None] * (EMIT if k < 0 else np.eye(2)[k])
    return total, [(each / each.sum(axis=-1, keepdims=True)).ravel() for each in counts]


def tables(fit):
    return [parfactor.potential.array for parfactor in fit.model.parfactors]


@pytest.mark.parametrize("pseudo_count", [0.0, 0.5])
def test_one_step_is_baum_welch(pseudo_count):
    signs = panel(40, 6)
    fit = ldjt.fit(ldjt.loads(CHAIN), frame(signs), max_iterations=1, pseudo_count=pseudo_count)
    total, expected = baum_welch(signs, pseudo_count)
    assert fit.trace[0] == pytest.approx(total, rel=1e-12)
    for found, table in zip(tables(fit), expected, strict=True):
        assert found == pytest.approx(table, rel=1e-10, abs=0)
    assert (fit.method, fit.iterations, fit.converged) == ("EM", 1, False)
    assert (fit.degrees_of_freedom, fit.observations) == (1 + 5 + 3, (signs >= 0).sum())


def test_sequences_of_unlike_lengths_and_repeated_ones():
    histories = [[0, 1, 1], [1, 0], [0, 1, 1], [1, 1, 0, 0, 1], [0, 1, 1], [1]]
    frames = [frame(np.array([each])).assign(run=f"r{n}") for n, each in enumerate(histories)]
    model = ldjt.loads(CHAIN)
    evidence = ldjt.read_evidence(model, pd.concat(frames), sequence="run")
    fit = ldjt.fit(model, evidence, max_iterations=1)
    total, expected = baum_welch(histories)
    assert fit.trace[0] == pytest.approx(total, rel=1e-12)
    assert np.concatenate(tables(fit)) == pytest.approx(np.concatenate(expected), rel=1e-10)
    assert fit.observations == 17


def test_em_never_lowers_the_likelihood_and_ends_on_the_least_gain():
    evidence, reports = frame(panel(30, 5)), []
    fit = ldjt.fit(
        ldjt.loads(CHAIN), evidence, min_gain=1e-3, progress=lambda *each: reports.append(each)
    )
    gains = np.diff(fit.trace)
    assert fit.converged
    assert gains[:-1].min() >= 1e-3 > gains[-1] >= 0
    assert reports == [(0, number, value) for number, value in enumerate(fit.trace)]
    assert ldjt.run(fit.model, evidence).log_z == pytest.approx(fit.log_likelihood, rel=1e-12)


def test_em_on_counts_under_a_static_cause():
    text = """type Person; guaranteed Person p[60]; random Boolean Strain;
    random Boolean Sick(Person, Timestep); random Boolean Test(Person, Timestep);
    Strain ~ TabularCPD[[0.5, 0.5]](); Sick(X, @0) ~ TabularCPD[[0.1, 0.9]]();
    Sick(X, t) ~ TabularCPD[[0.8, 0.2], [0.3, 0.7], [0.5, 0.5], [0.1, 0.9]](Strain, Sick(X, t - 1));
    Test(X, t) ~ TabularCPD[[0.9, 0.1], [0.1, 0.9]](Sick(X, t));"""
    counts = [f"#{{Person X : Test(X, @{t})}} = {k}" for t, k in enumerate([5, 14, 22, 20, 31, 28])]
    fit = ldjt.fit(ldjt.loads(text), counts, fixed="Test", max_iterations=25)
    assert fit.method == "EM"
    assert all(after > before for before, after in pairwise(fit.trace))
    assert ldjt.run(fit.model, counts).log_z == pytest.approx(fit.log_likelihood, rel=1e-12)
    assert tables(fit)[3].tolist() == [0.9, 0.1, 0.1, 0.9]


@pytest.mark.parametrize(
    ("free", "fixed", "changed"),
    [("Stage", (), (0, 1)), (None, "line:4", (0, 2)), (["Sign", "parfactor:1"], (), (0, 2))],
)
def test_names_pick_tables(free, fixed, changed):
    model = ldjt.loads(CHAIN)
    fit = ldjt.fit(model, frame(panel(9, 4)), free=free, fixed=fixed, max_iterations=2)
    same = [new == old for new, old in zip(fit.model.parfactors, model.parfactors, strict=True)]
    assert fit.tables == changed == tuple(n for n in range(3) if not same[n])


def test_restarts_are_seeded_and_break_a_symmetry():
    text = """type Person; guaranteed Person p[40]; random Boolean Kind(Person);
    random Boolean Says(Person, Timestep); Kind(X) ~ TabularCPD[[0.5, 0.5]]();
    Says(X, t) ~ TabularCPD[[0.5, 0.5], [0.5, 0.5]](Kind(X));
    obs Timestep t, Person X : t in {@0..@5} & X in {p1..p10}. Says(X, t) = true;
    obs Timestep t, Person X : t in {@0..@5} & X in {p11..p40}. Says(X, t) = false;"""
    fit, again = (ldjt.fit(ldjt.loads(text), restarts=2, seed=4) for _ in range(2))
    each = 10 * math.log(0.25) + 30 * math.log(0.75)
    assert fit.starts == pytest.approx([6 * each, each, each])
    assert (fit.trace, fit.model) == (again.trace, again.model)


@pytest.mark.parametrize("start", [0, 1e-9, 0.5, 0.999, 1])
def test_a_rate_and_its_standard_error(start):
    rule = f"""param p = {start}; Heads(X) ~ Bernoulli(0.01 + 0.98 * p);
    random Boolean Unseen; Unseen ~ Bernoulli(p)"""
    fit = ldjt.fit(ldjt.loads(COIN.format(n=1000, k=30, rule=rule)))
    assert fit.converged
    assert 0.01 + 0.98 * fit.parameters["p"] == pytest.approx(0.03, abs=1e-6)
    assert 0.98 * fit.standard_errors["p"] == pytest.approx(math.sqrt(0.03 * 0.97 / 1000), 1e-3)
    best = math.log(math.comb(1000, 30)) + 30 * math.log(0.03) + 970 * math.log(0.97)
    assert (fit.aic, fit.bic) == pytest.approx((2 - 2 * best, -2 * best))


def test_a_billion_tosses():
    rule = "param p = 0.5; Heads(X) ~ Bernoulli(p)"
    text = COIN.format(n=10**9, k=0, rule=rule).partition("obs")[0]
    evidence = ["Toss X : X in {c1..c250000000}. Heads(X) = true"]
    evidence += ["Toss X : X not in {c1..c250000000}. Heads(X) = false"]
    fit = ldjt.fit(ldjt.loads(text), evidence)
    assert fit.parameters["p"] == pytest.approx(0.25, abs=1e-7)
    assert fit.observations == 10**9


def test_a_gaussian():
    readings = np.random.default_rng(1).normal(500, 0.02, size=200)
    text = "param m = 450; param v = 3; random Real Y(Timestep); Y(t) ~ Gaussian(m, v);"
    fit = ldjt.fit(ldjt.loads(text), pd.DataFrame({"time": range(200), "y": readings}))
    v = readings.var()
    assert fit.parameters == pytest.approx({"m": readings.mean(), "v": v}, rel=1e-4)
    errors = {"m": math.sqrt(v / 200), "v": v * math.sqrt(2 / 200)}
    assert fit.standard_errors == pytest.approx(errors, rel=1e-3)


def test_an_estimate_on_the_edge_has_no_standard_error():
    fit = ldjt.fit(ldjt.loads(COIN.format(n=50, k=0, rule="param p = .4; Heads(X) ~ Bernoulli(p)")))
    assert fit.converged
    assert 0 <= fit.parameters["p"] < 1e-7
    assert fit.standard_errors == {"p": None}


def test_an_estimate_on_a_slanted_edge():
    fit = ldjt.fit(ldjt.loads(DIE.format(rule="Up(X) ~ Categorical(p, q, 1 - p - q)")))
    assert fit.converged
    assert fit.parameters == pytest.approx({"p": 0.6, "q": 0.4}, abs=1e-4)


def test_an_estimate_on_a_curved_edge():
    rule = "Up(X) ~ Categorical(p * p, q * q, 1 - p * p - q * q)"
    fit = ldjt.fit(ldjt.loads(DIE.format(rule=rule)))
    assert fit.log_likelihood == pytest.approx(60 * math.log(0.6) + 40 * math.log(0.4), abs=1e-3)


def test_parameters_that_the_evidence_does_not_tell_apart():
    rule = """param p = 0.4; param q = 0.9; param r = 0.5; Heads(X) ~ Bernoulli(p * q);
    random Boolean Rain(Toss); Rain(X) ~ Bernoulli(r); obs #{Toss X : Rain(X)} = 10"""
    fit = ldjt.fit(ldjt.loads(COIN.format(n=100, k=20, rule=rule)))
    assert fit.parameters["p"] * fit.parameters["q"] == pytest.approx(0.2, abs=1e-5)
    assert fit.standard_errors == {"p": None, "q": None, "r": pytest.approx(0.03, rel=1e-3)}


def test_a_markov_logic_weight_is_a_log_odds():
    model = ldjt.loads("p = {1, ..., 10}\nLikes(p, p)\n0 Likes(x, y)\n", "mln")
    likes = model.prvs["Likes"]
    evidence = [likes(str(i), str(i % 10 + 1)).observed(True) for i in range(1, 11)]
    fit = ldjt.fit(model, [*evidence, ldjt.ClosedWorld("Likes")])
    assert fit.parameters["w1"] == pytest.approx(math.log(10 / 90), abs=1e-5)
    assert fit.standard_errors["w1"] == pytest.approx(1 / 3, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(10 * math.log(0.1) + 90 * math.log(0.9))
    assert fit.observations == 100


def test_a_potential_a_table_and_a_parameter_together():
    text = """type Person; guaranteed Person p[100]; param r = 0.5;
    random Boolean A(Person); random Boolean B(Person); random Boolean C(Person);
    parfactor Person X. MultiArrayPotential[[0.5, 0.5]](A(X));
    B(X) ~ TabularCPD[[0.5, 0.5], [0, 1]](A(X)); C(X) ~ Bernoulli(r);
    obs Person X : X in {p1..p20}. A(X) = true; obs Person X : X in {p21..p100}. A(X) = false;
    obs Person X : X in {p1..p5}. B(X) = true; obs Person X : X in {p6..p100}. B(X) = false;
    obs Person X : X in {p1..p90}. C(X) = true; obs Person X : X in {p91..p100}. C(X) = false;"""
    fit = ldjt.fit(ldjt.loads(text), pseudo_count=2)
    potential, table = (each.potential.array for each in fit.model.parfactors[:2])
    assert potential[0] / potential[1] == pytest.approx(20 / 80, rel=1e-4)
    assert table == pytest.approx([7 / 24, 17 / 24, 0, 1], rel=1e-4, abs=0)
    assert fit.standard_errors["r"] == pytest.approx(0.03, rel=1e-3)
    assert (fit.method, fit.degrees_of_freedom) == ("gradient", 3)


def test_a_table_that_changes_the_total_weight_is_not_left_to_em():
    rule = "Heads(X) ~ TabularCPD[[0.5, 0.5]](); parfactor Toss X. Potential(1 + 2 * Heads(X))"
    fit = ldjt.fit(ldjt.loads(COIN.format(n=40, k=20, rule=rule)))
    assert fit.method == "gradient"
    assert fit.model.parfactors[0].potential.array == pytest.approx([0.25, 0.75], abs=1e-5)


SHARED = """type Person; random Boolean Outbreak(Timestep); param catch = 0.3;
random Boolean Sick(Person, Timestep); random Boolean Sign(Person, Timestep);
Outbreak(@0) ~ Bernoulli(0.3); Outbreak(t) ~ TabularCPD[[0.8, 0.2], [0.2, 0.8]](Outbreak(t - 1));
Sick(X, @0) ~ Bernoulli(0.2);
Sick(X, t) ~ Bernoulli(if Sick(X, t - 1) then 0.6 else if Outbreak(t) then catch else 0.1);
Sign(X, t) ~ TabularCPD[[0.95, 0.05], [0.05, 0.95]](Sick(X, t));"""


@pytest.mark.parametrize("free", ["catch", "Outbreak"])
def test_an_approximate_fit_says_so_and_is_stationary(free):
    model, evidence = ldjt.loads(SHARED), frame(panel(30, 30))
    window = ldjt.Window(tolerance=1e-3)
    fit = ldjt.fit(model, evidence, free=free, approximate=window, min_gain=1e-3)
    assert fit.approximate
    assert "approximate" in repr(fit)
    assert fit.log_likelihood > fit.trace[0] + 0.1

    def log_z(model):
        return ldjt.run(model, evidence, approximate=window).log_z

    assert log_z(fit.model) == pytest.approx(fit.log_likelihood, abs=0.05)
    for step in (-0.02, 0.02) if free == "catch" else ():
        moved = fit.model.with_parameters({"catch": fit.parameters["catch"] + step})
        assert log_z(moved) < log_z(fit.model)


def test_an_impossible_sequence_is_named():
    model = ldjt.loads(CHAIN)
    rows = [("fine", 0, "a"), ("fine", 1, "b"), ("odd", 0, "a"), ("odd", 1, "b"), ("odd", 2, "a")]
    table = pd.DataFrame(rows, columns=["run", "time", "stage"]).assign(person="p")
    with pytest.raises(ldjt.ImpossibleEvidenceError, match=r"in sequence odd, .* at step 2"):
        ldjt.fit(model, ldjt.read_evidence(model, table, sequence="run"))


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ("Up(X) ~ Categorical(p, q, 1 - p - q)", {"free": "Upp"}, "did you mean Up"),
        ("Up(X) ~ Categorical(p, 0.5 - p, 0.5)", {"free": "q"}, "no formula uses the parameter q"),
        ("Up(X) ~ Categorical(0.2, 0.3, 0.5)", {}, "nothing to fit: expected a table"),
        ("Up(X) ~ Categorical(0.2, 0.3, 0.5)", {"free": "Up"}, "Up has nothing to fit"),
        ("Up(X) ~ Categorical(p, q, 1 - p - q)", {"fixed": "Up"}, "held fixed"),
        ("param r = 0.5; Up(X) ~ Categorical(p, q, r)", {}, "p .* cannot change alone"),
        ("Up(X) ~ Categorical(p, q, 1 - p - q)", {"pseudo_count": 1}, "for conditional tables"),
        ("Up(X) ~ TabularCPD[[.2, .3, .5]]()", {"pseudo_count": math.nan}, "pseudo-count is nan"),
        ("Up(X) ~ TabularCPD[[.2, .3, .5]]()", {"restarts": -1}, "restarts is -1"),
        ("Up(X) ~ TabularCPD[[.2, .3, .5]]()", {"min_gain": 0}, "above 0"),
    ],
)
def test_refusals(rule, options, message):
    with pytest.raises(ldjt.LdjtError, match=message):
        ldjt.fit(ldjt.loads(DIE.format(rule=rule)), **options)


def test_no_evidence_is_refused():
    with pytest.raises(ldjt.EvidenceError, match="no evidence"):
        ldjt.fit(ldjt.loads(CHAIN))
