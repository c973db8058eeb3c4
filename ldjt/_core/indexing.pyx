"""Reading and writing a table through an array of indices."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport free

from .nest cimport Layout, Nested, Tile, Walk, move_lanes, offsets, seek, start
from .runtime cimport BAD_INDEX, Run, allocate, data_of, share, stopped
from .vector cimport LANES, cloned, fill, vector_exp, vector_log

cnp.import_array()

cdef double[2] PRESENCE = [-INFINITY, 0]


cdef struct Plan:
    const Walk* walk
    double* out
    const double* table
    const int64_t* index
    Py_ssize_t length  # of the indexed axis
    Py_ssize_t stride


cdef class Indexed(Nested):
    """An op that walks over every axis but one, where an index stands in."""

    cdef Plan plan

    cdef int enter(self, out, table, index) except -1:
        self.arrays = (out, table, index)
        self.plan.out = <double*>data_of(out, cnp.NPY_FLOAT64, True)
        self.plan.table = <double*>data_of(table, cnp.NPY_FLOAT64, False)
        self.plan.index = <int64_t*>data_of(index, cnp.NPY_INT64, False)
        return 0

    cdef int plan_walk(self, Layout layout) except -1:
        self.plan.walk = &self.kept
        self.plan.length, self.plan.stride = layout.indexed_length, layout.indexed_stride
        return layout.plan(&self.kept, layout.everything(), LANES)


@cython.final
cdef class Gather(Indexed):
    """out = table, with its axis `label` at `index`. An index of −1 gives −inf."""

    def __cinit__(self, out, out_labels, table, table_labels, label, index, index_labels):
        cdef Layout layout = Layout(3)
        self.enter(out, table, index)
        layout.add(out, out_labels)
        layout.add(table, table_labels, int(label))
        layout.add(index, index_labels)
        if layout.everything() != layout.spans[0]:
            raise ValueError("the table or the index has a label that the output lacks")
        self.plan_walk(layout)

    cdef void execute(self, Run* run) noexcept nogil:
        if self.kept.tiles == 1:
            gather_tile(&self.plan, run, 0)
        else:
            share(run, gather_tile, &self.plan, self.kept.tiles, 0.6 * self.kept.width)


cdef void gather_tile(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    cdef Plan plan = (<Plan*>context)[0]
    cdef Tile here
    seek(plan.walk, number, &here)
    cdef double* out = plan.out + start(plan.walk, &here, 0)
    cdef const double* table = plan.table + start(plan.walk, &here, 1)
    cdef const int64_t* index = plan.index + start(plan.walk, &here, 2)
    cdef const Py_ssize_t* out_at = offsets(plan.walk, 0)
    cdef const Py_ssize_t* table_at = offsets(plan.walk, 1)
    cdef const Py_ssize_t* index_at = offsets(plan.walk, 2)
    cdef Py_ssize_t lane
    cdef int64_t position
    cdef double value
    for lane in range(here.lanes):
        position = index[index_at[lane]]
        if <uint64_t>position + 1 > <uint64_t>plan.length:
            run.failure[0] = BAD_INDEX
            return
        # No branch on −1, which comes as unpredictably as missing data.
        value = table[table_at[lane] + max(position, 0) * plan.stride] if plan.length else 0
        out[out_at[lane]] = value + PRESENCE[position >= 0]
    stopped(run, here.lanes)


@cython.final
cdef class Scatter(Indexed):
    """Gather's transpose: each entry of `out` is the log of the sum of all that lands there.

    With `maximum`, the largest replaces the sum. An index of −1 is dropped.
    """

    cdef Py_ssize_t size
    cdef bint maximum

    def __cinit__(
        self, out, out_labels, table, table_labels, label, index, index_labels, bint maximum=False
    ):
        cdef Layout layout = Layout(3)
        self.enter(out, table, index)
        layout.add(out, out_labels, int(label))
        layout.add(table, table_labels)
        layout.add(index, index_labels)
        if layout.spans[2] & ~(layout.spans[0] | layout.spans[1]):
            raise ValueError("the index has a label that the table lacks")
        self.size, self.maximum = layout.sizes[0], maximum
        self.plan_walk(layout)

    cdef void execute(self, Run* run) noexcept nogil:
        cdef double few[LANES]
        cdef double* totals = few
        fill(self.plan.out, self.size, -INFINITY)
        scatter(&self.plan, run, NULL)
        if self.maximum or stopped(run, self.size):
            return
        if self.size > LANES:
            totals = <double*>allocate(run, self.size, sizeof(double))
            if totals == NULL:
                return
        fill(totals, self.size, 0)
        scatter(&self.plan, run, totals)
        add_logs(self.plan.out, totals, self.size)
        if self.size > LANES:
            free(totals)


cdef cloned scatter(const Plan* plan, Run* run, double* totals) noexcept nogil:
    """Without `totals`, find each output's largest term; with them, sum the terms scaled by it."""
    cdef double terms[LANES]
    cdef Py_ssize_t targets[LANES]
    cdef const Py_ssize_t* out_at = offsets(plan.walk, 0)
    cdef const Py_ssize_t* index_at = offsets(plan.walk, 2)
    cdef const int64_t* index
    cdef Py_ssize_t number, lane, first, landed
    cdef int64_t position
    cdef Tile here
    for number in range(plan.walk.tiles):
        seek(plan.walk, number, &here)
        first = start(plan.walk, &here, 0)
        index = plan.index + start(plan.walk, &here, 2)
        move_lanes(terms, here.lanes, plan.table + start(plan.walk, &here, 1), plan.walk, 1, False)
        landed = 0
        for lane in range(here.lanes):
            position = index[index_at[lane]]
            if <uint64_t>position < <uint64_t>plan.length:
                targets[landed] = first + out_at[lane] + position * plan.stride
                terms[landed] = terms[lane]
                landed += 1
            elif position != -1:
                run.failure[0] = BAD_INDEX
        if totals == NULL:
            for lane in range(landed):
                if terms[lane] > plan.out[targets[lane]]:
                    plan.out[targets[lane]] = terms[lane]
        else:
            for lane in range(landed):
                terms[lane] -= plan.out[targets[lane]]
            for lane in range(landed):
                terms[lane] = vector_exp(terms[lane])
            for lane in range(landed):
                totals[targets[lane]] += terms[lane]
        if stopped(run, 2 * here.lanes):
            return


cdef cloned add_logs(double* out, const double* totals, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(count):
        out[i] += vector_log(totals[i])
