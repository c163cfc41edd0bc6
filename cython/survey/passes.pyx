"""Single passes over (N, 3) positions about an observer, for which NumPy would need many."""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

import numpy as np


def bounds(const double[:, :] positions):
    """The least x, y and z, and the greatest."""
    cdef double least[3]
    cdef double greatest[3]
    cdef Py_ssize_t point
    cdef int axis
    for axis in range(3):
        least[axis] = INFINITY
        greatest[axis] = -INFINITY
    for point in range(positions.shape[0]):
        for axis in range(3):
            least[axis] = min(least[axis], positions[point, axis])
            greatest[axis] = max(greatest[axis], positions[point, axis])
    return np.array(least), np.array(greatest)


def reach(const double[:, :] positions, const double[:] weights):
    """The least and the greatest distance. With weights, only of the points whose weight is above 0."""
    cdef double squared, least = INFINITY, greatest = 0
    cdef Py_ssize_t point
    for point in range(positions.shape[0]):
        if weights is None or weights[point] > 0:
            squared = positions[point, 0] ** 2 + positions[point, 1] ** 2 + positions[point, 2] ** 2
            least = min(least, squared)
            greatest = max(greatest, squared)
    return sqrt(least), sqrt(greatest)


cdef inline uint64_t scrambled(uint64_t state) noexcept nogil:
    """SplitMix64's output function."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9ULL
    state = (state ^ (state >> 27)) * 0x94D049BB133111EBULL
    return state ^ (state >> 31)


cdef inline uint64_t mixed_in(uint64_t state, double value) noexcept nogil:
    """Single precision hides the last bits, in which vectorised sines can differ between runs."""
    cdef double rounded = <float>value
    cdef uint64_t bits
    memcpy(&bits, &rounded, sizeof(bits))
    return scrambled(scrambled(state) ^ bits)


def digest(const double[:, :] positions, const double[:] weights):
    """The sum of the points' hashes, modulo 2^64. Released checkpoints hold it, so it must never change."""
    cdef uint64_t total = 0
    cdef uint64_t[::1] states = np.zeros(1024, np.uint64)
    cdef const double[:] column
    cdef Py_ssize_t first, point, count
    cdef int axis
    # A column at a time, since each hash is a long chain of steps, and the processor can then overlap many.
    for first in range(0, positions.shape[0], states.shape[0]):
        count = min(states.shape[0], positions.shape[0] - first)
        states[:] = 0
        for axis in range(3):
            column = positions[first:, axis]
            for point in range(count):
                states[point] = mixed_in(states[point], column[point])
        for point in range(count):
            total += mixed_in(states[point], weights[first + point])
    return total


def along_sight(const double[:, :] vectors, const double[:, :] sights, const double[:] factors):
    """For each row, the factor times the vector's part along the sight, whose length may be any. 0 if it has none."""
    cdef double[:, ::1] parts = np.empty((vectors.shape[0], 3))
    cdef double product, squared_length, multiple
    cdef Py_ssize_t point
    cdef int axis
    for point in range(vectors.shape[0]):
        product = 0
        squared_length = 0
        for axis in range(3):
            product += vectors[point, axis] * sights[point, axis]
            squared_length += sights[point, axis] * sights[point, axis]
        multiple = factors[point] * product / squared_length if squared_length > 0 else 0
        for axis in range(3):
            parts[point, axis] = multiple * sights[point, axis]
    return np.asarray(parts)
