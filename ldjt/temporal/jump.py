"""Many steps without evidence in O(log k), by squaring the step's matrix.

This applies where each table of the message is a linear function of its own last value alone.
"""

from __future__ import annotations

import math

import numpy as np

from ldjt.lve.shapes import Logvar
from ldjt.plan import polynomials, steps
from ldjt.plan.arithmetic import Arithmetic
from ldjt.plan.gradient import descendants
from ldjt.plan.tables import Slot, Source, Table, Tensor, ancestry, size_of
from ldjt.plan.weights import Array, Plain
from ldjt.temporal.stages import Stage

_LINEAR = (steps.Contract, steps.Gather, steps.Scatter, steps.Divide, polynomials.Substitute)


def _moving(stage: Stage) -> dict[int, tuple[int, int]] | None:
    """The groups and the entries per group of each table that changes, if all are linear."""
    if stage.before is not stage.after:
        return None
    slots = stage.before.slots
    # Constant tables have settled after one step, and those made from them alone after two.
    unsettled = [slot for slot, table in zip(slots, stage.raw, strict=True) if not table.constant]
    reached = descendants(ancestry(stage.raw), unsettled)
    moving = [number for number, table in enumerate(stage.raw) if table in reached]
    follows: dict[Table, int] = {slots[number]: number for number in moving}
    for table in ancestry(stage.raw, varying=True):
        if isinstance(table, Source) and not table.constant:
            return None
        followed = [needed for needed in table.inputs if needed in follows]
        if followed:
            first_only = isinstance(table, steps.Contract) or followed[0] is table.inputs[0]
            if len(followed) > 1 or not first_only or not isinstance(table, _LINEAR):
                return None
            follows[table] = follows[followed[0]]
    if any(follows.get(stage.raw[number]) != number for number in moving):
        return None
    found = {}
    for number in moving:
        tensor = stage.before.factors[number].tensor
        groups = size_of(n for axis, n in tensor.lengths() if isinstance(axis, Logvar))
        found[number] = groups, tensor.table.size // groups
    return found


def jump_seconds(stage: Stage, count: int, limit: float) -> float:
    """The predicted time of a jump, or infinity where none is possible."""
    moving = _moving(stage)
    if moving is None or any(4 * groups * d * d > limit for groups, d in moving.values()):
        return math.inf
    widest = max((d for _, d in moving.values()), default=0)
    squarings = sum(groups * d**3 for groups, d in moving.values()) * math.log2(count)
    return 0.01 + widest * stage.cost.seconds + 1e-9 * squarings


def jump(arithmetic: Arithmetic, stage: Stage, rows: Array, count: int) -> Array:
    """The messages `count` steps on, up to a factor. The stage must have run twice on `rows`."""
    moving = _moving(stage)
    assert moving is not None
    edges = np.cumsum([0, *(slot.size for slot in stage.before.slots)])
    widest = max((d for _, d in moving.values()), default=0)
    basis = np.repeat(rows[:1], widest, axis=0)
    for number, (groups, d) in moving.items():
        units = arithmetic.weights(Plain(np.eye(widest, d, dtype=np.int8)))
        basis[:, edges[number] : edges[number + 1]] = np.tile(units, groups)
    images = np.empty_like(basis)
    arithmetic.compile([stage.before.slots], [stage.raw]).run([basis, images], widest, None)
    rows = rows.copy()
    for number, (groups, d) in moving.items():
        part = slice(edges[number], edges[number + 1])
        matrices = images[:d, part].reshape(d, groups, d).transpose(1, 0, 2)
        vectors = rows[:, part].reshape(-1, groups, d).transpose(1, 0, 2)
        moved = _times_power(arithmetic, vectors, matrices, count)
        rows[:, part] = moved.transpose(1, 0, 2).reshape(len(rows), -1)
    return rows


def _times_power(arithmetic: Arithmetic, vectors: Array, matrices: Array, count: int) -> Array:
    while count > 1 and not _forgetful(arithmetic.to_logs(matrices)):
        if count % 2:
            vectors = _product(arithmetic, vectors, matrices, "gi")
        matrices = _product(arithmetic, matrices, matrices, "g")
        count //= 2
    return _product(arithmetic, vectors, matrices, "gi")


def _forgetful(logs: Array) -> bool:
    """Whether all rows are proportional, so that further steps change nothing but a factor."""
    if not np.isfinite(logs).all():
        return False
    rows = logs - logs.max(axis=2, keepdims=True)
    return bool(np.allclose(rows, rows[:, :1], rtol=1e-14, atol=1e-12))


def _product(arithmetic: Arithmetic, left: Array, right: Array, scaled: str) -> Array:
    a, b = (
        Tensor(Slot(x.size), tuple(axes), x.shape) for x, axes in ((left, "gij"), (right, "gjk"))
    )
    product = steps.arrange([a, b], tuple("gik"), left.shape)
    result = steps.divide(product, steps.scale(product, tuple(scaled)))
    out: Array = np.empty((1, left.size), dtype=arithmetic.dtype)
    series = [*(np.ascontiguousarray(x).reshape(1, -1) for x in (left, right)), out]
    arithmetic.compile([[a.table], [b.table]], [[result.table]]).run(series, 1, None)
    return out.reshape(left.shape)
