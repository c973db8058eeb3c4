from libc.stdint cimport int64_t

from .counting cimport Space
from .runtime cimport Run


cdef void multiply_binomials(
    Run* run, const Space* space, double* out, const int64_t* counts, Py_ssize_t r,
    const double* matrix, bint maximum,
) noexcept nogil
