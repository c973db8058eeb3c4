import numpy as np
import pytest
from core import twins
from core.twins import assert_close, random_table, shape_of, some_labels, unwritten

from ldjt._core import Gather, Scatter

INDEXED = 1


def random_case(rng):
    """Labels for both sides, an index, and the table of 0 and −inf that the index stands for."""
    lengths = twins.random_lengths(rng)
    wide = some_labels(rng, lengths, 1)
    narrow = some_labels(rng, [*some_labels(rng, wide), INDEXED], 1)
    index_labels = some_labels(rng, wide)
    lengths[INDEXED] = int(rng.integers(5))
    index = np.array(rng.integers(-1, lengths[INDEXED], shape_of(lengths, index_labels)))
    selector = np.where(index[..., None] == np.arange(lengths[INDEXED]), 0, -np.inf)
    return lengths, wide, narrow, index, index_labels, selector


def test_gather_on_random_shapes(rng):
    for _ in range(150):
        lengths, wide, narrow, index, index_labels, selector = random_case(rng)
        table = random_table(rng, shape_of(lengths, narrow), zeros=0.1)
        out = unwritten(shape_of(lengths, wide))
        Gather(out, wide, table, narrow, INDEXED, index, index_labels).run()
        labels = [narrow, (*index_labels, INDEXED)]
        assert_close(out, twins.contract(lengths, wide, [table, selector], labels), 0)


@pytest.mark.parametrize("maximum", [False, True])
@pytest.mark.parametrize("spread", [3, 2000])
def test_scatter_on_random_shapes(rng, maximum, spread):
    for _ in range(80):
        lengths, wide, narrow, index, index_labels, selector = random_case(rng)
        table = random_table(rng, shape_of(lengths, wide), spread, zeros=0.2)
        out = unwritten(shape_of(lengths, narrow))
        Scatter(out, narrow, table, wide, INDEXED, index, index_labels, maximum).run()
        labels = [wide, (*index_labels, INDEXED)]
        assert_close(out, twins.contract(lengths, narrow, [table, selector], labels, maximum))


@pytest.mark.parametrize("bad", [-2, 3, 2**62, -(2**63)])
@pytest.mark.parametrize("size", [2, 1000])
def test_indices_are_checked_on_each_run(bad, size):
    index, narrow, wide = np.zeros(size, np.int64), np.zeros(3), np.zeros(size)
    for op in (
        Gather(wide, (0,), narrow, (1,), 1, index, (0,)),
        Scatter(narrow, (1,), wide, (0,), 1, index, (0,)),
    ):
        index[-1] = bad
        with pytest.raises(IndexError):
            op.run()
        index[-1] = 2
        op.run()


def test_refuses_bad_labels():
    index, table = np.zeros(2, np.int64), np.zeros(2)
    with pytest.raises(ValueError, match="not among"):
        Gather(np.zeros(2), (0,), table, (0,), 1, index, (0,))
    with pytest.raises(ValueError, match="output lacks"):
        Gather(np.zeros(2), (0,), table, (1,), 1, index, (2,))
    with pytest.raises(ValueError, match="table lacks"):
        Scatter(np.zeros(2), (1,), table, (0,), 1, index, (2,))
    with pytest.raises(TypeError, match="int64"):
        Gather(np.zeros(2), (0,), table, (1,), 1, index.astype(np.int32), (0,))
