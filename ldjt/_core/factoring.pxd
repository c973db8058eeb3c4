cdef enum:
    # Larger matrices are not factored.
    MOST_VALUES = 24


cdef struct Move:
    # x[source] → keep · x[source] + move · x[target], and x[target] → stay · x[target]; in logs.
    Py_ssize_t source
    Py_ssize_t target
    double keep
    double move
    double stay

cdef struct Side:
    # What was taken off one side of a matrix, outermost first.
    double scales[MOST_VALUES]
    Move moves[MOST_VALUES * MOST_VALUES]
    Py_ssize_t count

cdef struct Factors:
    Side left
    double middle[MOST_VALUES * MOST_VALUES]
    Side right


cdef bint only_relabels(const double* matrix, Py_ssize_t r, Py_ssize_t s) noexcept nogil
cdef bint factor(
    Factors* factors, const double* matrix, Py_ssize_t r, Py_ssize_t s, bint use_left
) noexcept nogil
