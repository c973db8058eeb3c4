"""The parts of a schedule."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ldjt.plan.weights import Array
from ldjt.temporal.stages import Stage

# A step backwards redoes the step forwards, and its adjoints cost twice as much again.
BACKWARD = 3.0


class Leg(NamedTuple):
    """Steps `start` … `stop` − 1 by one stage. The closing stage takes the step after the last."""

    stage: Stage
    start: int
    stop: int
    jump: bool = False

    @property
    def runs(self) -> int:
        """A jump takes all its steps at once."""
        return 1 if self.jump else self.stop - self.start


class Target(NamedTuple):
    """A question at the steps `asked`, one for each of the excursion's offsets.

    At offset 0 it is about `step`, which is None for a static atom.
    """

    number: int
    asked: Array
    step: int | None


@dataclass(eq=False)
class Excursion:
    """The same legs, taken from several steps at once: each of `offsets` later than they say.

    If it `returns`, the way back goes on along the main pass.
    """

    legs: list[Leg]
    targets: list[Target]
    offsets: Array = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    returns: bool = False
