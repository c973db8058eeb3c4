"""The paper's claims as experiments: `python benchmarks/paper.py domains|steps|crossover`.

Each prints its measurements and draws them into docs/images. The models' numbers are made up.
"""

from __future__ import annotations

import argparse
import functools
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
from matplotlib.ticker import NullFormatter

import ldjt
from ldjt._core import set_threads

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"
LABELS = {
    "printed": "LDJT as printed",
    "auto": "default route",
    "interface": "ground interface algorithm",
    "unrolled": "unrolled model",
    "ground": "LDJT with grounding",
}

# Hot(t) is in the message beside each Active(X, t), but no elimination has to count.
UNCOUNTED = """
type Person; guaranteed Person p[{n}];
random Boolean Hot(Timestep);
random Boolean Active(Person, Timestep);
parfactor Timestep t, Person X. MultiArrayPotential[[6, 4, 3, 7]](Hot(t), Active(X, t));
parfactor Timestep t, Person X. MultiArrayPotential[[5, 4, 3, 6, 4, 5, 6, 3]]
    (Hot(Prev(t)), Active(X, Prev(t)), Hot(t));
"""

COUNTED = """
type Person; guaranteed Person p[{n}];
random Boolean Hot(Timestep);
random Boolean Active(Person, Timestep);
parfactor Timestep t, Person X. MultiArrayPotential[[6, 4, 3, 7]](Hot(t), Active(X, t));
parfactor Timestep t, Person X. MultiArrayPotential[[8, 2, 3, 7]]
    (Active(X, Prev(t)), Active(X, t));
"""

COUNTER_EXAMPLE = """
type Row; guaranteed Row r[{rows}];
type Column; guaranteed Column c[{columns}];
random Boolean M(Row, Column, Timestep);
random Boolean N(Timestep);
random Boolean O(Column, Timestep);
random Boolean L(Row, Timestep);
parfactor Timestep t, Row X, Column Y. MultiArrayPotential[[5, 4, 6, 5, 4, 6, 5, 5]]
    (M(X, Y, t), N(t), O(Y, t));
parfactor Timestep t, Row X, Column Y. MultiArrayPotential[[6, 5, 4, 5, 5, 6, 4, 5]]
    (L(X, t), N(t), O(Y, t));
parfactor Timestep t, Row X, Column Y. MultiArrayPotential[[7, 3, 6, 4, 4, 6, 3, 7]]
    (M(X, Y, Prev(t)), L(X, Prev(t)), M(X, Y, t));
"""


class Case(NamedTuple):
    model: str
    queries: list[str]
    steps: int


def seconds(case: Case, route: str) -> float:
    """The least processor time of a few runs, planning included."""
    model = ldjt.loads(case.model)
    times: list[float] = []
    while len(times) < 3 and sum(times) < 0.2:
        started = time.process_time()
        ldjt.run(model, queries=case.queries, now=case.steps - 1, route=route)
        times.append(time.process_time() - started)
    return min(times)


def curve(axes: plt.Axes, route: str, case: Callable[[int], Case], xs: Iterable[int]) -> None:
    points = {x: seconds(case(x), route) for x in xs}
    print(f"{axes.get_title()}; {route}:", *(f"{x}: {s:.3g} s," for x, s in points.items()))
    axes.plot(list(points), list(points.values()), marker="o", markersize=4, label=LABELS[route])


def panels(titles: list[str], xlabel: str) -> list[plt.Axes]:
    _, row = plt.subplots(1, len(titles), figsize=(10, 3.6), sharey=True, layout="constrained")
    for axes, title in zip(row, titles, strict=True):
        axes.set(title=title, xlabel=xlabel, xscale="log", yscale="log")
        axes.grid(alpha=0.3)
    row[0].set_ylabel("processor seconds, planning included")
    return list(row)


def domains() -> None:
    """Filtering over 20 steps, against the size of the domain."""

    def case(text: str, n: int) -> Case:
        return Case(text.format(n=n), ["Timestep t. Hot(t)"], 20)

    left, right = panels(["Without counting", "With counting"], "individuals n")
    huge, large = [2, *(10**k for k in range(1, 10))], [2, 10, 30, 100, 200, 1000, 10**4, 30_000]
    for axes, text, *sizes in (
        (left, UNCOUNTED, huge, huge, [2, 10, 30, 100, 300, 1000]),
        (right, COUNTED, large[:5], large, range(2, 20, 2)),
    ):
        for route, xs in zip(("printed", "auto", "interface"), sizes, strict=True):
            curve(axes, route, functools.partial(case, text), xs)


def steps() -> None:
    """Queries asked at every step, against the number of steps."""

    def case(atoms: list[str], count: int) -> Case:
        standing = [f"Timestep t. {atom.format(last=count - 1)}" for atom in atoms]
        return Case(COUNTED.format(n=16), standing, count)

    counts = [8, 16, 32, 64, 128, 256, 512, 1024, 2048, 4096]
    kinds = {
        "Filtering": (["Hot(t)"], counts),
        "Lag 5, both ways": (["Hot(t - 5)", "Hot(t + 5)"], counts[:-1]),
        "First and last step": (["Hot(@0)", "Hot(@{last})"], counts[:-3]),
    }
    for axes, (atoms, xs) in zip(panels(list(kinds), "steps T"), kinds.values(), strict=True):
        for route, own in (("printed", xs), ("auto", xs), ("unrolled", [8, 12, 16, 24, 32])):
            curve(axes, route, functools.partial(case, atoms), own)


def crossover() -> None:
    """The counter-example with 8 rows: grounding against unrolling."""

    def case(columns: int, count: int) -> Case:
        return Case(COUNTER_EXAMPLE.format(rows=8, columns=columns), [f"N(@{count - 1})"], count)

    left, right = panels(["8 rows, 2 columns", "8 rows, 2 steps"], "steps T")
    right.set_xlabel("columns")
    few = [2, 3, 4, 5, 6]
    curve(left, "ground", functools.partial(case, 2), [1, *few, 8, 16, 32])
    curve(left, "unrolled", functools.partial(case, 2), [1, *few])
    curve(right, "ground", functools.partial(case, count=2), few)
    curve(right, "unrolled", functools.partial(case, count=2), [*few, 8, 16, 32, 64])
    for axes in (left, right):
        axes.set_xscale("log", base=2)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def main() -> None:
    experiments = {each.__name__: each for each in (domains, steps, crossover)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=list(experiments))
    parser.add_argument("--images", type=Path, default=IMAGES, help="the folder for the picture")
    args = parser.parse_args()
    set_threads(1)
    plt.switch_backend("agg")
    experiments[args.experiment]()
    plt.gcf().axes[0].legend()
    args.images.mkdir(parents=True, exist_ok=True)
    plt.savefig(args.images / f"paper-{args.experiment}.png", dpi=100)


if __name__ == "__main__":
    main()
