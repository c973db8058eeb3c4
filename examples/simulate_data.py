"""Writes the simulated tables that are installed beside the example models.

python examples/simulate_data.py ldjt/examples
"""

import sys
from pathlib import Path

import ldjt


def draw(name, sizes, **options):
    model = ldjt.load(ldjt.example(name)).with_sizes(sizes)
    return ldjt.simulate(model, **options).to_frame()


def tables():
    yield "epidemic", draw("epidemic", {}, steps=26, seed=2, counts=True, variables="Test")
    yield "contagion", draw("contagion", {}, steps=18, seed=1, variables="Cases")

    fleet = draw("fleet", {"Machine": 40}, steps=12, seed=2)
    yield "fleet", fleet[["time", "Machine", "Vibration"]].dropna().round(2)

    reports = ["Married", "Children", "Left"]
    yield "lifecourse", draw("lifecourse", {"Person": 40}, steps=16, seed=1, variables=reports)

    world = draw("smokers", {}, steps=4, seed=1)
    first_wave = world[world["time"] == 0].rename(columns={"Person_1": "Person"})
    yield "smokers", first_wave[["time", "Person", "Smokes"]].dropna()
    named = world[world["Friends"].isin([True])]
    yield "friends", named[["time", "Person_1", "Person_2"]]


if __name__ == "__main__":
    for name, table in tables():
        table.to_csv(Path(sys.argv[1], f"{name}-simulated.csv"), index=False)
