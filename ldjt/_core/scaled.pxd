from .runtime cimport Run

cdef enum:
    # A tile holds all the terms of its outputs, which bounds their number.
    SCALED_BLOCK = 8192
    MOST_SCALED_TERMS = 512


cdef void multiply_scaled(void* plan, Run* run, Py_ssize_t number) noexcept nogil
