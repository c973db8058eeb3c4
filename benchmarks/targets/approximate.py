"""The window's cost is linear in the individuals, and its memory is bounded."""

import math
from pathlib import Path

import numpy as np
from measure import Ratio, peak_memory, time_ratio

import ldjt

MODEL = """
type Person; guaranteed Person p[{people}];
random Boolean Outbreak(Timestep);
random Boolean Sick(Person, Timestep);
random Boolean Test(Person, Timestep);
Outbreak(@0) ~ Bernoulli(0.3);
Outbreak(t) ~ Bernoulli(if Outbreak(Prev(t)) then 0.8 else 0.15);
Sick(X, @0) ~ Bernoulli(0.1);
Sick(X, t) ~ Bernoulli(if Sick(X, Prev(t)) then {stay}
    else if Outbreak(t) then {raised} else {usual});
Test(X, t) ~ Bernoulli(if Sick(X, t) then {hit} else {alarm});
"""


def epidemic(people, steps, *, stay=0.7, usual=0.1, raised=None, hit=0.85, alarm=0.04, known=False):
    """A model, and simulated tests of which a fifth are missing; if `known`, the outbreak too.

    The outbreak's effect shrinks as the cohort grows, so that it stays hidden. An obvious
    outbreak would make the narrowest window exact.
    """
    import pandas as pd

    raised = raised or round(usual + 0.5 / math.sqrt(people), 6)
    rng = np.random.default_rng(0)
    outbreak, sick = rng.random() < 0.3, rng.random(people) < 0.1
    tests = np.empty((steps, people), dtype=bool)
    course = []
    for step in range(steps):
        course.append(outbreak)
        tests[step] = rng.random(people) < np.where(sick, hit, alarm)
        outbreak = rng.random() < (0.8 if outbreak else 0.15)
        sick = rng.random(people) < np.where(sick, stay, raised if outbreak else usual)
    time, person = np.nonzero(rng.random(tests.shape) < 0.8)
    names = pd.Categorical.from_codes(person, [f"p{number + 1}" for number in range(people)])
    frame = pd.DataFrame({"time": time, "person": names, "test": tests[time, person]})
    rates = {"stay": stay, "usual": usual, "raised": raised, "hit": hit, "alarm": alarm}
    model = ldjt.loads(MODEL.format(people=people, **rates))
    frames = [frame, *[pd.DataFrame({"time": range(steps), "outbreak": course})] * known]
    return model, ldjt.read_evidence(model, *frames)


def work(people, back, steps=100):
    """Filtering, prediction, and hindsight `back` steps."""
    model, evidence = epidemic(people, steps)
    now = steps - 1
    queries = [f"Outbreak(@{step})" for step in (now - back, now, now + 3)]
    queries.append(f"Sick(p2, @{now})")

    def run():
        report = ldjt.run(model, evidence, queries, approximate=True).approximate
        assert report["tolerance_met"], report
        return report

    return run


def ratio_time():
    what = "Epidemic with a window, 100 steps: 100,000 people against 10,000"
    yield time_ratio(what, work(100_000, 2), work(10_000, 2), repeats=2, at_most=12)
    # Only the larger cohort's messages are too many to keep, and are computed twice.
    what = "The same, with hindsight to the first step"
    yield time_ratio(what, work(100_000, 99), work(10_000, 99), repeats=1, at_most=12)


def ratio_memory():
    code = (
        "import sys; sys.path.insert(0, sys.argv[1]); "
        "from targets.approximate import work; work(100_000, 99)()"
    )
    used = peak_memory(code, Path(__file__).parent.parent)
    what = "Epidemic with a window, 100,000 by 100, full hindsight: memory against 2 GB"
    yield Ratio(what, used / 2e9, at_most=1, detail=f"{used / 1e6:.0f} MB, simulation included")
