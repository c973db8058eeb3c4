"""The α messages of a forward pass, kept whole where they fit and as checkpoints where not."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ldjt.plan.weights import Array
from ldjt.temporal.legs import Leg
from ldjt.temporal.machine import Machine

# The entries that one compiled call reads and writes at most, unless one step needs more.
PIECE_ENTRIES = 1 << 18
# Nor does a call last much longer than this, so that progress can be shown.
_PIECE_SECONDS = 0.2


class Piece(NamedTuple):
    """Part of a leg, with the message that enters each of its `steps`."""

    leg: Leg
    steps: Array
    before: Array


class Tape:
    """Runs the legs from the messages in `first`, one for each of `offsets`, side by side.

    Messages before step `keep_from` are forgotten, and at most about `room` entries are held.
    """

    def __init__(
        self,
        machine: Machine,
        legs: Sequence[Leg],
        first: Array,
        offsets: Array,
        keep_from: float,
        room: float,
    ) -> None:
        self.machine, self.offsets = machine, offsets
        self.legs: list[Leg] = []
        # Of each stretch of legs that is recomputed together: its first leg, and its first message.
        self._firsts: list[int] = []
        self._checkpoints: list[Array] = []
        self._held: dict[int, Array] = {}
        self.factors: list[Any] = []
        self.largest = 0.0
        self.zero_at: int | None = None
        self.last = self._record(legs, first, keep_from, room)
        self._starts = [leg.start for leg in self.legs]

    def _record(self, legs: Sequence[Leg], rows: Array, keep_from: float, room: float) -> Array:
        count = len(self.offsets)
        kept = [leg for leg in legs if leg.stop > keep_from]
        entries = sum(
            count * leg.stage.before.width * min(leg.runs, leg.stop - keep_from) for leg in kept
        )
        widest = count * max((leg.stage.before.width for leg in kept), default=0)
        stretch = math.inf if entries <= room else max(room / 2, math.sqrt(entries * widest))
        filled = math.inf
        for leg in (piece for whole in legs for piece in self._cut(whole, keep_from)):
            if leg.stop > keep_from:
                if filled >= stretch:
                    self._firsts.append(len(self.legs))
                    self._checkpoints.append(rows)
                    self._held, filled = {}, 0
                self.legs.append(leg)
            before, rows, totals = self._run(leg, rows)
            if leg.stop > keep_from:
                self._held[len(self.legs) - 1] = before
                filled += before.size
            self._account(leg, totals)
        return rows

    def _cut(self, leg: Leg, at: float) -> Iterator[Leg]:
        stage, count = leg.stage, len(self.offsets)
        if leg.runs == 1:
            yield leg
            return
        width = 4 + stage.before.width + self.machine.forward_routine(stage).feed_width
        length = max(
            1, int(min(PIECE_ENTRIES / width, _PIECE_SECONDS / (stage.cost.seconds + 1e-9)) / count)
        )
        middle = int(min(max(at, leg.start), leg.stop))
        for start, stop in ((leg.start, middle), (middle, leg.stop)):
            for step in range(start, stop, length):
                yield Leg(stage, step, min(step + length, stop))

    def _steps(self, leg: Leg) -> Array:
        return (np.arange(leg.start, leg.start + leg.runs)[:, None] + self.offsets).ravel()

    def _run(self, leg: Leg, rows: Array) -> tuple[Array, Array, Array]:
        machine, stage, count = self.machine, leg.stage, len(rows)
        steps = self._steps(leg)
        if len(steps) == count:
            after = machine.rows(count, stage.after.width)
            return rows, after, machine.forward(stage, rows, after, steps)
        # Each step reads the rows that the one before it wrote.
        chain = machine.rows(len(steps) + count, stage.before.width)
        chain[:count] = rows
        totals = machine.forward(stage, chain[:-count], chain[count:], steps)
        return chain[:-count], chain[-count:].copy(), totals

    def _account(self, leg: Leg, totals: Array) -> None:
        arithmetic = self.machine.arithmetic
        logs = arithmetic.to_logs(totals)
        self.largest = max(self.largest, float(np.abs(logs[:, 2]).max(initial=0)))
        if self.zero_at is None and logs.min(initial=0) == -np.inf:
            self.zero_at = int(self._steps(leg)[np.argmin(logs.min(axis=1))])
            self.zero_at += leg.jump * (leg.stop - leg.start - 1)
        if len(self.offsets) == 1:
            self.factors.append((leg.stop, arithmetic.total(totals)))

    def weight(self, stop: float = math.inf) -> Any:
        """The product of the numbers of all steps before `stop`, at which a piece must end."""
        arithmetic = self.machine.arithmetic
        factors = [factor for end, factor in self.factors if end <= stop]
        return arithmetic.total(np.array(factors, dtype=arithmetic.dtype))

    def _rows_of(self, number: int) -> Array:
        if number not in self._held:
            stretch = bisect_right(self._firsts, number) - 1
            rows, self._held = self._checkpoints[stretch], {}
            ends = [*self._firsts[1:], len(self.legs)]
            for each in range(self._firsts[stretch], ends[stretch]):
                self._held[each], rows, _ = self._run(self.legs[each], rows)
        return self._held[number]

    def before(self, steps: Array) -> Array:
        """The messages that enter the steps, which must be sorted and have one shape."""
        end = self.legs[-1].stop if self.legs else -1
        inner = steps[steps < end]
        numbers = np.searchsorted(self._starts, inner, side="right") - 1
        cuts = np.flatnonzero(np.diff(numbers)) + 1
        parts = [
            self._rows_of(int(which[0]))[some - self.legs[which[0]].start]
            for some, which in zip(np.split(inner, cuts), np.split(numbers, cuts), strict=True)
            if len(some)
        ]
        return np.concatenate([*parts, *[self.last] * (len(steps) - len(inner))])

    def pieces_back(self, start: int, stop: float = math.inf) -> Iterator[Piece]:
        """Steps `stop` − 1 down to `start`, in pieces whose own steps ascend."""
        count = len(self.offsets)
        for number in range(bisect_right(self._starts, stop - 1) - 1, -1, -1):
            whole = self.legs[number]
            if whole.stop <= start:
                return
            leg = whole._replace(start=max(whole.start, start), stop=int(min(whole.stop, stop)))
            rows = slice((leg.start - whole.start) * count, (leg.stop - whole.start) * count)
            yield Piece(leg, self._steps(leg), self._rows_of(number)[rows])
