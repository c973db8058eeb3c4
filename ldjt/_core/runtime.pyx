"""What every op shares: array checks, failures without the GIL, Ctrl-C and threads."""

cimport numpy as cnp
from libc.stdint cimport SIZE_MAX
from libc.stdlib cimport malloc

import os

cnp.import_array()


cdef extern from "Python.h":
    # Declared without `except`: the exception stays set until `raise_failure` passes it on.
    int PyErr_CheckSignals()

cdef extern from "team.h" nogil:
    bint TEAM_AVAILABLE
    void team_run(void (*member)(void*, int) noexcept nogil, void* shared, int size)
    Py_ssize_t team_add(Py_ssize_t* counter, Py_ssize_t amount)
    void team_nap()

cdef enum:
    # Nanoseconds of work that repay the waking of a thread.
    WORK_PER_THREAD = 150_000
    # Each thread reserves address space for a stack and a heap.
    LARGEST_TEAM = 32

cdef struct Job:
    Task task
    void* context
    Run* run
    Py_ssize_t count
    Py_ssize_t batch
    Py_ssize_t taken
    Py_ssize_t working
    bint slow

cdef bint can_thread = TEAM_AVAILABLE
cdef int thread_count = (
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
)


def threads():
    """The most threads that an op may use: 1 without OpenMP, and in a forked process."""
    return thread_count if can_thread else 1


def set_threads(int count):
    """Limit the threads of all ops. Results do not depend on the number."""
    global thread_count
    if count < 1:
        raise ValueError(f"the number of threads must be at least 1, not {count}")
    thread_count = count


def _forget_threads():
    # OpenMP would wait for ever for the threads that a fork leaves behind.
    global can_thread
    can_thread = False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)


cdef class Op:
    """A step over fixed arrays, whose contents may change between runs."""

    def run(self):
        """Compute the output from the arrays' present contents."""
        cdef int failure = NONE
        cdef Run run = new_run(&failure)
        self.check_series((), 1)
        with nogil:
            self.execute(&run)
        raise_failure(failure)

    cdef int check_series(self, tuple series, Py_ssize_t steps) except -1:
        return 0

    cdef void execute(self, Run* run) noexcept nogil:
        pass


cdef void* data_of(object array, int dtype, bint written) except? NULL:
    """The first entry of an array that is fit for a kernel."""
    if not cnp.PyArray_Check(array):
        raise TypeError(f"expected an array, not {type(array).__name__}")
    cdef cnp.ndarray checked = <cnp.ndarray>array
    cdef int found = cnp.PyArray_TYPE(checked)
    if found != dtype and not cnp.PyArray_EquivTypenums(found, dtype):
        raise TypeError(f"expected {cnp.PyArray_DescrFromType(dtype)}, not {array.dtype}")
    if not cnp.PyArray_ISCARRAY_RO(checked):
        raise ValueError("expected a C-contiguous, aligned array in native byte order")
    if written and not cnp.PyArray_ISWRITEABLE(checked):
        raise ValueError("the output is read-only")
    return cnp.PyArray_DATA(checked)


cdef int raise_failure(int failure) except -1:
    if failure == NO_MEMORY:
        raise MemoryError("no memory for a kernel's working space")
    if failure == BAD_INDEX:
        raise IndexError("an index is out of range")
    return -1 if failure == INTERRUPTED else 0


cdef void poll(Run* run) noexcept nogil:
    run.unpolled = 0
    if run.leader and run.failure[0] == NONE:
        with gil:
            if PyErr_CheckSignals():
                run.failure[0] = INTERRUPTED


cdef void* allocate(Run* run, Py_ssize_t count, size_t itemsize) noexcept nogil:
    """Working space for the caller to free, or NULL with the run marked as failed."""
    cdef void* memory = NULL
    if <size_t>count < SIZE_MAX // itemsize:
        memory = malloc(max(count, 1) * itemsize)
    if memory == NULL:
        run.failure[0] = NO_MEMORY
    return memory


cdef void share(Run* run, Task task, void* context, Py_ssize_t count, double work) noexcept nogil:
    """Do `count` independent tasks of about `work` nanoseconds each, on threads if that pays."""
    cdef double useful = min(count * work / <double>WORK_PER_THREAD, <double>count)
    cdef int size = <int>min(useful, <double>min(thread_count, <int>LARGEST_TEAM))
    cdef Py_ssize_t number
    cdef Job job
    if size < 2 or run.in_team or not can_thread:
        for number in range(count):
            task(context, run, number)
            if stopped(run, work):
                return
        return
    job = Job(task, context, run, count, 1 + <Py_ssize_t>(20_000 / work), 0, 0, False)
    job.slow = work > POLL_INTERVAL
    run.unpolled += count * work
    team_run(take_tasks, &job, size)


cdef void take_tasks(void* shared, int member) noexcept nogil:
    cdef Job* job = <Job*>shared
    cdef Run run = job.run[0]
    cdef Py_ssize_t first, number
    run.leader = member == 0
    run.in_team = True
    run.unpolled = 0
    team_add(&job.working, 1)
    while not stopped(&run, 20_000):
        first = team_add(&job.taken, job.batch)
        if first >= job.count:
            break
        for number in range(first, min(first + job.batch, job.count)):
            job.task(job.context, &run, number)
    team_add(&job.working, -1)
    # Only the leader can see Ctrl-C, so it must not block while the others have far to go.
    while run.leader and job.slow and team_add(&job.working, 0):
        team_nap()
        stopped(&run, 1_000_000)
