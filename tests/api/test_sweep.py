import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest
from pytest import approx  # noqa: PT013

import ldjt

MODEL = ldjt.loads(
    "type P; guaranteed P p[2]; param q = 0.5; random Boolean A(P); A(X) ~ Bernoulli(q);"
    "query #{P X : A(X)}; query A(p2);"
)
GRID = {"sizes": {"P": [3, 50]}, "parameters": {"q": [0.25, 2, "1/2"]}}


class Counting(ThreadPoolExecutor):
    submitted = 0

    def submit(self, work):
        self.submitted += 1
        return super().submit(work)


def check(table):
    counts = [row for row in table.rows if row["mean"] is not None]
    assert [(row["P"], row["q"]) for row in counts] == [(3, 0.25), (3, 0.5), (50, 0.25), (50, 0.5)]
    for row in counts:
        assert row["log_z"] == approx(math.log(row["q"]))
        assert row["mean"] == approx(1 + (row["P"] - 1) * row["q"])
    assert [(row["P"], row["q"]) for row in table.failures] == [(3, 2), (50, 2)]
    assert "expected a probability" in table.failures[0]["error"]


def test_a_failed_point_spares_the_others():
    table = ldjt.sweep(MODEL, "A(p1) = true", **GRID)
    check(table)
    assert table.to_frame().query("value == 'true'").probability.tolist() == approx([0.25, 0.5] * 2)


def test_in_a_process_pool():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        check(ldjt.sweep(MODEL, "A(p1) = true", executor=pool, **GRID))


def test_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", **quiet) as c,
        distributed.Client(c) as client,
    ):
        check(ldjt.sweep(MODEL, "A(p1) = true", executor=client.get_executor(), **GRID))


def test_over_data_sets_that_only_a_resized_model_can_read(tmp_path):
    (tmp_path / "far.csv").write_text("P,A\np40,no\n")
    datasets = {"=far": tmp_path / "far.csv", "near": pd.DataFrame({"P": ["p1"], "A": [True]})}
    options = {"sizes": {"P": [40]}, "datasets": datasets, "output": tmp_path / "out.csv"}
    for _ in range(2):
        table = ldjt.sweep(MODEL, queries="#{P X : A(X)}", **options)
        found = [(row["dataset"], row["mean"]) for row in table.rows]
        assert found == [("=far", approx(19.5)), ("near", approx(20.5))]
    assert "\n'=far," in (tmp_path / "out.csv").read_text()
    (tmp_path / "far.csv").write_text("P,A\np40,yes\n")
    with pytest.raises(ldjt.LdjtError, match="other evidence"):
        ldjt.sweep(MODEL, queries="#{P X : A(X)}", **options)


def test_resumes_from_a_file_cut_anywhere(tmp_path):
    path = tmp_path / "out.csv"
    first = ldjt.sweep(MODEL, "A(p1) = true", output=path, **GRID)
    data = path.read_bytes()
    with Counting(1) as pool:
        again = ldjt.sweep(MODEL, "A(p1) = true", output=path, executor=pool, **GRID)
    assert (again.rows, pool.submitted) == (first.rows, 2)
    for length in range(data.index(b"\n") + 1, len(data), 173):
        path.write_bytes(data[:length])
        check(ldjt.sweep(MODEL, "A(p1) = true", output=path, **GRID))
        assert len(pd.read_csv(path)) == len(first.rows)


def test_refusals_come_before_the_work(tmp_path):
    (path := tmp_path / "notes.csv").write_text("my,own\n")
    for options, words in [
        ({"sizes": {"Q": [1]}}, "no type Q"),
        ({"parameters": {"p": [1]}}, "no parameter p"),
        ({"parameters": {"q": []}}, "no values for q"),
        ({"output": path, **GRID}, "not the output of a sweep"),
    ]:
        with pytest.raises(ldjt.LdjtError, match=words):
            ldjt.sweep(MODEL, **options)
    assert path.read_text() == "my,own\n"
