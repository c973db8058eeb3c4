from libc.stdint cimport int64_t

from .counting cimport Space
from .runtime cimport Run


cdef double horner_work(const Space* source, const Space* target) noexcept nogil
cdef void substitute_by_horner(
    Run* run, const Space* target, double* out, const Space* source, const double* weights,
    const double* matrix,
) noexcept nogil
cdef void expand_one_by_one(
    Run* run, const Space* target, double* out, const int64_t* counts, Py_ssize_t r,
    const double* matrix, bint maximum,
) noexcept nogil
