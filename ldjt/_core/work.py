"""What the histogram kernels cost: natural logs of one core's nanoseconds for one batch row.

The estimates assume a matrix without structure, and are meant to be right within a small factor.
They stay in logs throughout, since counts of histograms overflow doubles.
"""

from __future__ import annotations

from math import exp, log, log1p, pi, sqrt

# Larger matrices are never factored; see factoring.pxd.
_MOST_VALUES = 24


def substitute_work(n: int, r: int, s: int) -> float:
    """The cost of one row of `Substitute`."""
    source, target = _histograms(n, r), _histograms(n, s)
    passes = _total(log(100), log(4 * r + 4) + source, log(3 * s + 1) + target)
    if min(r, s) < 2:
        return passes
    work = _total(log(0.8 * (s + 2)) + _histograms(n, r + s - 1), log(60) + source)
    if max(r, s) <= _MOST_VALUES:
        if s == 2:
            work = min(work, log(2 * r - 2) + _move(n, r))
        elif r == 2:
            work = min(work, log(s - 1) + _move(n, s))
    return _total(passes, work)


def expand_work(n: int, r: int, s: int) -> float:
    """The cost of one row of `Expand`."""
    passes = _total(log(50 + 3 * r), log(3 * s + 1) + _histograms(n, s))
    if min(r, s) < 2:
        return passes
    if s == 2:
        # The levels of a product tree below the top add a geometric series.
        groups = max(1, min(r, n))
        return _total(passes, log(100 * groups), log(2 - 2.6 / max(groups, 2)) + _move(n, 2))
    work = _total(log(0.8 * (s + 1)) + _histograms(n, s + 1), log(60 * n + 1))
    if r == 2 and s <= _MOST_VALUES:
        work = min(work, log(s - 1) + _move(n, s))
    return _total(passes, work)


def _move(n: int, r: int) -> float:
    """One binomial thinning of every line of a table."""
    line = 1 + n / (r - 1)
    return _histograms(n, r - 1) + log(100 + line * (2 * r + 4 + 0.24 * sqrt(line)))


def _histograms(n: int, r: int) -> float:
    """log C(n + r − 1, n) by Stirling's series; log-gammas would cancel for a large n."""
    a, b = n, r - 1
    if min(a, b) < 1:
        return 0.0
    leading = a * log1p(b / a) + b * log1p(a / b) + log((1 / a + 1 / b) / (2 * pi)) / 2
    return leading + (1 / (a + b) - 1 / a - 1 / b) / 12


def _total(*logs: float) -> float:
    top = max(logs)
    return top + log(sum(exp(value - top) for value in logs))
