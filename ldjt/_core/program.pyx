"""Replaying a list of ops over many steps, and the ops that carry data between steps."""

cimport cython
cimport numpy as cnp
from cpython.ref cimport PyObject
from libc.stdint cimport int8_t, int16_t, int32_t, int64_t
from libc.string cimport memmove

from .runtime cimport NONE, Op, Run, data_of, new_run, raise_failure, stopped
from .vector cimport LONG_ROW, add_pairs, cloned

cnp.import_array()


cdef extern from "Python.h":
    PyObject** PySequence_Fast_ITEMS(object sequence)

ctypedef fused Integer:
    int8_t
    int16_t
    int32_t
    int64_t


@cython.final
cdef class Program:
    """A list of ops that runs without returning to Python."""

    cdef tuple ops
    cdef tuple transfers

    def __cinit__(self, ops):
        self.ops = tuple(ops)
        for op in self.ops:
            if not isinstance(op, Op):
                raise TypeError(f"expected an op, not {type(op).__name__}")
        self.transfers = tuple([op for op in self.ops if isinstance(op, Transfer)])

    def run(self, series, Py_ssize_t steps):
        """Run every op `steps` times. At step i, Load and Store use row i of their series."""
        cdef tuple arrays = tuple(series)
        cdef PyObject** ops = PySequence_Fast_ITEMS(self.ops)
        cdef Py_ssize_t i, count = len(self.ops)
        cdef int failure = NONE
        cdef Run run = new_run(&failure)
        if steps < 0:
            raise ValueError(f"cannot run {steps} steps")
        for op in self.transfers:
            (<Op>op).check_series(arrays, steps)
        run.series = PySequence_Fast_ITEMS(arrays)
        with nogil:
            while count and run.step < steps and failure == NONE:
                for i in range(count):
                    (<Op>ops[i]).execute(&run)
                    if stopped(&run, 50):
                        break
                run.step += 1
        raise_failure(failure)


cdef class Pair(Op):
    """An op from one table to another of the same size."""

    cdef double* out
    cdef const double* table
    cdef Py_ssize_t size

    def __cinit__(self, out, table):
        self.arrays = (out, table)
        self.out = <double*>data_of(out, cnp.NPY_FLOAT64, True)
        self.table = <double*>data_of(table, cnp.NPY_FLOAT64, False)
        if out.size != table.size:
            raise ValueError(f"the shapes {out.shape} and {table.shape} differ in size")
        self.size = out.size


@cython.final
cdef class Copy(Pair):
    """out = table."""

    cdef void execute(self, Run* run) noexcept nogil:
        memmove(self.out, self.table, self.size * sizeof(double))
        run.unpolled += self.size


@cython.final
cdef class Accumulate(Pair):
    """out = log(exp(out) + exp(table))."""

    cdef void execute(self, Run* run) noexcept nogil:
        accumulate(self.out, self.table, self.size)
        run.unpolled += self.size


cdef cloned accumulate(double* out, const double* table, Py_ssize_t size) noexcept nogil:
    while size > 0:
        add_pairs(out, out, table, min(size, <Py_ssize_t>LONG_ROW))
        out += LONG_ROW
        table += LONG_ROW
        size -= LONG_ROW


cdef class Transfer(Op):
    """An op between a table and the present row of a series."""

    cdef void* table
    cdef Py_ssize_t size, number
    cdef bint integers, stores

    cdef int enter(self, table, Py_ssize_t number) except -1:
        if number < 0:
            raise ValueError(f"there is no series {number}")
        self.arrays = table
        self.table = data_of(
            table, cnp.NPY_INT64 if self.integers else cnp.NPY_FLOAT64, not self.stores
        )
        self.size, self.number = table.size, number
        return 0

    cdef int check_series(self, tuple series, Py_ssize_t steps) except -1:
        if self.number >= len(series):
            raise ValueError(f"series {self.number} is missing")
        cdef cnp.ndarray array = <cnp.ndarray?>series[self.number]
        cdef int dtype = cnp.PyArray_TYPE(array)
        if not (cnp.PyTypeNum_ISSIGNED(dtype) if self.integers else dtype == cnp.NPY_FLOAT64):
            raise TypeError(f"series {self.number} is {array.dtype}, its table {self.arrays.dtype}")
        if cnp.PyArray_NDIM(array) == 0 or cnp.PyArray_DIM(array, 0) < steps:
            raise ValueError(f"series {self.number} has fewer than {steps} rows")
        if not has_rows_of(array, self.size):
            raise ValueError(f"series {self.number} needs contiguous rows of {self.size} entries")
        if self.stores and not cnp.PyArray_ISWRITEABLE(array):
            raise ValueError(f"series {self.number} is read-only")
        return 0

    cdef char* row(self, Run* run) noexcept nogil:
        cdef PyObject* series = run.series[self.number]
        run.unpolled += self.size
        return (
            cnp.PyArray_BYTES(<cnp.ndarray>series)
            + run.step * cnp.PyArray_STRIDES(<cnp.ndarray>series)[0]
        )


cdef bint has_rows_of(cnp.ndarray array, Py_ssize_t size) noexcept:
    cdef Py_ssize_t axis, length, found = 1
    cdef bint contiguous = cnp.PyArray_ISALIGNED(array) and cnp.PyArray_ISNOTSWAPPED(array)
    for axis in range(cnp.PyArray_NDIM(array) - 1, 0, -1):
        length = cnp.PyArray_DIM(array, axis)
        if length > 1 and cnp.PyArray_STRIDES(array)[axis] != found * cnp.PyArray_ITEMSIZE(array):
            contiguous = False
        found *= length
    return found == size and (contiguous or cnp.PyArray_SIZE(array) == 0)


@cython.final
cdef class Load(Transfer):
    """Copy the present row of a series to `out`: float64, or int64 from any signed integers."""

    def __cinit__(self, out, Py_ssize_t series):
        self.integers = cnp.PyArray_Check(out) and cnp.PyArray_ISINTEGER(<cnp.ndarray>out)
        self.enter(out, series)

    cdef void execute(self, Run* run) noexcept nogil:
        cdef char* row = self.row(run)
        cdef Py_ssize_t width = cnp.PyArray_ITEMSIZE(<cnp.ndarray>run.series[self.number])
        if width == 1:
            widen(<int64_t*>self.table, <int8_t*>row, self.size)
        elif width == 2:
            widen(<int64_t*>self.table, <int16_t*>row, self.size)
        elif width == 4:
            widen(<int64_t*>self.table, <int32_t*>row, self.size)
        else:
            memmove(self.table, row, self.size * width)


cdef inline void widen(int64_t* out, const Integer* row, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(size):
        out[i] = row[i]


@cython.final
cdef class Store(Transfer):
    """Copy `table` to the present row of a series."""

    def __cinit__(self, Py_ssize_t series, table):
        self.stores = True
        self.enter(table, series)

    cdef void execute(self, Run* run) noexcept nogil:
        memmove(self.row(run), self.table, self.size * sizeof(double))
