"""Columns of big-endian floating-point numbers in rows of bytes, which is how FITS stores a table."""

from libc.stdint cimport int64_t, uint8_t

import numpy as np

cdef extern from *:
    """
    #include <stdint.h>
    #include <string.h>

    static inline double mak_big_endian_real(const uint8_t *bytes, int64_t size) {
        const int is_swapped = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;
        union { uint64_t bits; double real; } wide;
        union { uint32_t bits; float real; } narrow;
        if (size == 8) {
            memcpy(&wide.bits, bytes, 8);
            if (is_swapped) wide.bits = __builtin_bswap64(wide.bits);
            return wide.real;
        }
        memcpy(&narrow.bits, bytes, 4);
        if (is_swapped) narrow.bits = __builtin_bswap32(narrow.bits);
        return narrow.real;
    }
    """
    double mak_big_endian_real(const uint8_t *bytes, int64_t size) noexcept nogil
    void __builtin_prefetch(const void *address) noexcept nogil

cdef enum:
    ROWS_AT_ONCE = 32  # which stay in the fastest cache while all their columns are read
    CACHE_LINE = 64
    WIDEST_PREFETCHED_ROW = 256


def real_columns(const uint8_t[:, ::1] rows, const int64_t[::1] starts, const int64_t[::1] sizes):
    """(columns, rows) in double precision. Each column has 4 or 8 bytes, from that byte of a row on."""
    cdef Py_ssize_t count = rows.shape[0]
    cdef Py_ssize_t width = rows.shape[1]
    result = np.empty((starts.shape[0], count))
    cdef double[:, ::1] columns = result
    cdef Py_ssize_t group, first, stop, column, row, line
    cdef int64_t start, size
    for group in range((count + ROWS_AT_ONCE - 1) // ROWS_AT_ONCE):
        first = group * ROWS_AT_ONCE
        stop = min(first + ROWS_AT_ONCE, count)
        if width <= WIDEST_PREFETCHED_ROW and stop + ROWS_AT_ONCE <= count:
            for line in range(ROWS_AT_ONCE * width // CACHE_LINE):
                __builtin_prefetch(&rows[stop, 0] + line * CACHE_LINE)
        for column in range(starts.shape[0]):
            start = starts[column]
            size = sizes[column]
            for row in range(first, stop):
                columns[column, row] = mak_big_endian_real(&rows[row, start], size)
    return result
