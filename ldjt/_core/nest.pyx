"""Turn labelled axes into loops over tiles."""

cimport cython
cimport numpy as cnp
from cpython.mem cimport PyMem_Calloc, PyMem_Free, PyMem_Malloc
from cpython.pyport cimport PY_SSIZE_T_MAX

from .vector cimport BLOCK

cnp.import_array()


@cython.no_gc
cdef class Layout:
    """The axes of an op's arrays, of which the output comes first. Axes of length 1 are dropped."""

    def __cinit__(self, Py_ssize_t capacity):
        self.axis_of = {}
        self.strides = <Py_ssize_t*>PyMem_Calloc(capacity, MOST_AXES * sizeof(Py_ssize_t))
        self.sizes = <Py_ssize_t*>PyMem_Calloc(capacity, sizeof(Py_ssize_t))
        self.spans = <Axes*>PyMem_Calloc(capacity, sizeof(Axes))
        if not (self.strides and self.sizes and self.spans):
            raise MemoryError
        self.indexed_length = -1

    def __dealloc__(self):
        PyMem_Free(self.strides)
        PyMem_Free(self.sizes)
        PyMem_Free(self.spans)

    cdef int add(self, object array, object labels, object indexed=None) except -1:
        """Enter a checked array. The axis labelled `indexed` is set aside, not looped over."""
        cdef tuple names = tuple(labels)
        cdef Py_ssize_t position, axis, length, stride = 1
        if len(names) != cnp.PyArray_NDIM(<cnp.ndarray>array):
            raise ValueError(f"the labels {names} do not fit the shape {array.shape}")
        if len(names) > 1 and len(set(names)) < len(names):
            raise ValueError(f"a label is repeated in {names}")
        for position in reversed(range(len(names))):
            label = names[position]
            length = cnp.PyArray_DIM(<cnp.ndarray>array, position)
            if indexed is not None and label == indexed:
                self.indexed_length, self.indexed_stride = length, stride
            else:
                axis = find_axis(self, label, length)
                if axis >= 0:
                    self.strides[self.arrays * MOST_AXES + axis] = stride
                    self.spans[self.arrays] |= <Axes>1 << axis
            stride *= length
        if indexed is not None and self.indexed_length < 0:
            raise ValueError(f"the indexed label {indexed} is not among {names}")
        self.sizes[self.arrays] = stride
        self.arrays += 1
        return 0

    cdef Axes everything(self) noexcept:
        cdef Axes axes = 0
        cdef Py_ssize_t array
        for array in range(self.arrays):
            axes |= self.spans[array]
        return axes

    cdef Py_ssize_t size(self, Axes axes) except -1:
        cdef Py_ssize_t axis, size = 1
        for axis in range(self.axes):
            if axes >> axis & 1:
                if size and self.lengths[axis] > PY_SSIZE_T_MAX // size:
                    raise ValueError("the axes have too many combinations")
                size *= self.lengths[axis]
        return size

    cdef bint prefers_summed_lanes(self) except -1:
        """Whether a reduction should fill its vectors with terms rather than with outputs."""
        cdef Axes summed = self.everything() & ~self.spans[0]
        cdef Py_ssize_t ordered[MOST_AXES]
        cdef Py_ssize_t array, i, main = 1, run = 1
        if self.sizes[0] < 16:
            return self.size(summed) >= min(8 * self.sizes[0], 32) and summed != 0
        for array in range(2, self.arrays):
            if self.sizes[array] > self.sizes[main]:
                main = array
        for i in range(self.order(summed, ordered)):
            if self.strides[main * MOST_AXES + ordered[i]] == run:
                run *= self.lengths[ordered[i]]
        return run >= 32

    cdef Py_ssize_t order(self, Axes axes, Py_ssize_t* ordered) noexcept:
        """List `axes` by their least stride in a large array, so that tiles use whole cache lines.

        Returns their number. Ties go to the output, whose axes were entered first.
        """
        cdef Py_ssize_t keys[MOST_AXES]
        cdef Py_ssize_t array, axis, key, stride, i, count = 0, large = 0
        for array in range(self.arrays):
            large = max(large, self.sizes[array] // 8)
        for axis in range(self.axes):
            if not axes >> axis & 1:
                continue
            key = PY_SSIZE_T_MAX
            for array in range(self.arrays):
                stride = self.strides[array * MOST_AXES + axis]
                # An output that fits the cache needs no company to be read well.
                if stride and self.sizes[array] >= large and (array == 0 or large > BLOCK):
                    key = min(key, stride)
            i = count
            while i and keys[i - 1] > key:
                keys[i], ordered[i] = keys[i - 1], ordered[i - 1]
                i -= 1
            keys[i], ordered[i] = key, axis
            count += 1
        return count

    cdef int plan(self, Walk* walk, Axes axes, Py_ssize_t widest, Axes outside=0) except -1:
        """Fill in a walk over `axes` whose tiles have at most `widest` lanes, none `outside`."""
        cdef Py_ssize_t ordered[MOST_AXES]
        cdef Py_ssize_t extents[MOST_AXES]
        cdef Py_ssize_t eligible = self.order(axes & ~outside, ordered)
        cdef Py_ssize_t count = eligible + self.order(axes & outside, ordered + eligible)
        cdef Py_ssize_t array, i, length, inner = 0, part = 1
        walk.size = self.size(axes)
        if walk.size == 0:
            count = eligible = 0
        walk.width = 1
        while inner < eligible and self.lengths[ordered[inner]] <= widest // walk.width:
            extents[inner] = self.lengths[ordered[inner]]
            walk.width *= extents[inner]
            inner += 1
        walk.last_width = walk.width
        if inner < eligible:
            # The next axis is split: a part of it lies within the tile.
            part = extents[inner] = widest // walk.width
            walk.last_width *= (self.lengths[ordered[inner]] - 1) % part + 1
            walk.width *= part
        walk.outer_axes = count - inner
        reserve(walk, self.arrays)

        walk.tiles = walk.size > 0
        for i in range(walk.outer_axes):
            length = self.lengths[ordered[inner + i]]
            walk.lengths[i] = (length + part - 1) // part
            walk.tiles *= walk.lengths[i]
            for array in range(self.arrays):
                walk.strides[array * walk.outer_axes + i] = (
                    part * self.strides[array * MOST_AXES + ordered[inner + i]]
                )
            part = 1
        for array in range(self.arrays):
            list_offsets(
                walk, array, self.strides + array * MOST_AXES, ordered, extents,
                min(inner + 1, eligible),
            )
        return 0


cdef Py_ssize_t find_axis(Layout layout, object label, Py_ssize_t length) except -2:
    """The axis with this label, new if need be; −1 if its length is 1."""
    cdef Py_ssize_t axis, known
    found = layout.axis_of.get(label)
    if found is not None:
        axis = found
        known = layout.lengths[axis] if axis >= 0 else 1
        if known != length:
            raise ValueError(f"label {label} has the lengths {known} and {length}")
        return axis
    axis = -1
    if length != 1:
        if layout.axes == MOST_AXES:
            raise ValueError("there are too many axes")
        axis = layout.axes
        layout.lengths[axis] = length
        layout.axes += 1
    layout.axis_of[label] = axis
    return axis


cdef int reserve(Walk* walk, Py_ssize_t arrays) except -1:
    cdef Py_ssize_t entries = walk.outer_axes + arrays * (walk.outer_axes + walk.width + 1)
    walk.lengths = <Py_ssize_t*>PyMem_Malloc(entries * sizeof(Py_ssize_t))
    if walk.lengths == NULL:
        raise MemoryError
    walk.strides = walk.lengths + walk.outer_axes
    walk.offsets = walk.strides + arrays * walk.outer_axes
    walk.runs = walk.offsets + arrays * walk.width
    return 0


cdef void list_offsets(
    Walk* walk, Py_ssize_t array, const Py_ssize_t* strides, const Py_ssize_t* axes,
    const Py_ssize_t* extents, Py_ssize_t count,
) noexcept:
    cdef Py_ssize_t* at = walk.offsets + array * walk.width
    cdef Py_ssize_t i, lane, stride, filled = 1, run = 1
    cdef bint consecutive = count and strides[axes[0]] != 0
    at[0] = 0
    for i in range(count):
        stride = strides[axes[i]]
        if run == filled and stride == (filled if consecutive else 0):
            run *= extents[i]
        for lane in range(filled, filled * extents[i]):
            at[lane] = at[lane - filled] + stride
        filled *= extents[i]
    walk.runs[array] = run


cdef class Nested(Op):
    """An op that walks over the axes that it keeps, and perhaps over others that it sums."""

    def __dealloc__(self):
        PyMem_Free(self.kept.lengths)
        PyMem_Free(self.summed.lengths)
