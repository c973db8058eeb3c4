"""`ldjt fit`, its files, and fits on several processes."""

import json
import math
import multiprocessing
import runpy
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import ldjt
from ldjt.cli import main

EXAMPLE = Path(__file__).parents[2] / "examples" / "recover_rates.py"
MODEL = """param slip = 0.2; random Boolean Rain(Timestep); random Boolean Wet(Timestep);
Rain(@0) ~ Bernoulli(0.5); Rain(t) ~ TabularCPD[[0.7, 0.3], [0.4, 0.6]](Rain(t - 1));
Wet(t) ~ Bernoulli(if Rain(t) then 1 - slip else 0);
obs Rain(@0) = true;
query Rain(@1);
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The model, and three simulated sequences."""
    monkeypatch.chdir(tmp_path)
    Path("model.blog").write_text(MODEL)
    wet = np.random.default_rng(0).random((3, 4)).repeat(3, axis=1) < 0.5
    rows = [f"r{run},{t},{value}" for (run, t), value in np.ndenumerate(wet)]
    Path("wet.csv").write_text("\n".join(["run,time,wet", *rows]))
    return tmp_path


def command(capsys, *words, name="fit", model="model.blog"):
    status = main([name, model, "--evidence", "wet.csv", "--sequence", "run", *words])
    return status, *capsys.readouterr()


def test_the_fitted_file_runs_and_keeps_its_lines(folder, capsys):
    status, out, _ = command(capsys, "--output", "fitted.blog", "--json")
    report = json.loads(out)
    assert (status, report["converged"], report["approximate"]) == (0, True, False)
    assert report["aic"] == pytest.approx(6 - 2 * report["log_likelihood"])
    assert report["bic"] == pytest.approx(3 * math.log(39) - 2 * report["log_likelihood"])
    given, fitted = ldjt.load("model.blog"), ldjt.load("fitted.blog")
    assert (fitted.evidence, fitted.queries) == (given.evidence, given.queries)
    assert float(fitted.parameters["slip"]) == report["parameters"]["slip"]
    _, out, _ = command(capsys, "--json", name="run", model="fitted.blog")
    assert json.loads(out)["log_z"] == pytest.approx(report["log_likelihood"], rel=1e-13)
    assert {each.name for each in folder.iterdir()} == {"fitted.blog", "model.blog", "wet.csv"}


def test_a_fit_that_is_cut_short_says_so(folder, capsys):
    status, out, err = command(capsys, "--output", "fitted.blog", "--max-iterations", "1")
    assert status == 0
    assert "not converged (method: gradient, iterations: 1)" in out
    assert "--max-iterations" in err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--output", "fitted.mln"], "written as .blog"),
        (["--output", "nowhere/fitted.blog"], "no folder"),
        (["--output", "model.blog"], "already uses it"),
        (["--output", "fitted.blog", "--exact"], "--exact"),
        (["--output", "fitted.blog", "--free", "slop"], "did you mean slip"),
        (["--output", "fitted.blog", "--set", "slip=1"], "in sequence r0, the evidence is imposs"),
    ],
)
def test_a_refusal_writes_nothing(folder, capsys, words, message):
    status, out, err = command(capsys, *words)
    assert (status, out) == (2, "")
    assert message in err
    assert {each.name for each in folder.iterdir()} == {"model.blog", "wet.csv"}


def test_a_failed_write_leaves_the_old_file(folder, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    fit = ldjt.fit("model.blog", max_iterations=0)
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(ldjt.LdjtError, match="No space left"):
        fit.save("model.blog")
    assert Path("model.blog").read_text() == MODEL
    assert len(list(folder.iterdir())) == 2


def test_jobs(folder, capsys):
    words = "--output", "fitted.blog", "--free", "Rain", "--restarts", "1", "--json", "--jobs"
    alone, shared = (json.loads(command(capsys, *words, jobs)[1]) for jobs in "12")
    assert shared["starts"] == pytest.approx(alone["starts"], rel=1e-9)


def check_executor(executor):
    model = ldjt.load("model.blog")
    evidence = ldjt.read_evidence(model, "wet.csv", sequence="run")
    for options in ({"free": "Rain"}, {"free": "Rain", "restarts": 2}, {"free": "slip"}):
        alone, shared = (
            ldjt.fit(model, evidence, executor=each, max_iterations=4, **options)
            for each in (None, executor)
        )
        assert shared.trace == pytest.approx(alone.trace, rel=1e-9)
        assert shared.starts == pytest.approx(alone.starts, rel=1e-9)
    with pytest.raises(ldjt.ImpossibleEvidenceError, match="in sequence r0"):
        ldjt.fit(model.with_parameters({"slip": 1}), evidence, executor=executor)


def test_a_process_pool(folder):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        check_executor(pool)
        model = ldjt.load("model.blog")
        local = ldjt.Parfactor([model.prvs["Rain"](ldjt.t)], lambda rain: 1 + rain)
        with pytest.raises(ldjt.ModelError, match="top level of a module"):
            ldjt.fit(model.with_parfactors([*model.parfactors, local]), executor=pool)


def test_a_dask_cluster(folder):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(folder)}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        check_executor(client.get_executor())


def test_the_example_recovers_the_rates():
    truth, fit = runpy.run_path(str(EXAMPLE))["main"]()
    for name, estimate in fit.parameters.items():
        error = fit.standard_errors[name]
        assert abs(estimate - truth.parameters[name]) < 3 * error < 0.3 * estimate
