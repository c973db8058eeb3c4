from cpython.ref cimport PyObject


cdef enum Failure:
    NONE
    INTERRUPTED
    NO_MEMORY
    BAD_INDEX

cdef enum:
    # Estimated nanoseconds between two looks for Ctrl-C.
    POLL_INTERVAL = 10_000_000


cdef struct Run:
    # One thread's view of a call. Only `failure` is shared with the other threads.
    volatile int* failure
    double unpolled
    bint leader
    bint in_team
    PyObject** series
    Py_ssize_t step


ctypedef void (*Task)(void* context, Run* run, Py_ssize_t number) noexcept nogil


cdef class Op:
    cdef object arrays

    cdef int check_series(self, tuple series, Py_ssize_t steps) except -1
    cdef void execute(self, Run* run) noexcept nogil


cdef void* data_of(object array, int dtype, bint written) except? NULL
cdef int raise_failure(int failure) except -1
cdef void poll(Run* run) noexcept nogil
cdef void* allocate(Run* run, Py_ssize_t count, size_t itemsize) noexcept nogil
cdef void share(Run* run, Task task, void* context, Py_ssize_t count, double work) noexcept nogil


cdef inline Run new_run(int* failure) noexcept nogil:
    return Run(failure, 0, True, False, NULL, 0)


cdef inline bint stopped(Run* run, double work) noexcept nogil:
    """Account for `work` nanoseconds, and tell whether to give up."""
    run.unpolled += work
    if run.unpolled > POLL_INTERVAL:
        poll(run)
    return run.failure[0] != NONE
