"""What the target ratios are measured with."""

import subprocess
import sys
import time
from typing import NamedTuple


class Ratio(NamedTuple):
    """Two things measured in one run, and the bound on their quotient."""

    what: str
    value: float
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self):
        low = self.at_least is None or self.value >= self.at_least
        return low and (self.at_most is None or self.value <= self.at_most)


def seconds(*works, repeats=3):
    """The best time of each piece of work. They take turns, so that noise hits all alike."""
    best = [float("inf")] * len(works)
    for _ in range(repeats):
        for number, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[number] = min(best[number], time.perf_counter() - start)
    return best


def time_ratio(what, first, second, *, repeats=3, **bound):
    one, other = seconds(first, second, repeats=repeats)
    return Ratio(what, one / other, detail=f"{one:.3g} s / {other:.3g} s", **bound)


def python(code, *arguments):
    """What a fresh interpreter prints for this code."""
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def peak_memory(code, *arguments):
    """The peak resident bytes of a fresh interpreter that runs this code (Linux)."""
    report = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    return 1024 * int(python(code + report, *arguments).split()[-1])
