"""Points to a block of a periodic mesh and back, with B-spline windows of order 1 to 4.

Points are in cell units. Elements outside the block are skipped: the ranks that hold them get the point too.
"""

from libc.math cimport floor
from libc.stdint cimport int64_t

import numpy as np

ctypedef fused real:
    float
    double


cdef struct Support:
    int count
    int64_t index[4]
    double weight[4]


cdef inline void find_support(Support* support, double x, int order, int64_t period, int64_t start,
                              int64_t length) noexcept nogil:
    cdef double shifted = x + 1 - 0.5 * order
    cdef int64_t node = <int64_t>shifted - (shifted < <int64_t>shifted)
    cdef double t = shifted - node, u = 1 - t
    cdef double weight[4]
    cdef int tap, count = 0
    if order == 2:
        weight[0], weight[1] = u, t
    elif order == 3:
        weight[0], weight[1], weight[2] = 0.5 * u * u, 0.5 + t * u, 0.5 * t * t
    elif order == 4:
        weight[0], weight[1] = u * u * u / 6, (4 - 6 * t * t + 3 * t * t * t) / 6
        weight[2], weight[3] = (4 - 6 * u * u + 3 * u * u * u) / 6, t * t * t / 6
    else:
        weight[0] = 1
    if node < 0 or node >= period:
        node -= period * <int64_t>floor(<double>node / period)
    for tap in range(order):
        support.index[count] = node - start
        support.weight[count] = weight[tap]
        count += start <= node < start + length
        node = node + 1 if node + 1 < period else 0
    support.count = count


def paint(real[:, :, ::1] block, const int64_t[::1] start, const int64_t[::1] period, int order,
          const double[:, ::1] points, const double[::1] weights):
    cdef Support s[3]
    cdef Py_ssize_t row
    cdef int axis, i, j, k
    cdef double weight, column
    cdef real* line
    for row in range(points.shape[0]):
        for axis in range(3):
            find_support(&s[axis], points[row, axis], order, period[axis], start[axis], block.shape[axis])
        weight = 1 if weights is None else weights[row]
        for i in range(s[0].count):
            for j in range(s[1].count):
                column = weight * s[0].weight[i] * s[1].weight[j]
                line = &block[s[0].index[i], s[1].index[j], 0]
                for k in range(s[2].count):
                    line[s[2].index[k]] += column * s[2].weight[k]


def read(const real[:, :, ::1] block, const int64_t[::1] start, const int64_t[::1] period, int order,
         const double[:, ::1] points):
    cdef Support s[3]
    cdef Py_ssize_t row
    cdef int axis, i, j, k
    cdef double total, column
    cdef const real* line
    cdef double[::1] values = np.empty(points.shape[0])
    for row in range(points.shape[0]):
        for axis in range(3):
            find_support(&s[axis], points[row, axis], order, period[axis], start[axis], block.shape[axis])
        total = 0
        for i in range(s[0].count):
            for j in range(s[1].count):
                column = s[0].weight[i] * s[1].weight[j]
                line = &block[s[0].index[i], s[1].index[j], 0]
                for k in range(s[2].count):
                    total += line[s[2].index[k]] * column * s[2].weight[k]
        values[row] = total
    return np.asarray(values)


cdef inline int distinct_parts(int* parts, double x, int order, const int[::1] part_of) noexcept nogil:
    cdef Support support
    cdef int tap, part, count = 0
    find_support(&support, x, order, part_of.shape[0], 0, part_of.shape[0])
    for tap in range(support.count):
        part = part_of[support.index[tap]]
        if count == 0 or (part != parts[count - 1] and part != parts[0]):
            parts[count] = part
            count += 1
    return count


def ranks_touched(const double[:, ::1] points, int order, const int[::1] row_of, const int[::1] column_of,
                  const int[:, ::1] pencil_rank, int this_rank):
    """Every (point, rank) pair where the point's window reaches the block of another rank."""
    cdef int rows[4]
    cdef int columns[4]
    cdef int i, j, row_count, column_count
    cdef Py_ssize_t point, count = 0
    cdef int64_t[::1] which = np.empty(1024, np.int64)
    cdef int[::1] ranks = np.empty(1024, np.int32)
    for point in range(points.shape[0]):
        if count + 16 > which.shape[0]:
            which, ranks = np.resize(which, 2 * count + 16), np.resize(ranks, 2 * count + 16)
        row_count = distinct_parts(rows, points[point, 0], order, row_of)
        column_count = distinct_parts(columns, points[point, 1], order, column_of)
        for i in range(row_count):
            for j in range(column_count):
                which[count], ranks[count] = point, pencil_rank[rows[i], columns[j]]
                count += ranks[count] != this_rank
    return np.asarray(which)[:count], np.asarray(ranks)[:count]


def add_at(double[:, :, ::1] block, const int64_t[::1] start, int64_t columns, const int64_t[::1] flat_index,
           const double[::1] amounts):
    """Add amounts at row-major global indices, all of which lie in the block."""
    cdef Py_ssize_t entry
    cdef int64_t row = 0, plane = columns * block.shape[2]
    if flat_index.shape[0] == 0:
        return
    cdef double* values = &block[0, 0, 0]
    cdef int64_t first = start[0] * plane + start[1] * block.shape[2]
    cdef int64_t skipped = plane - block.shape[1] * block.shape[2]
    for entry in range(flat_index.shape[0]):
        if skipped:
            row = flat_index[entry] // plane - start[0]
        values[flat_index[entry] - first - row * skipped] += amounts[entry]
