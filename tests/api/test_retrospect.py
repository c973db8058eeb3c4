"""`Timestep t. … at now`, against the forward-backward algorithm."""

import numpy as np
import pytest

import ldjt

MODEL = ldjt.loads("""
type Person; guaranteed Person p[2];
random Boolean Sick(Person, Timestep);
random Boolean Test(Person, Timestep);
Sick(X, @0) ~ Bernoulli(0.2);
Sick(X, t) ~ TabularCPD[[0.7, 0.3], [0.1, 0.9]](Sick(X, Prev(t)));
Test(X, t) ~ TabularCPD[[0.9, 0.1], [0.2, 0.8]](Sick(X, t));
""")
TESTS = [True, False, True, True, False]
EVIDENCE = [f"Test(p1, @{step}) = {str(value).lower()}" for step, value in enumerate(TESTS)]


def smoothed(tests):
    move = np.array([[0.7, 0.3], [0.1, 0.9]])
    seen = [{True: [0.9, 0.2], False: [0.1, 0.8], None: [1, 1]}[test] for test in tests]
    forward, backward = [np.array([0.2, 0.8]) * seen[0]], [np.ones(2)]
    for early, late in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(forward[-1] @ move * early)
        backward.insert(0, move @ (backward[0] * late))
    both = np.array(forward) * backward
    return both / both.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(("at", "steps"), [("now", 5), ("@2", 3)])
@pytest.mark.parametrize("exact", [False, True])
def test_every_step_is_answered_given_the_evidence_up_to_one(at, steps, exact):
    queries = [f"Timestep t. Sick(p1, t) at {at}", "Sick(p1, @0)"]
    result = ldjt.run(MODEL, EVIDENCE, queries, exact=exact)
    series = result.select(0)
    assert series.to_numpy() == pytest.approx(smoothed(TESTS[:steps]))
    assert [(a.asked_at, a.step) for a in series] == [(steps - 1, k) for k in range(steps)]
    assert [a.kind for a in series] == ["smoothed"] * (steps - 1) + ["filtered"]
    assert result.answer(1)[True] == pytest.approx(smoothed(TESTS)[0, 0])


def test_groups_counts_and_constraints():
    queries = [
        "Timestep t, Person X. Sick(X, t) at now",
        "Timestep t : t != @2. #{Person X : Sick(X, t - 1)} at now",
    ]
    result = ldjt.run(MODEL, EVIDENCE, queries)
    one, other = smoothed(TESTS)[:, 0], smoothed([None] * 5)[:, 0]
    assert [a[True] for a in result.select(0, individual="p2")] == pytest.approx(other)
    assert [a.mean for a in result.select(1)] == pytest.approx((one + other)[[0, 2, 3]])


def test_an_engine_answers_as_far_back_as_its_lag():
    result = ldjt.Engine(MODEL, EVIDENCE, lag=2).ask_all("Timestep t. Sick(p1, t) at now")
    assert result.to_numpy() == pytest.approx(smoothed(TESTS)[2:])


def test_it_is_written_back():
    model = MODEL.with_queries([ldjt.Query(MODEL.prvs["Sick"]("p1", ldjt.t), at="now")])
    assert "query Timestep t. Sick(p1, t) at now;" in ldjt.dumps(model)
    assert ldjt.loads(ldjt.dumps(model)) == model


def test_too_many_steps_are_refused():
    with pytest.raises(ldjt.TooLargeError, match="is about 1,000,000,001 steps"):
        ldjt.run(MODEL, (), "Timestep t. Sick(p1, t) at @1000000000")
