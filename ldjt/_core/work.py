"""What the histogram kernels cost, as natural logs of nanoseconds for one batch row."""

from __future__ import annotations

from math import exp, log


def _log_histograms(n: int, r: int) -> float:
    # A difference of log-gammas would lose every digit for a large n.
    few, many = sorted((n, max(r - 1, 0)))
    return sum(log(1 + many / i) for i in range(1, few + 1))


def _log_sum(*terms: float) -> float:
    top = max(terms)
    return top + log(sum(exp(term - top) for term in terms))


def substitute_work(n: int, r: int, s: int) -> float:
    return (
        _log_sum(6.0, _log_histograms(n, r + s - 1) + 1)
        if r + s > 4
        else log(300 + 16 * n + 0.4 * n**1.5)
    )


def expand_work(n: int, r: int, s: int) -> float:
    return (
        _log_sum(6.0, _log_histograms(n, s + 1) + 1)
        if s > 2
        else log(200 + 50 * r + 8 * n + 0.2 * n**1.5)
    )
