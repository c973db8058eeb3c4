"""Exponentiated products and quotients, which in logs need no exponential."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY

from .nest cimport (
    Axes, Layout, Nested, Tile, Walk, move_lanes, offsets, seek, start, store_lanes,
)
from .runtime cimport Run, Task, data_of, share, stopped
from .vector cimport LANES, LONG_ROW, cloned, fill, inlined, raised

cnp.import_array()


cdef struct Plan:
    const Walk* kept
    const Walk* summed
    double* out
    const double* first
    const double* second


cdef class Binary(Nested):
    """An op with two labelled operands."""

    cdef Plan plan

    cdef Layout enter(self, out, out_labels, first, first_labels, second, second_labels):
        cdef Layout layout = Layout(3)
        self.arrays = (out, first, second)
        self.plan = Plan(
            &self.kept,
            &self.summed,
            <double*>data_of(out, cnp.NPY_FLOAT64, True),
            <double*>data_of(first, cnp.NPY_FLOAT64, False),
            <double*>data_of(second, cnp.NPY_FLOAT64, False),
        )
        layout.add(out, out_labels)
        layout.add(first, first_labels)
        layout.add(second, second_labels)
        return layout


@cython.final
cdef class Power(Binary):
    """out = Σ exponents · table, over the labels that `out` lacks: the log of Π φ^h, 0⁰ = 1."""

    cdef Task task

    def __cinit__(self, out, out_labels, table, table_labels, exponents, exponent_labels):
        cdef Layout layout = self.enter(
            out, out_labels, table, table_labels, exponents, exponent_labels
        )
        cdef Axes kept = layout.spans[0], summed = layout.everything() & ~kept
        if layout.prefers_summed_lanes():
            self.task = power_along_lanes
            layout.plan(&self.kept, kept, 8)
            layout.plan(&self.summed, summed, LANES)
        else:
            self.task = power_across_rows
            layout.plan(&self.kept, kept, LANES)
            layout.plan(&self.summed, summed, 16)

    cdef void execute(self, Run* run) noexcept nogil:
        cdef double work = 0.4 * self.kept.width * self.summed.size
        if work < 8 and self.kept.tiles == self.summed.tiles == 1:
            power_few(&self.plan)
        else:
            share(run, self.task, &self.plan, self.kept.tiles, work)


cdef void power_few(const Plan* plan) noexcept nogil:
    cdef const double* table
    cdef const double* exponents
    cdef Py_ssize_t lane, row
    cdef double total
    for lane in range(plan.kept.width):
        table = plan.first + offsets(plan.kept, 1)[lane]
        exponents = plan.second + offsets(plan.kept, 2)[lane]
        total = 0
        for row in range(plan.summed.width):
            total += raised(
                table[offsets(plan.summed, 1)[row]], exponents[offsets(plan.summed, 2)[row]]
            )
        plan.out[offsets(plan.kept, 0)[lane]] = total


cdef cloned power_across_rows(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    cdef const Plan* plan = <Plan*>context
    cdef double total[LANES]
    cdef double lost[LANES]
    cdef double part[LANES]
    cdef double terms[LANES]
    cdef const double* table
    cdef const double* exponents
    cdef Tile here, there
    cdef Py_ssize_t block, row, lane
    seek(plan.kept, number, &here)
    fill(total, here.lanes, 0)
    fill(lost, here.lanes, 0)
    for block in range(plan.summed.tiles):
        seek(plan.summed, block, &there)
        table = plan.first + start(plan.kept, &here, 1) + start(plan.summed, &there, 1)
        exponents = plan.second + start(plan.kept, &here, 2) + start(plan.summed, &there, 2)
        fill(part, here.lanes, 0)
        for row in range(there.lanes):
            load_powers(
                terms, here.lanes, plan.kept,
                table + offsets(plan.summed, 1)[row], exponents + offsets(plan.summed, 2)[row],
            )
            for lane in range(here.lanes):
                part[lane] += terms[lane]
        for lane in range(here.lanes):
            add_exactly(&total[lane], &lost[lane], part[lane])
        if stopped(run, there.lanes * here.lanes):
            return
    store_sums(plan, &here, total, lost)


cdef cloned power_along_lanes(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    cdef const Plan* plan = <Plan*>context
    cdef double total[8]
    cdef double lost[8]
    cdef double terms[LANES]
    cdef const double* table
    cdef const double* exponents
    cdef Tile here, there
    cdef Py_ssize_t block, lane
    seek(plan.kept, number, &here)
    fill(total, 8, 0)
    fill(lost, 8, 0)
    for block in range(plan.summed.tiles):
        seek(plan.summed, block, &there)
        table = plan.first + start(plan.kept, &here, 1) + start(plan.summed, &there, 1)
        exponents = plan.second + start(plan.kept, &here, 2) + start(plan.summed, &there, 2)
        for lane in range(here.lanes):
            load_powers(
                terms, there.lanes, plan.summed,
                table + offsets(plan.kept, 1)[lane], exponents + offsets(plan.kept, 2)[lane],
            )
            sum_pairwise(terms, there.lanes)
            add_exactly(&total[lane], &lost[lane], terms[0])
        if stopped(run, there.lanes * here.lanes):
            return
    store_sums(plan, &here, total, lost)


cdef inline inlined load_powers(
    double* terms, Py_ssize_t count, const Walk* walk, const double* table, const double* exponents
) noexcept nogil:
    cdef double factors[LANES]
    cdef Py_ssize_t lane
    move_lanes(terms, count, table, walk, 1, False)
    move_lanes(factors, count, exponents, walk, 2, False)
    for lane in range(count):
        terms[lane] = raised(terms[lane], factors[lane])


cdef inline inlined sum_pairwise(double* terms, Py_ssize_t count) noexcept nogil:
    """Leave the sum in terms[0]."""
    cdef Py_ssize_t i, half
    while count > 1:
        half = count // 2
        count -= half
        for i in range(half):
            terms[i] += terms[count + i]


cdef inline inlined add_exactly(double* total, double* lost, double term) noexcept nogil:
    """Knuth's two-sum: `lost` gathers what rounding takes from `total`."""
    cdef double rounded = total[0] + term
    cdef double taken = rounded - total[0]
    lost[0] += (total[0] - (rounded - taken)) + (term - taken)
    total[0] = rounded


cdef inline inlined store_sums(
    const Plan* plan, const Tile* here, double* total, const double* lost
) noexcept nogil:
    cdef Py_ssize_t lane
    for lane in range(here.lanes):
        total[lane] = total[lane] + lost[lane] if total[lane] > -INFINITY else total[lane]
    store_lanes(total, here.lanes, plan.out + start(plan.kept, here, 0), plan.kept)


@cython.final
cdef class Divide(Binary):
    """out = a − b, broadcast; −inf where either is."""

    def __cinit__(self, out, out_labels, a, a_labels, b, b_labels):
        cdef Layout layout = self.enter(out, out_labels, a, a_labels, b, b_labels)
        if layout.everything() != layout.spans[0]:
            raise ValueError("an operand has a label that the output lacks")
        layout.plan(&self.kept, layout.spans[0], LONG_ROW)

    cdef void execute(self, Run* run) noexcept nogil:
        cdef const Walk* walk = &self.kept
        cdef Py_ssize_t lane
        if walk.size > 16:
            share(run, divide_tile, &self.plan, walk.tiles, 0.4 * walk.width)
            return
        for lane in range(walk.size):
            self.plan.out[offsets(walk, 0)[lane]] = quotient(
                self.plan.first[offsets(walk, 1)[lane]], self.plan.second[offsets(walk, 2)[lane]]
            )


cdef inline double quotient(double a, double b) noexcept nogil:
    return a - b if b > -INFINITY else b


cdef cloned divide_tile(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    cdef const Plan* plan = <Plan*>context
    cdef double a[LONG_ROW]
    cdef double b[LONG_ROW]
    cdef Tile here
    cdef Py_ssize_t lane
    seek(plan.kept, number, &here)
    move_lanes(a, here.lanes, plan.first + start(plan.kept, &here, 1), plan.kept, 1, False)
    move_lanes(b, here.lanes, plan.second + start(plan.kept, &here, 2), plan.kept, 2, False)
    for lane in range(here.lanes):
        a[lane] = quotient(a[lane], b[lane])
    store_lanes(a, here.lanes, plan.out + start(plan.kept, &here, 0), plan.kept)
    stopped(run, here.lanes)
