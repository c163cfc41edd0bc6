"""The graph Laplacian dV/dpsi in the form that PETSc adopts without copying, and aggregates for its multigrid."""

from libc.stdint cimport int32_t, int64_t

from mak_mpi._kernels.graph cimport Graph

import numpy as np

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
    # Both parts get room for every entry; the pages that stay unused cost nothing.
    cdef index[:, ::1] starts = np.zeros((2, rows + 1), kind), columns = np.empty((2, entries), kind)
    cdef double[:, ::1] values = np.empty((2, entries)), row_values = np.empty((2, longest))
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


cdef int label_trees(int[::1] parent) noexcept:
    """Each node points at its strongest neighbour. Number the connected groups, in place, and count them."""
    cdef int node, root, label, count = 0
    for node in range(parent.shape[0]):
        # A label is stored as -1 - label. The path being walked is raised by the size, and ends in a label or itself.
        root = node
        while parent[root] >= 0 and parent[root] < parent.shape[0]:
            parent[root], root = parent[root] + parent.shape[0], parent[root]
        label = parent[root]
        if label >= 0:
            label, count = -1 - count, count + 1
        root = node
        while parent[root] >= 0:
            parent[root], root = label, parent[root] - parent.shape[0]
    for node in range(parent.shape[0]):
        parent[node] = -1 - parent[node]
    return count


def aggregate(const index[::1] starts, const index[::1] columns, const double[::1] values, int rounds):
    """Each row's aggregate, and their number. In each round every group joins the one it is most coupled to.

    A row is never parted from its strongest neighbour, which is the error that a smoother could not mend.
    """
    cdef int rows = starts.shape[0] - 1, count, row, group, other, best, n, touched
    cdef Py_ssize_t entry
    cdef int[::1] label = np.empty(rows, np.int32), parent, head, following, seen
    cdef double[::1] total
    cdef double strongest
    for row in range(rows):
        best, strongest = row, 0
        for entry in range(starts[row], starts[row + 1]):
            best = columns[entry] if values[entry] < strongest else best
            strongest = min(strongest, values[entry])
        label[row] = best
    count = label_trees(label)
    for _ in range(rounds - 1):
        head, following = np.full(count, -1, np.int32), np.empty(rows, np.int32)
        parent, seen, total = np.empty(count, np.int32), np.empty(count + 1, np.int32), np.zeros(count)
        for row in range(rows):
            following[row], head[label[row]] = head[label[row]], row
        for group in range(count):
            row, touched = head[group], 0
            while row >= 0:
                for entry in range(starts[row], starts[row + 1]):
                    other = label[columns[entry]]
                    seen[touched] = other
                    touched += (total[other] == 0) & (values[entry] < 0)
                    total[other] += min(values[entry], 0.0)
                row = following[row]
            best, strongest, total[group] = group, 0, 0
            for n in range(touched):
                best = seen[n] if total[seen[n]] < strongest else best
                strongest = min(strongest, total[seen[n]])
                total[seen[n]] = 0
            parent[group] = best
        count = label_trees(parent)
        for row in range(rows):
            label[row] = parent[label[row]]
    return np.asarray(label), count
