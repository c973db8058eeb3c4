import math

import numpy as np
import pytest
from core import twins
from core.twins import aligned, assert_close, random_table, shape_of, some_labels, unwritten

from ldjt._core import Divide, Power


@pytest.mark.parametrize("zeros", [0, 0.01, 0.3])
def test_power_on_random_shapes(rng, zeros):
    for _ in range(150):
        lengths = twins.random_lengths(rng)
        out_labels, *labels = (some_labels(rng, lengths, rng.random() ** 0.5) for _ in range(3))
        table = random_table(rng, shape_of(lengths, labels[0]), zeros=zeros)
        exponents = np.array(rng.integers(3, size=shape_of(lengths, labels[1])) * 1.5)
        out = unwritten(shape_of(lengths, out_labels))
        Power(out, out_labels, table, labels[0], exponents, labels[1]).run()

        order, blank, summed = twins.joined(lengths, out_labels, labels)
        h = aligned(exponents, labels[1], order) + blank
        terms = h * np.where(h > 0, aligned(table, labels[0], order), 0)
        assert_close(out, terms.sum(summed), 1e-10)


@pytest.mark.parametrize("width", [1, 20])
def test_power_sums_many_groups_accurately(width):
    groups = 100_000
    table, out = np.full((groups, width), -0.1), unwritten(width)
    Power(out, (1,), table, (0, 1), np.ones(groups), (0,)).run()
    np.testing.assert_allclose(out, math.fsum(table[:, 0]), rtol=1e-15)


def test_divide_on_random_shapes(rng):
    for _ in range(150):
        lengths = twins.random_lengths(rng)
        order = some_labels(rng, lengths, 1)
        labels = [some_labels(rng, lengths, 0.8) for _ in range(2)]
        a, b = (random_table(rng, shape_of(lengths, names), zeros=0.3) for names in labels)
        out = unwritten(shape_of(lengths, order))
        Divide(out, order, a, labels[0], b, labels[1]).run()

        divisor = aligned(np.where(b > -np.inf, b, np.inf), labels[1], order)
        assert_close(out, np.zeros(out.shape) + aligned(a, labels[0], order) - divisor, 0)


def test_divide_sums_nothing():
    with pytest.raises(ValueError, match="output lacks"):
        Divide(np.zeros(2), (0,), np.zeros((2, 2)), (0, 1), np.zeros(2), (0,))
