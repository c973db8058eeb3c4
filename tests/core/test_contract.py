import gmpy2
import numpy as np
import pytest
from core import twins
from core.twins import assert_close, random_table, shape_of, some_labels, unwritten

from ldjt._core import Contract


def check(rng, lengths, out_labels, labels, maximum=False, spread=3.0, zeros=0.0):
    operands = [unwritten(shape_of(lengths, names)) for names in labels]
    out = unwritten(shape_of(lengths, out_labels))
    op = Contract(out, out_labels, operands, labels, maximum)
    for _ in range(2):
        for operand in operands:
            operand[...] = random_table(rng, operand.shape, spread, zeros)
        op.run()
        want = twins.contract(lengths, out_labels, operands, labels, maximum)
        assert_close(out, want, 1e-14 * (1 + spread) * (1 + len(labels)))


@pytest.mark.parametrize("maximum", [False, True])
@pytest.mark.parametrize(("spread", "zeros"), [(3, 0), (3, 0.4), (2000, 0.1)])
def test_random_shapes(rng, maximum, spread, zeros):
    for _ in range(150):
        lengths = twins.random_lengths(rng)
        labels = [some_labels(rng, lengths, rng.random()) for _ in range(rng.integers(5))]
        out_labels = some_labels(rng, lengths, rng.random())
        check(rng, lengths, out_labels, labels, maximum, spread, zeros)


@pytest.mark.parametrize(("spread", "zeros"), [(3, 0), (3, 0.5), (300, 0), (2000, 0.2)])
@pytest.mark.parametrize(
    ("lengths", "out_labels", "labels"),
    [
        ((537, 2, 2), (0, 2), [(0, 1), (1, 2), (0, 2)]),
        ((537, 5, 5), (0, 2), [(0, 1), (1, 2), (0, 2)]),
        ((537, 5, 4), (2, 0), [(1, 0), (2, 1), (1,)]),
        ((37, 3, 4, 64), (0, 2, 3), [(0, 1, 3), (1, 2), (0, 2)]),
        ((300, 3, 4, 2), (0, 3, 2), [(0, 3, 1), (3, 1, 2), (0, 1)]),
        ((70, 90, 50), (0, 2), [(0, 1), (1, 2)]),
        ((40, 300, 35), (0, 2), [(0, 1), (2, 1)]),
        ((300, 400), (1,), [(0,), (0, 1)]),
        ((300, 1400), (0,), [(1,), (0, 1)]),
        ((5000, 3, 3), (1, 2), [(0, 1), (0, 2), (1, 2)]),
    ],
)
def test_common_shapes(rng, lengths, out_labels, labels, spread, zeros):
    check(rng, lengths, out_labels, labels, spread=spread, zeros=zeros)


def test_hundreds_of_operands(rng):
    lengths = dict.fromkeys(range(7), 2)
    check(rng, lengths, (5, 0, 2, 3), [some_labels(rng, lengths, 0.3) for _ in range(300)])


def test_many_axes(rng):
    lengths = {label: 2 if label % 4 == 0 else 1 for label in range(32)}
    check(rng, lengths, some_labels(rng, lengths), [some_labels(rng, lengths, 1), (4, 5, 8)])


def test_exp_and_log_are_accurate_to_the_last_bits(rng):
    table = np.stack([np.zeros(2000), -40 * rng.random(2000) ** 3, -5 * rng.random(2000)])
    out = unwritten(2000)
    Contract(out, (1,), [table], [(0, 1)]).run()
    with gmpy2.context(precision=100):
        want = [float(gmpy2.log(sum(map(gmpy2.exp, column)))) for column in table.T.tolist()]
    assert abs(out - want).max() < 5e-16


def test_keeps_its_arrays_alive():
    out = unwritten(())
    op = Contract(out, (), [np.zeros(1000)], [(0,)])
    clutter = [np.ones(1000) for _ in range(10)]
    op.run()
    del clutter
    assert out == pytest.approx(np.log(1000))


@pytest.mark.parametrize(
    ("operand", "labels", "error", "message"),
    [
        (np.zeros(3), (0,), ValueError, "lengths 2 and 3"),
        (np.zeros(1), (0,), ValueError, "lengths 2 and 1"),
        (np.zeros(2), (0, 1), ValueError, "do not fit"),
        (np.zeros((2, 2)), (0, 0), ValueError, "repeated"),
        (np.zeros(4)[::2], (0,), ValueError, "contiguous"),
        (np.zeros(2, ">f8"), (0,), ValueError, "byte order"),
        (np.zeros(2, np.float32), (0,), TypeError, "float64"),
        ([0.0, 0.0], (0,), TypeError, "array"),
    ],
)
def test_refuses_bad_operands(operand, labels, error, message):
    with pytest.raises(error, match=message):
        Contract(np.zeros(2), (0,), [operand], [labels])


def test_refuses_other_misuse():
    frozen = np.zeros(2)
    frozen.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        Contract(frozen, (0,), [], [])
    with pytest.raises(ValueError, match="labels for 0"):
        Contract(np.zeros(2), (0,), [frozen], [])
    with pytest.raises(ValueError, match="too many axes"):
        Contract(np.zeros(()), (), [frozen] * 70, [(label,) for label in range(70)])
    with pytest.raises(ValueError, match="too many combinations"):
        Contract(np.zeros(()), (), [np.zeros(256)] * 9, [(label,) for label in range(9)])
