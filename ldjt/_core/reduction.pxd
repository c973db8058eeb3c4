"""What the loops of a contraction share."""

from .nest cimport Tile, Walk, move_lanes, offsets, start, store_lanes
from .vector cimport fill, inlined, padded


cdef struct Plan:
    const Walk* kept
    const Walk* summed
    const Walk* fan  # only for scaled products: the kept axes that are not in `kept`
    double** data  # the output, then the operands
    # The operands' numbers. The first `varying` have a summed axis; the rest factor out.
    # Of the former, the first `loaded` have no axis of the fan.
    Py_ssize_t* operands
    Py_ssize_t loaded
    Py_ssize_t varying
    Py_ssize_t count
    # An operand whose rows are worth fetching ahead, or 0.
    Py_ssize_t streamed
    Py_ssize_t row_stride
    # Whether two operands vary: one without kept axes, then one with contiguous lanes.
    bint weighted
    bint maximum


cdef inline inlined load_rows(
    const Plan* plan, const Tile* here, const Tile* there, double* terms
) noexcept nogil:
    """Sum the loaded operands into a padded row of kept lanes for each summed lane."""
    cdef Py_ssize_t i, array, row, pitch = padded(here.lanes)
    cdef const double* source
    cdef const Py_ssize_t* rows
    if pitch > here.lanes:
        for row in range(there.lanes):
            fill(terms + (row + 1) * pitch - 8, 8, 0)
    if plan.weighted:
        load_weighted_rows(plan, here, there, terms)
        return
    for i in range(plan.loaded):
        array = plan.operands[i]
        source = plan.data[array] + start(plan.kept, here, array) + start(plan.summed, there, array)
        rows = offsets(plan.summed, array)
        for row in range(there.lanes):
            move_lanes(terms + row * pitch, here.lanes, source + rows[row], plan.kept, array, i > 0)


cdef inline inlined load_weighted_rows(
    const Plan* plan, const Tile* here, const Tile* there, double* terms
) noexcept nogil:
    """A vector times a matrix, in one pass."""
    cdef Py_ssize_t row, lane, one = plan.operands[0], other = plan.operands[1]
    cdef const double* vector = locate(plan, one, here, NULL, 0) + start(plan.summed, there, one)
    cdef const double* matrix = locate(plan, other, here, NULL, 0)
    cdef const double* source
    cdef double weight
    matrix += start(plan.summed, there, other)
    for row in range(there.lanes):
        weight = vector[offsets(plan.summed, one)[row]]
        source = matrix + offsets(plan.summed, other)[row]
        for lane in range(here.lanes):
            terms[lane] = weight + source[lane]
        terms += padded(here.lanes)


cdef inline double* locate(
    const Plan* plan, Py_ssize_t array, const Tile* here, const Tile* fan, Py_ssize_t column
) noexcept nogil:
    """Where a kept tile begins, at one lane of a tile of the fan if there is one."""
    cdef double* first = plan.data[array] + start(plan.kept, here, array)
    if fan:
        first += start(plan.fan, fan, array) + offsets(plan.fan, array)[column]
    return first


cdef inline inlined finish(
    const Plan* plan, double* results, const Tile* here, const Tile* fan, Py_ssize_t column
) noexcept nogil:
    """Multiply by the operands that were factored out, and write the outputs."""
    cdef Py_ssize_t i, array
    cdef const double* source
    for i in range(plan.varying, plan.count):
        array = plan.operands[i]
        source = locate(plan, array, here, fan, column)
        move_lanes(results, here.lanes, source, plan.kept, array, True)
    store_lanes(results, here.lanes, locate(plan, 0, here, fan, column), plan.kept)
