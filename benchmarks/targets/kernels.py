"""Each kernel against its plain NumPy version, and two threads against one."""

import test_kernels
from measure import time_ratio

from ldjt import _core


def _on(threads, run):
    def threaded():
        _core.set_threads(threads)
        run()

    return threaded


def ratio_numpy():
    before = _core.threads()
    for name, case in test_kernels.CASES.items():
        ours, plain = case()
        yield time_ratio(f"NumPy / kernel: {name}", plain, _on(1, ours), repeats=9, at_least=3)
    _core.set_threads(before)


def ratio_threads():
    run = test_kernels.transition(300_000)
    what = "One thread / two: a transition at n = 300,000"
    yield time_ratio(what, _on(1, run), _on(2, run), repeats=31, at_least=1.6)
