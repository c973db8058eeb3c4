from .counting cimport Space
from .factoring cimport Move
from .runtime cimport Run


cdef double thinning_work(const Space* space) noexcept nogil
cdef void thin(Run* run, const Space* space, double* table, Move move) noexcept nogil
cdef void rescale(
    const Space* space, double* out, const double* table, const double* scales
) noexcept nogil
cdef void relabel(
    Run* run, const Space* target, double* out, const Space* source, const double* table,
    const double* matrix,
) noexcept nogil
