"""The cost of the surface: importing, and turning answers into a frame. The data is simulated."""

import numpy as np
import pandas as pd
from measure import python, time_ratio

import ldjt

PANEL = """
type Person; guaranteed Person p[120000];
random Boolean Sick(Person, Timestep); random Boolean Test(Person, Timestep);
Sick(X, @0) ~ Bernoulli(0.2);
Sick(X, t) ~ Bernoulli(if Sick(X, Prev(t)) then 0.7 else 0.1);
Test(X, t) ~ Bernoulli(if Sick(X, t) then 0.9 else 0.05);
query Timestep t, Person X. Sick(X, t);
"""


def ratio_import():
    for what, code in (
        ("`import ldjt`", "import ldjt"),
        ("`from ldjt import load, run`", "from ldjt import load, run"),
    ):
        yield time_ratio(
            f"{what}, against `import numpy`",
            lambda code=code: python(code),
            lambda: python("import numpy"),
            repeats=9,
            at_most=2 if code == "import ldjt" else None,
        )


def ratio_frame():
    people, steps = 120_000, 20
    names = [f"p{i + 1}" for i in range(people)]
    tests = pd.DataFrame(
        {
            "time": np.arange(steps).repeat(people),
            "person": pd.Categorical.from_codes(np.tile(np.arange(people), steps), names),
            "test": np.random.default_rng(0).random(steps * people) < 0.5,
        }
    )
    model = ldjt.loads(PANEL)
    yield time_ratio(
        "A run and its frame, against the run alone (over 100,000 groups, 20 steps)",
        lambda: ldjt.run(model, tests).to_frame(),
        lambda: ldjt.run(model, tests),
    )
