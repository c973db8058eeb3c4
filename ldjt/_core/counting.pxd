from libc.stdint cimport int64_t


cdef struct Space:
    # The histograms of n individuals over r values, in descending lexicographic order.
    Py_ssize_t n
    Py_ssize_t r
    Py_ssize_t size
    const int64_t* before  # [value − 1, tail]; see `ranking_table`
    const double* factorials  # [0 … n]; see `tilted_factorials`


cdef Py_ssize_t count_histograms(Py_ssize_t n, Py_ssize_t r) noexcept nogil
cdef object describe(Space* space, Py_ssize_t n, Py_ssize_t r)


cdef inline void first_histogram(int64_t* h, Py_ssize_t n, Py_ssize_t r) noexcept nogil:
    cdef Py_ssize_t value
    for value in range(r):
        h[value] = 0 if value else n


cdef inline bint next_histogram(int64_t* h, Py_ssize_t r) noexcept nogil:
    """Step to the next histogram, or return False at the last."""
    cdef Py_ssize_t value = r - 2
    cdef int64_t last
    while value >= 0 and h[value] == 0:
        value -= 1
    if value < 0:
        return False
    last = h[r - 1]
    h[r - 1] = 0
    h[value] -= 1
    h[value + 1] = last + 1
    return True


cdef inline Py_ssize_t rank_in(const Space* space, const int64_t* h) noexcept nogil:
    """The position of a histogram of at most n individuals. It does not depend on h[0]."""
    if space.r < 2:
        return 0
    cdef Py_ssize_t value, tail = h[space.r - 1], position = tail
    for value in range(space.r - 2, 0, -1):
        tail += h[value]
        position += space.before[(value - 1) * (space.n + 1) + tail]
    return position
