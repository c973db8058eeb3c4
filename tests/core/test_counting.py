import math

import gmpy2
import numpy as np
import pytest
from core import twins

from ldjt._core import histograms, log_multinomials, rank


@pytest.mark.parametrize("n", [0, 1, 2, 7])
@pytest.mark.parametrize("r", [0, 1, 2, 3, 4, 6])
def test_order_rank_and_multiplicity(n, r):
    want = twins.histograms(n, r)
    got = histograms(n, r)
    assert got.shape == (len(want), r)
    assert got.dtype == np.int64
    assert list(map(tuple, got.tolist())) == want
    assert rank(got).tolist() == list(range(len(want)))
    exact = [gmpy2.fac(n) // math.prod(map(gmpy2.fac, h)) for h in want]
    twins.assert_close(log_multinomials(n, r), [math.log(count) for count in exact], 1e-14)


def test_large_multinomials_against_gmpy2(rng):
    n = 10**6
    ks = [0, 1, 2, n // 2, n - 1, n, *rng.integers(n, size=50)]
    got = log_multinomials(n, 2)[ks]
    np.testing.assert_allclose(got, twins.binomial_logs(n, 1, 1, ks), rtol=5e-16, atol=1e-13)


def test_one_value_needs_no_table():
    assert log_multinomials(10**15, 1).tolist() == [0]
    assert histograms(10**15, 1).tolist() == [[10**15]]


def test_rank_takes_any_batch():
    batch = np.array([[[2, 0, 0], [0, 0, 3]], [[1, -1, 2], [-1, 1, 0]]])
    assert rank(batch).tolist() == [[0, 9], [-1, -1]]
    assert rank(batch[:, ::-1]).tolist() == [[9, 0], [-1, -1]]
    assert rank(batch[0, 1]).shape == ()
    assert rank(np.array([0, 0, 2 * 10**9])) == math.comb(2 * 10**9 + 2, 2) - 1


def test_refusals():
    with pytest.raises(ValueError, match="no histograms"):
        histograms(-1, 2)
    with pytest.raises(OverflowError):
        histograms(10**9, 64)
    with pytest.raises(OverflowError):
        rank(np.full(5, 10**9))
    with pytest.raises(TypeError):
        rank(np.zeros(2))
