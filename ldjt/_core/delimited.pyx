"""Splits delimited UTF-8 text into dictionary-encoded columns, and parses numbers.

Every scan stops at the zero byte that ends a `bytes` object.
"""

from cpython.conversion cimport PyOS_string_to_double
from cpython.unicode cimport PyUnicode_DecodeUTF8
from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcmp, memcpy, memset

import numpy as np

cdef enum:
    ORDINARY, BLANK, SEPARATOR, LINE_END

# How a column is kept. Numbers are often all different, and then hashing them gains nothing.
cdef enum:
    SKIPPED, NAMES, NUMBERS

cdef enum:
    MOST_HASHED_NUMBERS = 16384
    LONGEST_NUMBER = 400

# The mark in a number. With three digits after it, it may be a thousands separator.
cdef enum:
    NO_MARK, POINT, COMMA, POINT_OR_GROUP, COMMA_OR_GROUP, NOT_PLAIN

# Odd, and random for each process, so that no file can make its cells collide.
cdef uint64_t MIX = (<uint64_t> <int64_t> hash("delimited") >> 24 << 8) ^ 0x9E3779B97F4A7C15ULL


class Malformed(Exception):
    """Arguments: "unclosed", "after quote", "too many" or "zero byte"; the line; a row's start."""


cdef struct Buffer:
    uint8_t* data
    size_t size
    size_t capacity


cdef struct Scanner:
    const uint8_t* base
    const uint8_t* at
    const uint8_t* end
    const uint8_t* cell
    size_t length
    int64_t line
    bint aligned
    Buffer unquoted
    uint8_t kinds[256]


cdef struct Slot:
    uint64_t key
    int32_t code_plus_one


cdef struct Dictionary:
    int mode
    int32_t* codes
    Slot* slots
    int bits
    int32_t count
    Buffer text
    Buffer offsets


cdef inline int append(Buffer* buffer, const void* data, size_t size) except -1:
    cdef void* grown
    if buffer.size + size >= buffer.capacity:
        grown = realloc(buffer.data, 2 * (buffer.size + size) + 64)
        if grown == NULL:
            raise MemoryError
        buffer.data = <uint8_t*> grown
        buffer.capacity = 2 * (buffer.size + size) + 64
    memcpy(buffer.data + buffer.size, data, size)
    buffer.size += size
    return 0


cdef int begin(Scanner* s, bytes data, Py_ssize_t start, int64_t line, str separator) except -1:
    memset(s, 0, sizeof(Scanner))
    if not 0 <= start <= len(data) or separator in '\0\r\n"' or ord(separator) > 127:
        raise ValueError("bad start or separator")
    s.base = <const uint8_t*> <const char*> data
    s.at, s.end, s.line = s.base + start, s.base + len(data), line
    # 26 is the end-of-file mark of DOS.
    s.kinds[32] = s.kinds[9] = s.kinds[26] = BLANK
    s.kinds[0] = s.kinds[10] = s.kinds[13] = LINE_END
    s.kinds[<int> ord(separator)] = SEPARATOR
    s.aligned = separator == " "
    return 0


cdef inline bint is_space(uint8_t byte) noexcept:
    return byte == 32 or byte == 9 or byte == 10 or byte == 13


cdef int scan_quoted(Scanner* s) except -1:
    cdef const uint8_t* p = s.at + 1
    cdef const uint8_t* run = p
    cdef int64_t opened = s.line
    s.unquoted.size = 0
    while True:
        if p[0] == 0:
            raise Malformed("unclosed", opened, 0)
        if p[0] == 34:
            append(&s.unquoted, run, p - run)
            p += 1
            if p[0] != 34:
                break
            run = p
        elif p[0] == 10 or (p[0] == 13 and p[1] != 10):
            s.line += 1
        p += 1
    while s.kinds[p[0]] == BLANK:
        p += 1
    if s.kinds[p[0]] == ORDINARY:
        raise Malformed("after quote", opened, 0)
    s.at, s.cell, s.length = p, s.unquoted.data, s.unquoted.size
    while s.length and is_space(s.cell[0]):
        s.cell += 1
        s.length -= 1
    while s.length and is_space(s.cell[s.length - 1]):
        s.length -= 1
    return 0


cdef inline int scan(Scanner* s) except -1:
    """Reads one cell, stripped. Returns whether the row goes on."""
    cdef const uint8_t* p = s.at
    cdef const uint8_t* stop
    while s.kinds[p[0]] == BLANK or p[0] == 32:
        p += 1
    if p[0] == 34:
        s.at = p
        scan_quoted(s)
        p = s.at
    else:
        s.cell = p
        while s.kinds[p[0]] < SEPARATOR:
            p += 1
        stop = p
        while stop > s.cell and s.kinds[(stop - 1)[0]] == BLANK:
            stop -= 1
        s.length = stop - s.cell
    if s.kinds[p[0]] == SEPARATOR:
        p += 1
        while s.aligned and p[0] == 32:
            p += 1
        if not s.aligned or s.kinds[p[0]] != LINE_END:
            s.at = p
            return 1
    if p[0]:
        p += 2 if p[0] == 13 and p[1] == 10 else 1
    elif p != s.end:
        raise Malformed("zero byte", s.line, 0)
    s.at = p
    s.line += 1
    return 0


def record(bytes data not None, Py_ssize_t start, int64_t line, str separator not None):
    """The cells of the row at `start`, and the offset and the line of the next row."""
    cdef Scanner s
    cdef int more = 1
    begin(&s, data, start, line, separator)
    cells = []
    try:
        while more:
            more = scan(&s)
            cells.append(PyUnicode_DecodeUTF8(<const char*> s.cell, s.length, "replace"))
    finally:
        free(s.unquoted.data)
    return cells, s.at - s.base, s.line


cdef int grow(Dictionary* d) except -1:
    cdef int bits = d.bits + 2
    cdef size_t i, k, mask = (<size_t> 1 << bits) - 1
    cdef Slot* slots = <Slot*> calloc(mask + 1, sizeof(Slot))
    if slots == NULL:
        raise MemoryError
    if d.slots != NULL:
        for i in range(<size_t> 1 << d.bits):
            if d.slots[i].code_plus_one:
                k = spread(d.slots[i].key) >> (64 - bits)
                while slots[k].code_plus_one:
                    k = (k + 1) & mask
                slots[k] = d.slots[i]
    free(d.slots)
    d.slots, d.bits = slots, bits
    return 0


cdef inline uint64_t spread(uint64_t key) noexcept:
    key *= MIX
    return (key ^ (key >> 32)) * MIX


cdef inline bint holds(Dictionary* d, int32_t code, const uint8_t* cell, size_t length) noexcept:
    cdef int64_t* offsets = <int64_t*> d.offsets.data
    return (
        <size_t> (offsets[code + 1] - offsets[code]) == length
        and memcmp(d.text.data + offsets[code], cell, length) == 0
    )


cdef int32_t add_entry(Dictionary* d, const uint8_t* cell, size_t length) except -1:
    append(&d.text, cell, length)
    cdef int64_t offset = d.text.size
    append(&d.offsets, &offset, sizeof(offset))
    d.count += 1
    return d.count - 1


cdef int32_t encode(Dictionary* d, const uint8_t* cell, size_t length) except -1:
    # A cell of up to 8 bytes is its own key. Longer ones are hashed, with a zero low byte,
    # which no short cell has.
    cdef uint64_t key = 0
    cdef size_t i, k
    cdef int32_t code
    if length <= 8:
        for i in range(length):
            key = (key << 8) | cell[i]
    else:
        for i in range(length):
            key = (key + cell[i]) * MIX
            key ^= key >> 29
        key = (key | 1) << 8
    k = spread(key) >> (64 - d.bits)
    while d.slots[k].code_plus_one:
        code = d.slots[k].code_plus_one - 1
        if d.slots[k].key == key and (length <= 8 or holds(d, code, cell, length)):
            return code
        k = (k + 1) & ((<size_t> 1 << d.bits) - 1)
    code = add_entry(d, cell, length)
    if d.mode == NAMES or d.count <= MOST_HASHED_NUMBERS:
        d.slots[k].key, d.slots[k].code_plus_one = key, code + 1
        if 2 * <size_t> d.count > <size_t> 1 << d.bits:
            grow(d)
    return code


cdef inline Py_ssize_t scan_plain(
    Scanner* s, Dictionary* columns, Py_ssize_t width, Py_ssize_t row
) except -1:
    """Enters a row's cells while they have no blanks or quotes; returns how many it took."""
    cdef const uint8_t* p = s.at
    cdef const uint8_t* cell = p
    cdef const uint8_t* kinds = s.kinds
    cdef Dictionary* d
    cdef Slot* slot
    cdef Py_ssize_t k
    cdef uint64_t key
    for k in range(width):
        cell, key = p, 0
        while kinds[p[0]] == ORDINARY:
            key = (key << 8) | p[0]
            p += 1
        if p == cell or cell[0] == 34:
            break
        if not (kinds[p[0]] == SEPARATOR if k + 1 < width else p[0] == 10 or p[0] == 13):
            break
        d = columns + k
        if d.mode != SKIPPED:
            slot = d.slots + (spread(key) >> (64 - d.bits))
            if slot.key == key and p - cell <= 8:
                d.codes[row] = slot.code_plus_one - 1
            else:
                d.codes[row] = encode(d, cell, p - cell)
        p += 1
    else:
        s.at = p + ((p - 1)[0] == 13 and p[0] == 10)
        s.line += 1
        return width
    s.at = cell
    return k


def count_lines(bytes data not None):
    """At least the number of rows."""
    cdef const uint8_t* p = <const uint8_t*> <const char*> data
    cdef Py_ssize_t _block, total = 1, size = len(data)
    cdef uint8_t count
    cdef int i
    # Byte-wide sums over short blocks let the compiler use vector instructions.
    for _block in range(size // 128):
        count = 0
        for i in range(128):
            count += (p[i] == 10) | ((p[i] == 13) & (p[i + 1] != 10))
        total += count
        p += 128
    for i in range(size % 128):
        total += p[i] == 10 or p[i] == 13
    return total


cdef inline bint is_header(Scanner* s, const uint8_t* header, Py_ssize_t length) noexcept:
    return (
        length > 0
        and s.at[0] == header[0]
        and s.end - s.at >= length
        and s.kinds[s.at[length]] == LINE_END
        and memcmp(s.at, header, length) == 0
    )


cdef inline void skip_line(Scanner* s) noexcept:
    while s.kinds[s.at[0]] != LINE_END:
        s.at += 1


cdef inline bint is_comment(Scanner* s) noexcept:
    cdef const uint8_t* p = s.at
    return (p[0] == 35 and p[1] == 32) or (p[0] == 96 and p[1] == 96 and p[2] == 96)


def split(
    bytes data not None,
    Py_ssize_t start,
    int64_t line,
    str separator not None,
    bytes header not None,
    list modes not None,
    Py_ssize_t capacity,
):
    """Reads up to `capacity` rows from `start` on, but no empty ones nor repeats of `header`.

    Returns the columns (None if skipped, else codes, the entries' joined text and their offsets),
    each row's line, and the rows that have fewer cells than `modes`. A line that starts with
    "# " or with a Markdown fence is a comment.
    """
    cdef Scanner s
    cdef Py_ssize_t k, width = len(modes), rows = 0, header_length = len(header)
    cdef const uint8_t* header_text = <const uint8_t*> <const char*> header
    cdef const uint8_t* row_start
    cdef int64_t zero = 0
    cdef int32_t[::1] view
    cdef Dictionary* d
    cdef int more
    cdef Py_ssize_t done
    if width == 0 or capacity < 0:
        raise ValueError("no columns, or a negative capacity")
    begin(&s, data, start, line, separator)
    lines = np.empty(capacity + 1, np.int32)
    cdef int32_t[::1] line_of = lines
    cdef Dictionary* columns = <Dictionary*> calloc(width + 1, sizeof(Dictionary))
    if columns == NULL:
        raise MemoryError
    codes, short_rows = {}, []
    try:
        for k in range(width):
            d = columns + k
            d.mode = modes[k]
            if d.mode != SKIPPED:
                view = codes[k] = np.empty(capacity + 1, np.int32)
                d.codes, d.bits = &view[0], 8 if width < 64 else 2
                grow(d)
                append(&d.offsets, &zero, sizeof(zero))
                append(&d.text, &zero, 0)
        while s.at < s.end and rows < capacity:
            # Files that were joined repeat their byte-order mark and their header.
            if s.at[0] == 0xEF and s.at[1] == 0xBB and s.at[2] == 0xBF:
                s.at += 3
            if is_header(&s, header_text, header_length) or is_comment(&s):
                skip_line(&s)
            row_start = s.at
            line_of[rows] = <int32_t> s.line
            # Empty cells are entered only once the row is known to hold something.
            k = done = 0 if s.aligned else scan_plain(&s, columns, width, rows)
            more = k < width
            while more:
                more = scan(&s)
                if s.length:
                    if k >= width:
                        raise Malformed("too many", line_of[rows], row_start - s.base)
                    if done < k:
                        leave_empty(columns + done, k - done, rows)
                    d = columns + k
                    if d.mode != SKIPPED:
                        d.codes[rows] = encode(d, s.cell, s.length)
                    done = k + 1
                k += 1
            if done:
                if done < width:
                    leave_empty(columns + done, width - done, rows)
                    if k < width:
                        short_rows.append(rows)
                rows += 1
        encoded = [None] * width
        for k in codes:
            d = columns + k
            offsets = np.frombuffer(d.offsets.data[:d.offsets.size], np.int64)
            encoded[k] = codes[k][:rows], d.text.data[:d.text.size], offsets
        return encoded, lines[:rows], short_rows
    finally:
        for k in range(width):
            free(columns[k].slots)
            free(columns[k].text.data)
            free(columns[k].offsets.data)
        free(columns)
        free(s.unquoted.data)


cdef int leave_empty(Dictionary* columns, Py_ssize_t count, Py_ssize_t row) except -1:
    cdef Py_ssize_t k
    for k in range(count):
        if columns[k].mode != SKIPPED:
            columns[k].codes[row] = encode(columns + k, <const uint8_t*> b"", 0)
    return 0


cdef int check(bytes text, const int64_t[::1] offsets) except -1:
    cdef Py_ssize_t k
    if offsets.shape[0] == 0 or offsets[0] < 0 or offsets[offsets.shape[0] - 1] > len(text):
        raise ValueError("offsets outside the text")
    for k in range(offsets.shape[0] - 1):
        if offsets[k] > offsets[k + 1]:
            raise ValueError("offsets out of order")
    return 0


def texts(bytes text not None, const int64_t[::1] offsets not None):
    """The entries as strings."""
    check(text, offsets)
    cdef const char* p = text
    cdef Py_ssize_t k
    return [
        PyUnicode_DecodeUTF8(p + offsets[k], offsets[k + 1] - offsets[k], "replace")
        for k in range(offsets.shape[0] - 1)
    ]


def suffixes(bytes text not None, const int64_t[::1] offsets not None, bytes prefix not None):
    """For each entry, the number that follows `prefix` without leading zeros; -1 if none does."""
    check(text, offsets)
    cdef const char* p = text
    cdef const char* wanted = prefix
    cdef Py_ssize_t k, i, first, size = len(prefix)
    cdef int64_t number
    found = np.full(offsets.shape[0] - 1, -1, np.int64)
    cdef int64_t[::1] number_of = found
    for k in range(offsets.shape[0] - 1):
        first = offsets[k] + size
        if not 0 < offsets[k + 1] - first <= 18 or memcmp(p + offsets[k], wanted, size):
            continue
        if p[first] == 48 and offsets[k + 1] - first > 1:
            continue
        number = 0
        for i in range(first, offsets[k + 1]):
            if not 48 <= p[i] <= 57:
                break
            number = number * 10 + (p[i] - 48)
        else:
            number_of[k] = number
    return found


cdef int parse(const uint8_t* p, Py_ssize_t length, double* value) except -1:
    """Reads a sign, digits with at most one mark, and an exponent. Returns the kind of mark."""
    cdef char copy[LONGEST_NUMBER + 1]
    cdef Py_ssize_t i, first, mark = -1, digits = 0, decimals = 0
    cdef uint64_t whole = 0, scale = 1
    cdef bint exponent = False
    if length == 0 or length > LONGEST_NUMBER:
        return NOT_PLAIN
    i = first = p[0] == 43 or p[0] == 45
    while i < length:
        if 48 <= p[i] <= 57:
            whole = whole * 10 + (p[i] - 48)
            digits += 1
            if mark >= 0:
                decimals += 1
                scale *= 10
        elif mark < 0 and (p[i] == 44 or p[i] == 46):
            mark = i
        else:
            break
        i += 1
    if digits == 0:
        return NOT_PLAIN
    if i < length:
        if p[i] != 69 and p[i] != 101:
            return NOT_PLAIN
        exponent = True
        i += 2 if i + 1 < length and (p[i + 1] == 43 or p[i + 1] == 45) else 1
        if i == length:
            return NOT_PLAIN
        while i < length:
            if not 48 <= p[i] <= 57:
                return NOT_PLAIN
            i += 1
    if digits <= 15 and not exponent:
        # Both numbers are exact as doubles, so their quotient is rounded correctly.
        value[0] = <double> whole / <double> scale * (-1 if p[0] == 45 else 1)
    else:
        memcpy(copy, p, length)
        copy[length] = 0
        if mark >= 0:
            copy[mark] = 46
        value[0] = PyOS_string_to_double(copy, NULL, NULL)
    if mark < 0:
        return NO_MARK
    if decimals == 3 and 1 <= mark - first <= 3 and p[first] != 48 and not exponent:
        return POINT_OR_GROUP if p[mark] == 46 else COMMA_OR_GROUP
    return POINT if p[mark] == 46 else COMMA


def numbers(bytes text not None, const int64_t[::1] offsets not None):
    """Each entry's value (NaN unless it is a plain number), and the kind of its mark."""
    check(text, offsets)
    cdef const uint8_t* p = <const uint8_t*> <const char*> text
    cdef Py_ssize_t k, count = offsets.shape[0] - 1
    values, marks = np.empty(count), np.empty(count, np.uint8)
    cdef double[::1] value_of = values
    cdef uint8_t[::1] mark_of = marks
    for k in range(count):
        value_of[k] = NAN
        mark_of[k] = parse(p + offsets[k], offsets[k + 1] - offsets[k], &value_of[k])
    return values, marks
