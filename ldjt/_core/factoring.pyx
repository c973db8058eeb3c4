"""Write a non-negative matrix as a product of moves between two values, where that can be done.

Taking as much as possible of one row from another makes a new zero and nothing negative. That is
repeated, on rows and then on columns, in the hope of leaving at most one entry in each row. It
always succeeds with two rows or two columns, and so with blocks of that kind. Though it subtracts,
the factors are non-negative, so their product is the matrix to a few roundings in every entry.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, expm1, fabs, log
from libc.stdint cimport uint32_t

from .vector cimport fill, larger

cdef enum:
    UNFIT = 2 * MOST_VALUES + 1


cdef struct Lines:
    # The rows of a matrix, or its columns.
    double* entries
    Py_ssize_t count
    Py_ssize_t length
    Py_ssize_t between
    Py_ssize_t within


cdef bint only_relabels(const double* matrix, Py_ssize_t r, Py_ssize_t s) noexcept nogil:
    """Whether no row has two entries above zero."""
    cdef Py_ssize_t i, j, found
    for i in range(r):
        found = 0
        for j in range(s):
            found += matrix[i * s + j] > -INFINITY
        if found > 1:
            return False
    return True


cdef bint factor(
    Factors* factors, const double* matrix, Py_ssize_t r, Py_ssize_t s, bint use_left
) noexcept nogil:
    """Try for a middle factor that only relabels."""
    cdef double* middle = factors.middle
    cdef Py_ssize_t i
    cdef Move move
    if max(r, s) > MOST_VALUES:
        return False
    for i in range(r * s):
        middle[i] = matrix[i]
    factors.left.count = factors.right.count = 0
    fill(factors.left.scales, r, 0)
    fill(factors.right.scales, s, 0)
    if use_left:
        peel(&factors.left, Lines(middle, r, s, s, 1), 2)
    if not only_relabels(middle, r, s):
        peel(&factors.right, Lines(middle, s, r, 1, s), 1)
        for i in range(factors.right.count):
            move = factors.right.moves[i]
            factors.right.moves[i] = Move(move.target, move.source, 0, move.move, move.keep)
    return only_relabels(middle, r, s)


cdef void peel(Side* side, Lines lines, int fewest) noexcept nogil:
    """Take lines from one another, leaving alone those with fewer than `fewest` entries."""
    cdef Py_ssize_t i
    cdef Move move
    for i in range(lines.count):
        side.scales[i] = normalise(lines, i)
    move.target = -1
    while choose_move(lines, fewest, &move):
        subtract(lines, move)
        move.keep = normalise(lines, move.source)
        side.moves[side.count] = move
        side.count += 1


cdef inline double* entry(Lines lines, Py_ssize_t line, Py_ssize_t k) noexcept nogil:
    return lines.entries + line * lines.between + k * lines.within


cdef double normalise(Lines lines, Py_ssize_t line) noexcept nogil:
    """Scale a line to a largest entry of 1, lest a later factor have to cancel a large log."""
    cdef double top = -INFINITY
    cdef Py_ssize_t k
    for k in range(lines.length):
        top = larger(top, entry(lines, line, k)[0])
    if top == -INFINITY:
        return 0
    for k in range(lines.length):
        entry(lines, line, k)[0] -= top
    return top


cdef bint choose_move(Lines lines, int fewest, Move* move) noexcept nogil:
    """Replace the last move with one from a line to another that it covers.

    As in Gaussian elimination, one pivot serves as long as it can, and sparse pivots come first.
    """
    cdef uint32_t supports[MOST_VALUES]
    cdef int sizes[MOST_VALUES]
    cdef Py_ssize_t i, j, k, pivot = move.target
    cdef int priority, best = UNFIT
    cdef double ratio
    for i in range(lines.count):
        supports[i] = sizes[i] = 0
        for k in range(lines.length):
            if entry(lines, i, k)[0] > -INFINITY:
                supports[i] |= <uint32_t>1 << k
                sizes[i] += 1
    for j in range(lines.count):
        priority = 2 * sizes[j] - (j == pivot)
        for i in range(lines.count if 0 < priority <= best else 0):
            if i != j and sizes[i] >= fewest and not supports[j] & ~supports[i]:
                ratio = least_ratio(lines, i, j)
                if priority < best or ratio < move.move:
                    best = priority
                    move[0] = Move(i, j, 0, ratio, 0)
    return best < UNFIT


cdef double least_ratio(Lines lines, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    cdef double ratio = INFINITY
    cdef Py_ssize_t k
    for k in range(lines.length):
        if entry(lines, j, k)[0] > -INFINITY:
            ratio = min(ratio, entry(lines, i, k)[0] - entry(lines, j, k)[0])
    return ratio


cdef void subtract(Lines lines, Move move) noexcept nogil:
    cdef double* kept
    cdef double taken, gap
    cdef Py_ssize_t k
    for k in range(lines.length):
        kept, taken = entry(lines, move.source, k), entry(lines, move.target, k)[0]
        if taken > -INFINITY:
            gap = (kept[0] - taken) - move.move
            # What is left within rounding of zero would only hide the matrix's structure.
            if gap > 2 * DBL_EPSILON * (1 + fabs(kept[0]) + fabs(taken)):
                kept[0] += log(-expm1(-gap))
            else:
                kept[0] = -INFINITY
