"""Every example runs, and finds what its simulated data was drawn with."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import binom, norm

import ldjt

ROOT = Path(__file__).parent.parent


def data(name):
    return ldjt.example(f"{name}-simulated.csv")


def run(name, queries=None):
    return ldjt.run(ldjt.example(name), data(name), queries)


def script(name, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def forward(first, move, likelihoods):
    """log Z and the last belief of a hidden Markov model."""
    belief, log_z = first, 0.0
    for step, likelihood in enumerate(likelihoods):
        belief = (belief @ move if step else belief) * likelihood
        log_z += np.log(belief.sum())
        belief = belief / belief.sum()
    return log_z, belief


def test_epidemic():
    check = runpy.run_path(str(ROOT / "ci/installed.py"))
    log_z, outbreak = check["forward"](pd.read_csv(data("epidemic"))["#Test"])
    result = run("epidemic")
    assert (result.log_z, result[0][True]) == pytest.approx((log_z, outbreak), rel=1e-9)


def test_contagion():
    n, sick = 500, np.arange(501)
    risks = 1 - 0.999 * np.exp(-0.6 * sick / n)
    move = [
        np.convolve(binom.pmf(sick[: k + 1], k, 0.6), binom.pmf(sick[: n - k + 1], n - k, risks[k]))
        for k in sick
    ]
    reports = [binom.pmf(cases, sick, 0.3) for cases in pd.read_csv(data("contagion"))["Cases"]]
    log_z, belief = forward(binom.pmf(sick, n, 0.01), np.array(move), reports)
    result = run("contagion")
    assert result.log_z == pytest.approx(log_z, rel=1e-9)
    assert result.select(0)[-1].mean == pytest.approx(belief @ sick, rel=1e-9)


def test_fleet():
    readings = pd.read_csv(data("fleet")).pivot(index="time", columns="Machine").to_numpy()
    faults = np.indices([2] * len(readings)).reshape(len(readings), -1).astype(bool)
    logs, worn = np.zeros(faults.shape[1]), 0.05
    for step, (fault, row) in enumerate(zip(faults, readings, strict=True)):
        chance = np.where(faults[step - 1], 0.9, 0.05) if step else 0.05
        if step:
            worn = 0.9 * worn + np.where(fault, 0.15, 0.02)[:, None] * (1 - worn)
        if_worn = worn * norm.pdf(row, 4.5, 0.8)
        density = if_worn + (1 - worn) * norm.pdf(row, 2.5, 0.8)
        worn = if_worn / density
        logs += np.log(np.where(fault, chance, 1 - chance)) + np.log(density).sum(axis=-1)
    result = run("fleet")
    assert result.log_z == pytest.approx(logsumexp(logs), rel=1e-9)
    assert result[-1][True] == pytest.approx(np.exp(logsumexp(logs[faults[-1]]) - result.log_z))


def test_smokers():
    smokes = np.indices([2] * 12).reshape(12, -1).T.astype(bool)
    chance = np.where(smokes[:, :, None] == smokes[:, None, :], 0.25, 0.04) * (1 - np.eye(12))
    named = np.zeros((4, 12, 12), dtype=bool)
    for wave, who, whom in pd.read_csv(data("friends")).itertuples(index=False):
        named[wave, int(who[1:]) - 1, int(whom[1:]) - 1] = True
    first = pd.read_csv(data("smokers"))["Smokes"].to_numpy()
    belief = (smokes == first).all(axis=1) * np.where(first, 0.4, 0.6).prod()
    for wave, network in enumerate(named):
        for _ in range(12 if wave else 0):  # each person in turn moves on, and to the last axis
            belief = (belief.reshape(2, -1).T @ [[0.9, 0.1], [0.1, 0.9]]).ravel()
        belief = belief * np.where(network, chance, 1 - chance).prod(axis=(1, 2))

    model = ldjt.example("smokers")
    evidence = ldjt.read_evidence(model, data("smokers"), facts={"Friends": data("friends")})
    result = ldjt.run(model, evidence)
    assert result.log_z == pytest.approx(np.log(belief.sum()), rel=1e-9)
    assert result.to_numpy()[:, 0] == pytest.approx(belief @ smokes / belief.sum())


def test_lifecourse():
    model, panel = ldjt.load(ldjt.example("lifecourse")), pd.read_csv(data("lifecourse"))
    first, move, *tables = (each.potential.array for each in model.parfactors)
    likelihoods = 1
    for name, table in zip(("Married", "Children", "Left"), tables, strict=True):
        columns = panel[name].map(model.prvs[name].values.index)
        likelihoods = likelihoods * table.reshape(4, -1).T[columns]
    people = panel.groupby("Person").indices.values()
    log_z = sum(forward(first, move.reshape(4, 4), likelihoods[rows])[0] for rows in people)
    assert run("lifecourse").log_z == pytest.approx(log_z, rel=1e-9)


def test_the_python_epidemic_is_the_file_s(monkeypatch):
    example = script("epidemic.py", monkeypatch)
    twin = ldjt.run(ldjt.example("epidemic"), example["evidence"], "Outbreak(@4)")
    assert example["result"].answer("Outbreak(@4)")[True] == pytest.approx(twin[0][True])


def test_the_stream_sees_what_a_batch_run_does(monkeypatch):
    expected = [answer.step for answer in run("fleet") if answer[True] > 0.9]
    assert script("stream.py", monkeypatch)["alarms"] == expected == [8, 9]


def test_the_picture_is_drawn(monkeypatch, tmp_path):
    figure = script("picture.py", monkeypatch, tmp_path / "epidemic.png")["figure"]
    assert len(figure.axes) == 2
    assert (tmp_path / "epidemic.png").read_bytes().startswith(b"\x89PNG")


def test_the_data_can_be_simulated_again(monkeypatch, tmp_path):
    """The draws themselves may change with NumPy's version."""
    script("simulate_data.py", monkeypatch, tmp_path)
    installed = ldjt.example("epidemic").parent.glob("*.csv")
    assert {path.name: list(pd.read_csv(path)) for path in tmp_path.iterdir()} == {
        path.name: list(pd.read_csv(path)) for path in installed
    }
