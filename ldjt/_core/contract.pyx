"""The fused product and sum."""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport INFINITY, exp, log

from .nest cimport Axes, Layout, Nested, Tile, Walk, move_lanes, offsets, seek, start
from .reduction cimport Plan, finish, load_rows
from .runtime cimport Run, Task, data_of, share, stopped
from .scaled cimport MOST_SCALED_TERMS, SCALED_BLOCK, multiply_scaled
from .vector cimport (
    BLOCK, LANES, LogSum, add_pairs, add_rows, add_terms, cloned, empty_sum, fill, larger, largest,
    log_of, padded, raise_to_largest, vector_log,
)

cnp.import_array()

cdef enum:
    # With no more terms than this, vectors cost more to fill than they save.
    FEW_TERMS = 16
    CACHED_ENTRIES = 1 << 16


@cython.final
cdef class Contract(Nested):
    """out = log Σ exp(sum of the operands), over the labels that `out` lacks.

    With `maximum`, the largest term replaces the sum. The product is never formed.
    """

    cdef Plan plan
    cdef Walk fan
    cdef Task task
    cdef double tile_work

    def __cinit__(self, out, out_labels, operands, labels, bint maximum=False):
        cdef tuple arrays = (out, *operands)
        cdef Py_ssize_t i, count = len(arrays) - 1
        cdef Layout layout = Layout(count + 1)
        if len(labels) != count:
            raise ValueError(f"there are {count} operands, but labels for {len(labels)}")
        self.arrays = arrays
        self.plan.kept, self.plan.summed, self.plan.fan = &self.kept, &self.summed, &self.fan
        self.plan.count, self.plan.maximum = count, maximum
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
        PyMem_Free(self.fan.lengths)

    cdef int choose_loops(self, Layout layout) except -1:
        cdef Axes kept = layout.spans[0], summed = layout.everything() & ~kept
        cdef Py_ssize_t i
        for i in range(self.plan.count):
            self.plan.operands[i] = i + 1
        self.plan.varying = self.bring_forward(layout, self.plan.count, summed, True)
        if self.choose_scaled_loops(layout, kept, summed):
            return 0
        self.plan.loaded = self.plan.varying
        if layout.prefers_summed_lanes():
            self.task = sum_along_lanes
            layout.plan(&self.kept, kept, 8)
            layout.plan(&self.summed, summed, 2 * BLOCK)
        else:
            self.task = sum_across_rows
            layout.plan(&self.kept, kept, LANES)
            layout.plan(&self.summed, summed, BLOCK // padded(self.kept.width))
            self.find_streamed(layout)
            self.plan.weighted = self.plan.varying == 2 and self.has_weighted_rows(layout, kept)
        if self.kept.tiles == 1 and 0 < <double>self.kept.size * self.summed.size <= FEW_TERMS:
            self.task = NULL
        self.tile_work = self.kept.width * (
            0.3 * (1 + self.plan.count) + self.summed.size * (0.5 + 0.2 * self.plan.varying)
        )
        return 0

    cdef bint choose_scaled_loops(self, Layout layout, Axes kept, Axes summed) except -1:
        """Plan a matrix product, if this is one and has rows enough to fill vectors."""
        cdef Py_ssize_t i, terms = layout.size(summed), main = 0
        if self.plan.maximum or not 2 <= terms <= MOST_SCALED_TERMS:
            return False
        for i in range(self.plan.varying):
            if not main or layout.sizes[self.plan.operands[i]] > layout.sizes[main]:
                main = self.plan.operands[i]
        cdef Axes fan = kept & ~layout.spans[main], lanes = kept & ~fan
        self.plan.loaded = self.bring_forward(layout, self.plan.varying, fan, False)
        for i in range(self.plan.loaded, self.plan.varying):
            lanes &= ~layout.spans[self.plan.operands[i]]
        if not fan or layout.size(lanes) < (16 if terms >= 16 else 64):
            return False
        self.task = multiply_scaled
        cdef Py_ssize_t widest = min(<Py_ssize_t>LANES, SCALED_BLOCK // terms & ~7)
        layout.plan(&self.kept, kept & ~fan, widest, kept & ~lanes)
        layout.plan(&self.summed, summed, terms)
        layout.plan(&self.fan, fan, 16)
        self.tile_work = self.kept.width * (terms + self.fan.size * (1.5 + 0.1 * terms))
        return True

    cdef bint has_weighted_rows(self, Layout layout, Axes kept) noexcept:
        if self.kept.width < 8 or self.bring_forward(layout, 2, kept, False) != 1:
            return False
        cdef Py_ssize_t matrix = self.plan.operands[1]
        return self.kept.runs[matrix] == self.kept.width and offsets(&self.kept, matrix)[1] == 1

    cdef void find_streamed(self, Layout layout) noexcept:
        """Look for a matrix too large for the cache, whose rows the processor cannot foresee."""
        cdef Py_ssize_t array
        if self.summed.outer_axes != 1 or self.summed.width < 2:
            return
        for array in range(1, layout.arrays):
            if layout.sizes[array] > CACHED_ENTRIES and self.kept.runs[array] == self.kept.width:
                self.plan.streamed, self.plan.row_stride = array, offsets(&self.summed, array)[1]

    cdef Py_ssize_t bring_forward(
        self, Layout layout, Py_ssize_t count, Axes axes, bint having
    ) noexcept:
        """Of the first `count` operands, put first those with (or without) one of `axes`."""
        cdef Py_ssize_t* operands = self.plan.operands
        cdef Py_ssize_t i, found = 0
        for i in range(count):
            if (layout.spans[operands[i]] & axes != 0) == having:
                operands[found], operands[i] = operands[i], operands[found]
                found += 1
        return found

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
    cdef const double* upcoming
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
            add_pairs(top, terms, terms + pitch, pitch)
        else:
            upcoming = NULL
            if plan.streamed and block + 1 < plan.summed.tiles:
                upcoming = plan.data[plan.streamed] + start(plan.kept, &here, plan.streamed)
                upcoming += (block + 1) * plan.summed.width * plan.row_stride
            add_rows(top, total, terms, there.lanes, pitch, block == 0, upcoming, plan.row_stride)
        if stopped(run, there.lanes * pitch * plan.varying):
            return
    if plan.summed.size > 2 and not plan.maximum:
        for lane in range(pitch):
            top[lane] += vector_log(total[lane])
    finish(plan, top, &here, NULL, 0)


cdef cloned sum_along_lanes(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    """Compute a few outputs, each from vectors of its own terms."""
    cdef const Plan* plan = <Plan*>context
    cdef double terms[2 * BLOCK]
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
    finish(plan, results, &here, NULL, 0)
