"""Substitution for any matrix, by multiplying with one of its rows at a time.

A histogram's position does not depend on its first count. So the table of one degree is a prefix
of the next, one list of neighbours serves all degrees, and a product can be formed in place.
"""

from libc.math cimport INFINITY
from libc.stdint cimport INT32_MAX, int32_t
from libc.stdlib cimport free
from libc.string cimport memcpy

from .counting cimport count_histograms, first_histogram, next_histogram, rank_in
from .runtime cimport NO_MEMORY, allocate, share, stopped
from .vector cimport (
    BLOCK, LANES, add_rows, cloned, fill, padded, raise_to_largest, raised, vector_log,
)

cdef enum:
    # The most inner polynomials that are evaluated side by side.
    ROUND = 8


cdef struct Ring:
    # Homogeneous polynomials over the target's values. Each table has −inf at position −1.
    const Space* space
    bint maximum
    Py_ssize_t* sizes  # [degree]
    int32_t* neighbours  # [value − 1, position]: the position with one fewer there, or −1
    const double* base  # the row whose powers are written in closed form
    double* tails  # [position]: that form's factor for all values but the first

cdef struct Round:
    const Ring* ring
    const double* weights[ROUND]
    const double* rows
    Py_ssize_t r
    Py_ssize_t first_degree
    double* tables
    bint nonzero[ROUND]


cdef double horner_work(const Space* source, const Space* target) noexcept nogil:
    """Roughly the nanoseconds of `substitute_by_horner`."""
    cdef double entries = count_histograms(source.n, source.r + target.r - 1)
    if entries < 0:
        return INFINITY
    return 0.6 * (target.r + 2) * entries + 50.0 * source.size + 3.0 * target.r * target.size


cdef bint open_ring(
    Run* run, Ring* ring, const Space* space, const double* base, bint maximum
) noexcept nogil:
    cdef Py_ssize_t degree, position, value, s = space.r
    cdef int64_t* h = <int64_t*>allocate(run, s, sizeof(int64_t))
    ring[0] = Ring(space, maximum, NULL, NULL, base, NULL)
    if space.size > INT32_MAX:
        run.failure[0] = NO_MEMORY
    else:
        ring.sizes = <Py_ssize_t*>allocate(run, space.n + 1, sizeof(Py_ssize_t))
        ring.neighbours = <int32_t*>allocate(run, (s - 1) * space.size, sizeof(int32_t))
        ring.tails = <double*>allocate(run, space.size, sizeof(double))
    if not stopped(run, 0):
        for degree in range(space.n + 1):
            ring.sizes[degree] = count_histograms(degree, s)
        first_histogram(h, space.n, s)
        for position in range(space.size):
            ring.tails[position] = 0
            for value in range(1, s):
                ring.tails[position] += divided_power(ring, value, h[value])
                ring.neighbours[(value - 1) * space.size + position] = neighbour(space, h, value)
            next_histogram(h, s)
            if stopped(run, 3 * s):
                break
    free(h)
    return not stopped(run, 0)


cdef void close_ring(Ring* ring) noexcept nogil:
    free(ring.sizes)
    free(ring.neighbours)
    free(ring.tails)


cdef inline int32_t neighbour(const Space* space, int64_t* h, Py_ssize_t value) noexcept nogil:
    cdef int32_t position = -1
    if h[value]:
        h[value] -= 1
        position = <int32_t>rank_in(space, h)
        h[value] += 1
    return position


cdef inline double divided_power(const Ring* ring, Py_ssize_t value, int64_t count) noexcept nogil:
    return raised(ring.base[value], count) - (0 if ring.maximum else ring.space.factorials[count])


cdef double* new_tables(Run* run, const Ring* ring, Py_ssize_t count) noexcept nogil:
    """Tables that lie `size + 1` apart, for `free_tables` to release."""
    cdef Py_ssize_t i, pitch = ring.space.size + 1
    cdef double* memory = <double*>allocate(run, count, pitch * sizeof(double))
    if memory == NULL:
        return NULL
    for i in range(count):
        memory[i * pitch] = -INFINITY
    return memory + 1


cdef void free_tables(double* tables) noexcept nogil:
    if tables:
        free(tables - 1)


cdef cloned write_power(
    const Ring* ring, double* table, Py_ssize_t degree, double weight
) noexcept nogil:
    """table = weight · (the base row)^degree."""
    cdef Py_ssize_t tail, position, first = 0
    cdef double head
    if not ring.maximum:
        weight += ring.space.factorials[degree]
    for tail in range(degree + 1):
        head = weight + divided_power(ring, 0, degree - tail)
        for position in range(first, ring.sizes[tail]):
            table[position] = head + ring.tails[position]
        first = ring.sizes[tail]


cdef cloned multiply(
    const Ring* ring, Run* run, double* table, Py_ssize_t degree, const double* row,
    const double* addend,
) noexcept nogil:
    """table = table · row + addend, which is of `degree`. The addend may be NULL."""
    cdef double terms[BLOCK]
    cdef double top[LANES]
    cdef double total[LANES]
    cdef double* term
    cdef const double* source
    cdef const int32_t* at
    cdef Py_ssize_t first, lanes, pitch, lane, value, rows, s = ring.space.r
    cdef Py_ssize_t end = ring.sizes[degree]
    cdef double factor
    cdef bint fresh
    fill(table + ring.sizes[degree - 1], end - ring.sizes[degree - 1], -INFINITY)
    # From the end, because an entry needs only itself and earlier ones.
    while end and not stopped(run, LANES * s):
        lanes = min(<Py_ssize_t>LANES, end)
        first, pitch, rows, fresh = end - lanes, padded(lanes), 0, True
        fill(top, pitch, -INFINITY)
        fill(total, pitch, 0)
        for value in range(s + 1):
            factor = row[value] if value < s else 0 if addend else -INFINITY
            if factor > -INFINITY:
                term = terms + rows * pitch
                rows += 1
                fill(term + pitch - 8, 8, 0)
                if 0 < value < s:
                    at = ring.neighbours + (value - 1) * ring.space.size + first
                    for lane in range(lanes):
                        term[lane] = table[at[lane]] + factor
                else:
                    source = (addend if value else <const double*>table) + first
                    for lane in range(lanes):
                        term[lane] = source[lane] + factor
            if value == s or rows == BLOCK // LANES:
                if ring.maximum:
                    raise_to_largest(top, terms, rows, pitch)
                else:
                    add_rows(top, total, terms, rows, pitch, fresh, NULL, 0)
                rows, fresh = 0, False
        if not ring.maximum:
            for lane in range(pitch):
                top[lane] += vector_log(total[lane])
        memcpy(table + first, top, lanes * sizeof(double))
        end = first


cdef bint evaluate(
    const Ring* ring, Run* run, double* table, const double* weights, Py_ssize_t degree,
    const double* rows, Py_ssize_t r,
) noexcept nogil:
    """Substitute the last r rows in a polynomial. False means zero, with `table` unwritten.

    The r − 1 tables after `table` are working space.
    """
    cdef double* inner = table + ring.space.size + 1
    cdef Py_ssize_t rest
    cdef bint nonzero = False, adds
    if r == 1 or degree == 0:
        if weights[0] > -INFINITY:
            write_power(ring, table, degree, weights[0])
        return weights[0] > -INFINITY
    for rest in range(degree + 1):
        adds = evaluate(ring, run, inner, weights, rest, rows + ring.space.r, r - 1)
        nonzero = fold(ring, run, table, nonzero, rest, rows, inner if adds else NULL)
        weights += count_histograms(rest, r - 1)
        if stopped(run, 10):
            return False
    return nonzero


cdef bint fold(
    const Ring* ring, Run* run, double* table, bint nonzero, Py_ssize_t degree, const double* row,
    const double* addend,
) noexcept nogil:
    """One step of Horner's rule, on polynomials that may be zero."""
    if nonzero:
        multiply(ring, run, table, degree, row, addend)
    elif addend:
        memcpy(table, addend, ring.sizes[degree] * sizeof(double))
    return nonzero or addend != NULL


cdef void evaluate_inner(void* context, Run* run, Py_ssize_t i) noexcept nogil:
    cdef Round* job = <Round*>context
    cdef double* table = job.tables + i * job.r * (job.ring.space.size + 1)
    job.nonzero[i] = evaluate(
        job.ring, run, table, job.weights[i], job.first_degree + i, job.rows, job.r
    )


cdef bint evaluate_in_rounds(
    const Ring* ring, Run* run, double* table, const Space* source, const double* weights,
    const double* matrix, Py_ssize_t together,
) noexcept nogil:
    """As `evaluate`, with the outermost rule's inner polynomials shared among threads."""
    cdef Py_ssize_t i, count, pitch = ring.space.size + 1
    cdef double work = horner_work(source, ring.space) / source.n
    cdef bint nonzero = False
    cdef Round job
    job.ring, job.rows, job.r = ring, matrix + ring.space.r, source.r - 1
    job.tables, job.first_degree = table + pitch, 0
    while job.first_degree <= source.n:
        count = min(together, source.n + 1 - job.first_degree)
        for i in range(count):
            job.weights[i] = weights
            weights += count_histograms(job.first_degree + i, job.r)
        share(run, evaluate_inner, &job, count, work)
        if stopped(run, 0):
            return False
        for i in range(count):
            nonzero = fold(
                ring, run, table, nonzero, job.first_degree + i, matrix,
                job.tables + i * job.r * pitch if job.nonzero[i] else NULL,
            )
        job.first_degree += count
    return nonzero


cdef void substitute_by_horner(
    Run* run, const Space* target, double* out, const Space* source, const double* weights,
    const double* matrix,
) noexcept nogil:
    cdef Py_ssize_t r = source.r
    # Each inner polynomial in flight needs r − 1 tables.
    cdef Py_ssize_t together = max(1, min(<Py_ssize_t>ROUND, (1 << 22) // (r * target.size)))
    cdef bint in_rounds = r > 2 and together > 1 and horner_work(source, target) > 1e6
    cdef double* tables = NULL
    cdef Ring ring
    if open_ring(run, &ring, target, matrix + (r - 1) * target.r, False):
        tables = new_tables(run, &ring, 1 + (r - 1) * (together if in_rounds else 1))
    if tables and (
        evaluate_in_rounds(&ring, run, tables, source, weights, matrix, together)
        if in_rounds
        else evaluate(&ring, run, tables, weights, source.n, matrix, r)
    ):
        memcpy(out, tables, target.size * sizeof(double))
    else:
        fill(out, target.size, -INFINITY)
    free_tables(tables)
    close_ring(&ring)


cdef void expand_one_by_one(
    Run* run, const Space* target, double* out, const int64_t* counts, Py_ssize_t r,
    const double* matrix, bint maximum,
) noexcept nogil:
    """Start from the largest group in closed form, and multiply by each other individual."""
    cdef Py_ssize_t i, degree, end, base = 0
    cdef double* table = NULL
    cdef Ring ring
    for i in range(r):
        if counts[i] > counts[base]:
            base = i
    if open_ring(run, &ring, target, matrix + base * target.r, maximum):
        table = new_tables(run, &ring, 1)
    if table:
        degree = counts[base]
        write_power(&ring, table, degree, 0)
        for i in range(r):
            end = degree if i == base else degree + counts[i]
            while degree < end and not stopped(run, 0):
                degree += 1
                multiply(&ring, run, table, degree, matrix + i * target.r, NULL)
        memcpy(out, table, target.size * sizeof(double))
    free_tables(table)
    close_ring(&ring)
