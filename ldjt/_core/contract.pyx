"""The fused product and sum."""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, exp, log

from .nest cimport (
    Axes, Layout, Nested, Tile, Walk, move_lanes, offsets, seek, start, store_lanes,
)
from .runtime cimport Run, Task, data_of, share, stopped
from .vector cimport (
    BLOCK, LANES, LONG_ROW, LogSum, add_rows, add_terms, cloned, empty_sum, fill, inlined, larger,
    largest, log_add, log_of, padded, raise_to_largest, vector_log,
)

cnp.import_array()

cdef enum:
    # With no more terms than this, vectors cost more to fill than they save.
    FEW_TERMS = 24


cdef struct Plan:
    const Walk* kept
    const Walk* summed
    double** data  # the output, then the operands
    # The operands' numbers. The first `varying` have a summed axis; the rest factor out.
    Py_ssize_t* operands
    Py_ssize_t varying
    Py_ssize_t count
    bint maximum


@cython.final
cdef class Contract(Nested):
    """out = log Σ exp(sum of the operands), over the labels that `out` lacks.

    With `maximum`, the largest term replaces the sum. The product is never formed.
    """

    cdef Plan plan
    cdef Task task
    cdef double tile_work

    def __cinit__(self, out, out_labels, operands, labels, bint maximum=False):
        cdef tuple arrays = (out, *operands)
        cdef Py_ssize_t i, count = len(arrays) - 1
        cdef Layout layout = Layout(count + 1)
        if len(labels) != count:
            raise ValueError(f"there are {count} operands, but labels for {len(labels)}")
        self.arrays = arrays
        self.plan = Plan(&self.kept, &self.summed, NULL, NULL, 0, count, maximum)
        self.plan.data = <double**>PyMem_Malloc((count + 1) * sizeof(double*))
        self.plan.operands = <Py_ssize_t*>PyMem_Malloc(count * sizeof(Py_ssize_t))
        if not (self.plan.data and self.plan.operands):
            raise MemoryError
        for i in range(count + 1):
            self.plan.data[i] = <double*>data_of(arrays[i], cnp.NPY_FLOAT64, i == 0)
            layout.add(arrays[i], labels[i - 1] if i else out_labels)
        self.choose_loops(layout)

    def __dealloc__(self):
        PyMem_Free(self.plan.data)
        PyMem_Free(self.plan.operands)

    cdef int choose_loops(self, Layout layout) except -1:
        cdef Axes kept = layout.spans[0], summed = layout.everything() & ~kept
        cdef Py_ssize_t array, last = self.plan.count
        for array in range(1, layout.arrays):
            if layout.spans[array] & summed:
                self.plan.operands[self.plan.varying] = array
                self.plan.varying += 1
            else:
                last -= 1
                self.plan.operands[last] = array

        if layout.prefers_summed_lanes():
            self.task = sum_along_lanes
            layout.plan(&self.kept, kept, 8)
            layout.plan(&self.summed, summed, LONG_ROW)
        else:
            self.task = sum_across_rows
            layout.plan(&self.kept, kept, LANES)
            layout.plan(&self.summed, summed, BLOCK // padded(self.kept.width))
        if 0 < <double>self.kept.size * self.summed.size <= FEW_TERMS:
            self.task = NULL
        self.tile_work = self.kept.width * (
            0.2 * self.plan.count + self.summed.size * (0.3 + 0.2 * self.plan.varying)
        )
        return 0

    cdef void execute(self, Run* run) noexcept nogil:
        if self.task == NULL:
            sum_few(&self.plan)
        else:
            share(run, self.task, &self.plan, self.kept.tiles, self.tile_work)


cdef void sum_few(const Plan* plan) noexcept nogil:
    """Both walks are a single short tile."""
    cdef double terms[FEW_TERMS]
    cdef Py_ssize_t lane, row, i, array, best, rows = plan.summed.width
    cdef const double* source
    cdef double term, top, total
    for lane in range(plan.kept.width):
        top, best = 0, 0
        if plan.varying:
            top = -INFINITY
            for row in range(rows):
                term = 0
                for i in range(plan.varying):
                    array = plan.operands[i]
                    source = plan.data[array] + offsets(plan.kept, array)[lane]
                    term += source[offsets(plan.summed, array)[row]]
                terms[row] = term
                best = row if term > top else best
                top = larger(term, top)
            if top > -INFINITY and not plan.maximum:
                terms[best] = terms[0]
                total = 1
                for row in range(1, rows):
                    total += exp(terms[row] - top)
                top += log(total)
        for i in range(plan.varying, plan.count):
            array = plan.operands[i]
            top += plan.data[array][offsets(plan.kept, array)[lane]]
        plan.data[0][offsets(plan.kept, 0)[lane]] = top


cdef cloned sum_across_rows(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    """Compute a tile of outputs side by side, from rows that hold one term for each."""
    cdef const Plan* plan = <Plan*>context
    cdef double terms[BLOCK]
    cdef double top[LANES]
    cdef double total[LANES]
    cdef Tile here, there
    cdef Py_ssize_t block, lane, pitch
    seek(plan.kept, number, &here)
    pitch = padded(here.lanes)
    fill(top, pitch, -INFINITY if plan.varying else 0)
    fill(total, pitch, 0)
    for block in range(plan.summed.tiles if plan.varying else 0):
        seek(plan.summed, block, &there)
        load_rows(plan, &here, &there, terms)
        if plan.maximum:
            raise_to_largest(top, terms, there.lanes, pitch)
        elif plan.summed.size == 2:
            for lane in range(pitch):
                top[lane] = log_add(terms[lane], terms[pitch + lane])
        else:
            add_rows(top, total, terms, there.lanes, pitch, block == 0)
        if stopped(run, there.lanes * pitch * plan.varying):
            return
    if plan.summed.size > 2 and not plan.maximum:
        for lane in range(pitch):
            top[lane] += vector_log(total[lane])
    finish(plan, &here, top)


cdef inline inlined load_rows(
    const Plan* plan, const Tile* here, const Tile* there, double* terms
) noexcept nogil:
    cdef Py_ssize_t i, array, row, pitch = padded(here.lanes)
    cdef const double* source
    cdef const Py_ssize_t* rows
    if pitch > here.lanes:
        for row in range(there.lanes):
            fill(terms + (row + 1) * pitch - 8, 8, 0)
    for i in range(plan.varying):
        array = plan.operands[i]
        source = plan.data[array] + start(plan.kept, here, array) + start(plan.summed, there, array)
        rows = offsets(plan.summed, array)
        for row in range(there.lanes):
            move_lanes(terms + row * pitch, here.lanes, source + rows[row], plan.kept, array, i > 0)


cdef cloned sum_along_lanes(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    """Compute a few outputs, each from vectors of its own terms."""
    cdef const Plan* plan = <Plan*>context
    cdef double terms[LONG_ROW]
    cdef double results[8]
    cdef LogSum sums[8]
    cdef Tile here, there
    cdef Py_ssize_t block, lane, i, array
    cdef const double* source
    seek(plan.kept, number, &here)
    for lane in range(here.lanes):
        sums[lane] = empty_sum()
    for block in range(plan.summed.tiles):
        seek(plan.summed, block, &there)
        for lane in range(here.lanes):
            fill(terms + padded(there.lanes) - 8, 8, -INFINITY)
            for i in range(plan.varying):
                array = plan.operands[i]
                source = plan.data[array] + start(plan.summed, &there, array)
                source += start(plan.kept, &here, array) + offsets(plan.kept, array)[lane]
                move_lanes(terms, there.lanes, source, plan.summed, array, i > 0)
            if plan.maximum:
                sums[lane].top = larger(sums[lane].top, largest(terms, padded(there.lanes)))
            else:
                add_terms(&sums[lane], terms, padded(there.lanes))
        if stopped(run, there.lanes * here.lanes * plan.varying):
            return
    for lane in range(here.lanes):
        results[lane] = log_of(sums[lane])
    finish(plan, &here, results)


cdef inline inlined finish(const Plan* plan, const Tile* here, double* results) noexcept nogil:
    """Multiply by the operands that were factored out, and write the outputs."""
    cdef Py_ssize_t i, array
    cdef const double* source
    for i in range(plan.varying, plan.count):
        array = plan.operands[i]
        source = plan.data[array] + start(plan.kept, here, array)
        move_lanes(results, here.lanes, source, plan.kept, array, True)
    store_lanes(results, here.lanes, plan.data[0] + start(plan.kept, here, 0), plan.kept)
