"""The three simple substitutions in a table over histograms: a move, a scaling, a relabelling."""

from libc.math cimport INFINITY
from libc.stdint cimport int64_t
from libc.stdlib cimport free

from .convolution cimport Sequence, convolution_work, convolve
from .counting cimport count_histograms, first_histogram, next_histogram, rank_in
from .factoring cimport MOST_VALUES
from .runtime cimport allocate, share, stopped
from .vector cimport LogSum, add_term, cloned, fill, log_of, raised

cdef enum:
    MOST_SHARES = 32
    # Neighbouring lines have cache lines in common, so they go to the same thread.
    LINES_TOGETHER = 16


cdef struct Thinning:
    const Space* space
    double* table
    Move move
    double* kernel
    Py_ssize_t shares


cdef double thinning_work(const Space* space) noexcept nogil:
    """Roughly the nanoseconds of one move."""
    if space.r < 2:
        return 0
    cdef Py_ssize_t lines = count_histograms(space.n, space.r - 1)
    return lines * convolution_work(space.size // lines) + 2.0 * (space.r - 2) * space.size


cdef void thin(Run* run, const Space* space, double* table, Move move) noexcept nogil:
    """Apply a move in place, to each line of histograms that differ in its two values alone."""
    cdef Py_ssize_t lines = count_histograms(space.n, space.r - 1)
    cdef Thinning job
    job.space, job.table, job.move, job.shares = space, table, move, 1
    job.kernel = <double*>allocate(run, space.n + 1, sizeof(double))
    if job.kernel == NULL:
        return
    list_kernel(job.kernel, space, move.move)
    if thinning_work(space) > 300_000:
        job.shares = min(1 + lines // LINES_TOGETHER, <Py_ssize_t>MOST_SHARES)
    share(run, thin_lines, &job, job.shares, thinning_work(space) / job.shares)
    free(job.kernel)


cdef cloned list_kernel(double* kernel, const Space* space, double move) noexcept nogil:
    cdef Py_ssize_t m
    for m in range(space.n + 1):
        kernel[m] = m * move - space.factorials[m]


cdef void thin_lines(void* context, Run* run, Py_ssize_t number) noexcept nogil:
    cdef const Thinning* job = <Thinning*>context
    cdef const Space* space = job.space
    cdef Py_ssize_t source = job.move.source, target = job.move.target
    cdef int64_t merged[MOST_VALUES]
    cdef int64_t h[MOST_VALUES]
    cdef Py_ssize_t value, total, line = 0
    cdef bint adjacent = min(source, target) == space.r - 2
    cdef double* spare = <double*>allocate(run, (2 if adjacent else 3) * (space.n + 1), 8)
    if spare == NULL:
        return
    first_histogram(merged, space.n, space.r - 1)
    while True:
        if line // LINES_TOGETHER % job.shares == number:
            for value in range(space.r):
                h[value] = 0 if value == target else merged[value - (value > target)]
            total = h[source]
            if adjacent:
                thin_line(job, run, job.table + rank_in(space, h), target - source, total, spare)
            else:
                thin_scattered_line(job, run, h, spare)
            if stopped(run, 10 * total):
                break
        line += 1
        if not next_histogram(merged, space.r - 1):
            break
    free(spare)


cdef void thin_scattered_line(
    const Thinning* job, Run* run, int64_t* h, double* spare
) noexcept nogil:
    cdef Py_ssize_t k, source = job.move.source, target = job.move.target, total = h[source]
    cdef double* line = spare + 2 * (job.space.n + 1)
    for k in range(total + 1):
        h[source], h[target] = total - k, k
        line[k] = job.table[rank_in(job.space, h)]
    thin_line(job, run, line, 1, total, spare)
    for k in range(total + 1):
        h[source], h[target] = total - k, k
        job.table[rank_in(job.space, h)] = line[k]


cdef cloned thin_line(
    const Thinning* job, Run* run, double* line, Py_ssize_t step, Py_ssize_t total, double* spare
) noexcept nogil:
    """line[k · step] has k of the `total` at the target.

    Moving m of the other total − k has weight (total − k)! / (m! (total − k − m)!): a convolution,
    between a product and a quotient by factorials.
    """
    cdef const double* factorials = job.space.factorials
    cdef double keep = job.move.keep, stay = job.move.stay
    cdef Py_ssize_t k, first = 0, last = total
    while first <= total and line[first * step] == -INFINITY:
        first += 1
    if first > total:
        return
    while line[last * step] == -INFINITY:
        last -= 1
    cdef Sequence before = Sequence(spare, last + 1 - first)
    cdef Sequence after = Sequence(spare + total + 1, total + 1 - first)
    for k in range(first, last + 1):
        before.logs[k - first] = line[k * step] + (factorials[total - k] + k * stay)
    convolve(run, after, before, Sequence(job.kernel, after.size))
    for k in range(first, total + 1):
        line[k * step] = after.logs[k - first] + ((total - k) * keep - factorials[total - k])


cdef void rescale(
    const Space* space, double* out, const double* table, const double* scales
) noexcept nogil:
    """Multiply each entry by Π scalesʰ. There are at most MOST_VALUES scales, all finite."""
    cdef int64_t merged[MOST_VALUES]
    cdef Py_ssize_t value, total, r = space.r
    cdef double common
    if r == 1:
        out[0] = table[0] + space.n * scales[0]
        return
    first_histogram(merged, space.n, r - 1)
    while True:
        common, total = 0, merged[r - 2]
        for value in range(r - 2):
            common += merged[value] * scales[value]
        rescale_line(out, table, total, common, scales[r - 2], scales[r - 1])
        out += total + 1
        table += total + 1
        if not next_histogram(merged, r - 1):
            return


cdef cloned rescale_line(
    double* out, const double* line, Py_ssize_t total, double common, double first, double second
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(total + 1):
        out[k] = line[k] + (common + (total - k) * first + k * second)


cdef void relabel(
    Run* run, const Space* target, double* out, const Space* source, const double* table,
    const double* matrix,
) noexcept nogil:
    """Substitute a matrix that has at most one entry above zero in each row."""
    cdef Py_ssize_t i, j, r = source.r, s = target.r
    cdef int64_t* columns = <int64_t*>allocate(run, 2 * r + s, sizeof(int64_t))
    cdef double* totals = <double*>allocate(run, target.size, sizeof(double))
    if columns and totals:
        for i in range(r):
            columns[i] = 0
            for j in range(s):
                if matrix[i * s + j] > -INFINITY:
                    columns[i] = j
        sum_by_columns(run, target, out, totals, source, table, matrix, columns)
    free(columns)
    free(totals)


cdef void sum_by_columns(
    Run* run, const Space* target, double* out, double* totals, const Space* source,
    const double* table, const double* matrix, int64_t* columns,
) noexcept nogil:
    cdef Py_ssize_t entry, i, position, r = source.r, s = target.r
    cdef int64_t* h = columns + r
    cdef int64_t* image = h + r
    cdef double scale
    cdef LogSum running
    fill(out, target.size, -INFINITY)
    fill(totals, target.size, 0)
    first_histogram(h, source.n, r)
    for entry in range(source.size):
        if table[entry] > -INFINITY:
            first_histogram(image, 0, s)
            scale = 0
            for i in range(r):
                image[columns[i]] += h[i]
                scale += raised(matrix[i * s + columns[i]], h[i])
            position = rank_in(target, image)
            running = LogSum(out[position], totals[position])
            add_term(&running, table[entry] + scale)
            out[position], totals[position] = running.top, running.total
        next_histogram(h, r)
        if stopped(run, 5 + r):
            return
    for entry in range(target.size):
        out[entry] = log_of(LogSum(out[entry], totals[entry]))
