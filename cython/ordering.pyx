"""Ordering points along a Hilbert curve, and finding the ones that coincide."""

from libc.math cimport fabs, floor
from libc.stdint cimport int64_t, uint32_t, uint64_t

import numpy as np

cdef enum:
    BITS = 21
    BATCH = 256

KEY_BITS = BITS  # along each axis


cdef inline uint64_t spread_bits(uint64_t v) noexcept nogil:
    v = (v | v << 32) & 0x1F00000000FFFFULL
    v = (v | v << 16) & 0x1F0000FF0000FFULL
    v = (v | v << 8) & 0x100F00F00F00F00FULL
    v = (v | v << 4) & 0x10C30C30C30C30C3ULL
    return (v | v << 2) & 0x1249249249249249ULL


def hilbert_keys(const double[:, :] points, const double[::1] box, const double[::1] shift):
    """63-bit keys of the shifted, wrapped points (Skilling 2004). Batches let the compiler vectorise the bit loop."""
    cdef int64_t[::1] keys = np.empty(points.shape[0], np.int64)
    cdef uint32_t grid[3][BATCH]
    cdef uint32_t a, b, c, low, is_set, swap
    cdef Py_ssize_t batch, first
    cdef int n, count, axis, bit
    cdef double x, scale = (1 << BITS) / max(box[0], box[1], box[2])
    for batch in range((points.shape[0] + BATCH - 1) // BATCH):
        first = batch * BATCH
        count = min(<Py_ssize_t>BATCH, points.shape[0] - first)
        for n in range(count):
            for axis in range(3):
                x = points[first + n, axis] + shift[axis]
                if not 0 <= x < box[axis]:
                    x = max(x - box[axis] * floor(x / box[axis]), 0.0)
                grid[axis][n] = <uint32_t>min(x * scale, (1 << BITS) - 1.0)
        for bit in range(BITS - 1, 0, -1):
            low = (1 << bit) - 1
            for n in range(count):
                a, b, c = grid[0][n], grid[1][n], grid[2][n]
                a ^= low & -(a >> bit & 1)
                is_set = -(b >> bit & 1)
                swap = (a ^ b) & low & ~is_set
                a, b = a ^ (swap | low & is_set), b ^ swap
                is_set = -(c >> bit & 1)
                swap = (a ^ c) & low & ~is_set
                grid[0][n], grid[1][n], grid[2][n] = a ^ (swap | low & is_set), b, c ^ swap
        for n in range(count):
            a = grid[0][n]
            b = grid[1][n] ^ a
            c = grid[2][n] ^ b
            swap = c >> 1
            for bit in range(5):
                swap ^= swap >> (1 << bit)
            keys[first + n] = spread_bits(a ^ swap) << 2 | spread_bits(b ^ swap) << 1 | spread_bits(c ^ swap)
    return np.asarray(keys)


def first_coincident(const double[:, ::1] points, const int64_t[::1] keys, double distance):
    """For points sorted by key and then x: the first point of the same key within the distance along every axis."""
    cdef int64_t[::1] first = np.arange(points.shape[0], dtype=np.int64)
    cdef int64_t[::1] leaders = np.empty(points.shape[0], np.int64)
    cdef Py_ssize_t n, place, other, count = 0
    for n in range(points.shape[0]):
        for place in range(count - 1, -1, -1):
            other = leaders[place]
            if keys[other] != keys[n] or points[n, 0] - points[other, 0] > distance:
                break
            if max(fabs(points[n, 1] - points[other, 1]), fabs(points[n, 2] - points[other, 2])) <= distance:
                first[n] = other
                break
        if first[n] == n:
            leaders[count] = n
            count += 1
    return np.asarray(first)
