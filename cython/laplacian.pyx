"""The graph Laplacian dV/dpsi in the form that PETSc adopts without copying, and aggregates for its multigrid."""

from libc.stdint cimport int32_t, int64_t

from mak_mpi._kernels.graph cimport Graph

import numpy as np

from mak_mpi._kernels.graph import reserved

cdef enum:
    UNSEEN = -2
    ON_PATH = -1
    DEEPEST = 4  # smoothly varying couplings make long chains, which must be cut

ctypedef fused index:
    int32_t
    int64_t


cdef inline void write_sorted(const index* columns, const double* values, int count, index* sorted_columns,
                              double* sorted_values) noexcept nogil:
    """Sort distinct columns by counting, which has no branches to mispredict. `columns` is padded with large ones."""
    cdef int n, other, place, padded = (count + 7) & ~7
    for n in range(count):
        place = 0
        for other in range(padded):
            place += columns[other] < columns[n]
        sorted_columns[place], sorted_values[place] = columns[n], values[n]


def assemble(Graph graph, const index[::1] number):
    """CSR arrays for the owned columns (numbered from 0) and the ghost columns (numbered globally).

    `number` is each site's global row, or -1 for a site whose psi is held fixed.
    """
    kind = np.asarray(number).dtype
    active = np.flatnonzero(np.asarray(number)[:graph.owned] >= 0)
    degrees = np.asarray(graph.degree)[active]
    cdef const Py_ssize_t[::1] sites = active
    cdef Py_ssize_t row, rows = len(active), entries = degrees.sum() + rows + 1
    cdef int n, site, other, part, longest = degrees.max(initial=0) + 9
    cdef index[:, ::1] starts = np.zeros((2, rows + 1), kind), columns = reserved((2, entries), kind)
    cdef double[:, ::1] values = reserved((2, entries), float), row_values = np.empty((2, longest))
    cdef index[:, ::1] row_columns = np.empty((2, longest), kind)
    cdef index largest = np.iinfo(kind).max, first = number[sites[0]] if rows else 0
    cdef int count[2]
    cdef double diagonal
    cdef const int* neighbours
    cdef const float* weights
    for row in range(rows):
        site, diagonal, count[0], count[1] = sites[row], 0, 1, 0
        neighbours, weights = graph.row(site), graph.weights(site)
        for n in range(graph.degree[site]):
            other = neighbours[n]
            diagonal += weights[n]
            if other < graph.owned:
                row_columns[0, count[0]], row_values[0, count[0]] = number[other] - first, -weights[n]
                count[0] += number[other] >= 0
            else:
                row_columns[1, count[1]], row_values[1, count[1]] = number[other], -weights[n]
                count[1] += number[other] >= 0
        row_columns[0, 0], row_values[0, 0] = row, diagonal
        for part in range(2):
            for n in range(8):
                row_columns[part, count[part] + n] = largest
            write_sorted(&row_columns[part, 0], &row_values[part, 0], count[part],
                         &columns[part, starts[part, row]], &values[part, starts[part, row]])
            starts[part, row + 1] = starts[part, row] + count[part]
    return [(np.asarray(starts[part]), np.asarray(columns[part])[:starts[part, rows]],
             np.asarray(values[part])[:starts[part, rows]]) for part in range(2)]


cdef int label_trees(int[::1] parent) except -1:
    """Each node points at its strongest neighbour. Number the trees that this makes, in place, and count them."""
    cdef int[::1] path = np.empty(parent.shape[0], np.int32)
    cdef signed char[::1] depth = np.full(parent.shape[0], UNSEEN, np.int8)
    cdef int first, node, length, label, level, count = 0
    for first in range(parent.shape[0]):
        node, length = first, 0
        while depth[node] == UNSEEN:
            depth[node], path[length], length = ON_PATH, node, length + 1
            node = parent[node]
        label, level = parent[node], DEEPEST if depth[node] == ON_PATH else depth[node]
        while length:
            length, level = length - 1, level + 1
            if level > DEEPEST:
                label, level, count = count, 0, count + 1
            parent[path[length]], depth[path[length]] = label, level
    return count


def aggregate(const index[::1] starts, const index[::1] columns, const double[::1] values):
    """Each row's aggregate, and their number. Rows join their strongest neighbours."""
    cdef int row, best
    cdef Py_ssize_t entry
    cdef int[::1] label = np.empty(starts.shape[0] - 1, np.int32)
    cdef double strongest
    for row in range(label.shape[0]):
        best, strongest = row, 0
        for entry in range(starts[row], starts[row + 1]):
            best = columns[entry] if values[entry] < strongest else best
            strongest = min(strongest, values[entry])
        label[row] = best
    count = label_trees(label)
    return np.asarray(label), count


def coarsen(const index[::1] starts, const index[::1] columns, const double[::1] values, const int[::1] row_label,
            int rows, const int[::1] column_label, int width, double scale):
    """The CSR arrays of `scale` times the sums over the rows, and the columns, that share a label."""
    kind = np.asarray(starts).dtype
    cdef int[::1] head = np.full(rows, -1, np.int32), following = np.empty(row_label.shape[0], np.int32)
    cdef int[::1] last_seen = np.full(width, -1, np.int32)
    cdef double[::1] total = np.zeros(width), row_values = np.empty(width)
    cdef double[::1] sums = reserved([values.shape[0]], float)
    cdef index[::1] row_columns = np.empty(width + 9, kind), new_starts = np.zeros(rows + 1, kind)
    cdef index[::1] new_columns = reserved([values.shape[0]], kind)
    cdef int row, group, other, n, count
    cdef Py_ssize_t entry
    for row in range(row_label.shape[0]):
        following[row], head[row_label[row]] = head[row_label[row]], row
    for group in range(rows):
        row, count = head[group], 0
        while row >= 0:
            for entry in range(starts[row], starts[row + 1]):
                other = column_label[columns[entry]]
                row_columns[count] = other
                count += last_seen[other] != group
                last_seen[other] = group
                total[other] += values[entry]
            row = following[row]
        for n in range(count):
            row_values[n], total[row_columns[n]] = scale * total[row_columns[n]], 0
        for n in range(8):
            row_columns[count + n] = width
        if count:
            entry = new_starts[group]
            write_sorted(&row_columns[0], &row_values[0], count, &new_columns[entry], &sums[entry])
        new_starts[group + 1] = new_starts[group] + count
    return np.asarray(new_starts), np.asarray(new_columns)[:new_starts[rows]], np.asarray(sums)[:new_starts[rows]]
