import numpy as np
import pytest
from core.twins import assert_close, random_table, unwritten

from ldjt._core import Accumulate, Contract, Copy, Gather, Load, Program, Store


@pytest.mark.parametrize("dtype", [np.int8, np.int16, np.int32, np.int64])
def test_filters_a_chain(rng, dtype):
    transition, emission = random_table(rng, (3, 3)), random_table(rng, (4, 3))
    seen = rng.integers(4, size=50).astype(dtype)
    belief, moved, likelihood, symbol = np.zeros(3), np.zeros(3), np.zeros(3), np.array(0)
    program = Program(
        [
            Load(symbol, 0),
            Gather(likelihood, (0,), emission, (1, 0), 1, symbol, ()),
            Contract(moved, (1,), [belief, transition, likelihood], [(0,), (0, 1), (1,)]),
            Copy(belief, moved),
            Store(1, belief),
        ]
    )
    history = unwritten((50, 3))
    program.run([seen, history], 20)
    assert np.isnan(history[20:]).all()
    program.run([seen[20:], history[20:]], 30)

    want = np.zeros(3)
    for got, value in zip(history, seen, strict=True):
        want = np.logaddexp.reduce(want[:, None] + transition) + emission[value]
        assert_close(got, want)


def test_series_may_have_any_leading_stride(rng):
    table, rows = np.zeros((2, 3)), random_table(rng, (10, 6))
    program = Program([Load(table, 0), Store(1, table)])
    for source in (rows[::-1], rows[::2], np.broadcast_to(rows[3], (7, 6))):
        target = unwritten((len(source), 2, 6))[::-1, 1]
        program.run([source, target], len(source))
        assert_close(target, source, 0)


def test_load_keeps_the_sign():
    index = np.zeros(2, np.int64)
    Program([Load(index, 0)]).run([np.array([[-1, 127]], np.int8)], 1)
    assert index.tolist() == [-1, 127]


@pytest.mark.parametrize("shape", [(), (0,), (3,), (40, 25)])
def test_accumulate(rng, shape):
    out, table = (random_table(rng, shape, 30, zeros=0.3) for _ in range(2))
    want = np.logaddexp(out, table)
    Accumulate(out, table).run()
    assert_close(out, want, 1e-15)


def test_a_failure_stops_the_run():
    index, value, history = np.array(0), np.zeros(()), unwritten(3)
    program = Program(
        [Load(index, 0), Gather(value, (), np.ones(2), (0,), 0, index, ()), Store(1, value)]
    )
    with pytest.raises(IndexError):
        program.run([np.array([1, 2, 0]), history], 3)
    np.testing.assert_array_equal(history, [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("series", "error", "message"),
    [
        ([], ValueError, "missing"),
        ([np.zeros((2, 2))], ValueError, "fewer than 3"),
        ([np.zeros(())], ValueError, "fewer than 3"),
        ([np.zeros((3, 3))], ValueError, "rows of 2"),
        ([np.zeros((2, 3)).T], ValueError, "contiguous"),
        ([np.zeros((3, 2), int)], TypeError, "int64"),
        ([[[0.0, 0.0]] * 3], TypeError, "ndarray"),
        ([None], TypeError, "ndarray"),
        ([np.broadcast_to(np.zeros(2), (3, 2))], ValueError, "read-only"),
    ],
)
def test_refuses_bad_series(series, error, message):
    with pytest.raises(error, match=message):
        Program([Store(0, np.zeros(2))]).run(series, 3)


def test_refuses_other_misuse():
    with pytest.raises(TypeError, match="an op"):
        Program([None])
    with pytest.raises(ValueError, match="steps"):
        Program([]).run([], -1)
    with pytest.raises(ValueError, match="size"):
        Copy(np.zeros(2), np.zeros(3))
    with pytest.raises(ValueError, match="no series"):
        Load(np.zeros(2), -1)
    with pytest.raises(ValueError, match="missing"):
        Load(np.zeros(2), 0).run()
