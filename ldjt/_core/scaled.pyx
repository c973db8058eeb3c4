"""Contractions that are matrix products, in scaled linear values.

Where the largest operand lacks some of the output's axes (the fan), each of its entries serves
several outputs. It is then exponentiated once, and a term costs a multiplication.
"""

from libc.math cimport INFINITY

from .nest cimport Tile, move_lanes, seek
from .reduction cimport Plan, finish, load_rows, locate
from .runtime cimport stopped
from .vector cimport (
    LANES, cloned, fill, inlined, larger, largest, padded, raise_to_largest, vector_exp, vector_log,
)

# The product of two factors above SAFE_LOG is a normal double.
cdef double SAFE_LOG = -340
# Terms that underflowed are negligible beside a sum above SAFE_SUM.
cdef double SAFE_SUM = 1e-280


cdef struct Rows:
    # values = exp(logs − top), with one row for each term.
    double logs[SCALED_BLOCK]
    double values[SCALED_BLOCK]
    double top[LANES]
    Py_ssize_t count
    Py_ssize_t pitch
    bint risky

cdef struct Column:
    double logs[MOST_SCALED_TERMS]
    double values[MOST_SCALED_TERMS]
    double top
    bint risky


cdef void multiply_scaled(void* plan, Run* run, Py_ssize_t number) noexcept nogil:
    """Compute a kept tile for the whole fan."""
    multiply_tile(<Plan*>plan, run, number)


cdef cloned multiply_tile(const Plan* plan, Run* run, Py_ssize_t number) noexcept nogil:
    cdef Rows rows
    cdef Column column
    cdef double results[LANES]
    cdef Tile here, there, fan
    cdef Py_ssize_t block, lane
    seek(plan.kept, number, &here)
    seek(plan.summed, 0, &there)
    rows.count, rows.pitch = there.lanes, padded(here.lanes)
    load_rows(plan, &here, &there, rows.logs)
    scale_rows(&rows)
    for block in range(plan.fan.tiles):
        seek(plan.fan, block, &fan)
        for lane in range(fan.lanes):
            load_column(plan, &column, &here, &fan, lane)
            multiply_column(&rows, &column, results)
            finish(plan, results, &here, &fan, lane)
        if stopped(run, 0.2 * fan.lanes * rows.count * rows.pitch):
            return


cdef inline inlined scale_rows(Rows* rows) noexcept nogil:
    cdef Py_ssize_t row, lane, risky = 0, pitch = rows.pitch
    cdef double gap, safe = SAFE_LOG
    fill(rows.top, pitch, -INFINITY)
    raise_to_largest(rows.top, rows.logs, rows.count, pitch)
    for row in range(rows.count):
        for lane in range(pitch):
            gap = rows.logs[row * pitch + lane] - rows.top[lane]
            risky += (gap < safe) & (gap > -INFINITY)
            rows.values[row * pitch + lane] = vector_exp(gap)
    rows.risky = risky != 0


cdef inline inlined load_column(
    const Plan* plan, Column* column, const Tile* here, const Tile* fan, Py_ssize_t lane
) noexcept nogil:
    cdef Py_ssize_t i, array, risky = 0, count = plan.summed.width
    cdef double gap, top, safe = SAFE_LOG
    fill(column.logs + padded(count) - 8, 8, -INFINITY)
    fill(column.logs, count, 0)
    for i in range(plan.loaded, plan.varying):
        array = plan.operands[i]
        move_lanes(
            column.logs, count, locate(plan, array, here, fan, lane), plan.summed, array, True
        )
    column.top = top = largest(column.logs, padded(count))
    for i in range(padded(count)):
        gap = column.logs[i] - top
        risky += (gap < safe) & (gap > -INFINITY)
        column.values[i] = vector_exp(gap)
    column.risky = risky != 0


cdef inline inlined multiply_column(
    const Rows* rows, const Column* column, double* results
) noexcept nogil:
    cdef Py_ssize_t row, lane, doubtful = 0, pitch = rows.pitch
    cdef double factor = column.values[0], safe = SAFE_SUM
    for lane in range(pitch):
        results[lane] = factor * rows.values[lane]
    for row in range(1, rows.count):
        factor = column.values[row]
        for lane in range(pitch):
            results[lane] += factor * rows.values[row * pitch + lane]
    if rows.risky or column.risky:
        for lane in range(pitch):
            doubtful += results[lane] < safe
    if doubtful:
        multiply_in_logs(rows, column, results)
        return
    for lane in range(pitch):
        results[lane] = (rows.top[lane] + column.top) + vector_log(results[lane])


cdef inline inlined multiply_in_logs(
    const Rows* rows, const Column* column, double* results
) noexcept nogil:
    cdef double top[LANES]
    cdef Py_ssize_t row, lane, pitch = rows.pitch
    cdef double factor
    fill(top, pitch, -INFINITY)
    fill(results, pitch, 0)
    for row in range(rows.count):
        factor = column.logs[row]
        for lane in range(pitch):
            top[lane] = larger(rows.logs[row * pitch + lane] + factor, top[lane])
    for row in range(rows.count):
        factor = column.logs[row]
        for lane in range(pitch):
            results[lane] += vector_exp((rows.logs[row * pitch + lane] + factor) - top[lane])
    for lane in range(pitch):
        results[lane] = top[lane] + vector_log(results[lane])
