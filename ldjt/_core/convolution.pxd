from .runtime cimport Run


cdef struct Sequence:
    # Log coefficients of a polynomial in one variable, from the constant up.
    double* logs
    Py_ssize_t size


cdef void convolve(Run* run, Sequence out, Sequence a, Sequence concave) noexcept nogil
cdef double convolution_work(Py_ssize_t size) noexcept nogil
