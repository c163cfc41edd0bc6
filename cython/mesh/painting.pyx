"""Points to a block of a periodic mesh and back, with B-spline windows of order 1 to 4.

Elements outside the block are skipped: the ranks that hold them get the point too.

Catalogues come in any order, so most of the time would go in waiting for memory. Points are therefore taken a group at
a time. Those whose windows lie wholly within the block are *inner*, and their nodes are fetched some points ahead.
"""

from libc.math cimport floor
from libc.stdint cimport int64_t

import numpy as np

cdef extern from *:
    """
    /* Without the empty statement, GCC finds that a function which only prefetches does nothing, and drops it. */
    #define mak_prefetch(address) do { __builtin_prefetch(address); __asm__ volatile(""); } while (0)
    """
    void prefetch "mak_prefetch" (const void* address) noexcept nogil

cdef enum:
    GROUP = 512  # points
    AHEAD = 16  # points
    MOST_RANKS_TOUCHED = 16  # by one window

ctypedef fused real:
    float
    double


# A window's shares along one axis. Each order has a type, so that its loops are compiled with fixed lengths.
cdef struct Ngp:
    double share[1]

cdef struct Cic:
    double share[2]

cdef struct Tsc:
    double share[3]

cdef struct Pcs:
    double share[4]

ctypedef fused Window:
    Ngp
    Cic
    Tsc
    Pcs


# What a field has at each node. A vector's components lie side by side, so that one fetch brings them all.
cdef struct Scalar:
    double component[1]

cdef struct Vector:
    double component[3]

ctypedef fused Value:
    Scalar
    Vector


cdef struct Axis:
    double offset  # of the mesh's first node
    double cell
    double shift  # of the points, in voxels
    int order
    int64_t period
    int64_t start  # of the block
    int64_t length
    int64_t stride  # in nodes

cdef struct Support:  # the nodes of a window that lie in the block, along one axis
    int count
    int64_t index[4]
    double share[4]

cdef struct InnerPoint:
    Py_ssize_t row
    int64_t corner  # the place in the block of its window's first node
    double fraction[3]

cdef struct Group:
    int inner_count
    int edge_count
    InnerPoint inner[GROUP]
    Py_ssize_t edge[GROUP]  # the rows of the other points that may touch the block


cdef inline double window_start(const Axis* axis, double position) noexcept nogil:
    """Its whole part is the window's first node, and its fraction decides the shares."""
    cdef double in_voxels = (position - axis.offset) / axis.cell + axis.shift
    return in_voxels + 1 - 0.5 * axis.order


cdef inline void find_shares(double* share, double t, int order) noexcept nogil:
    cdef double u = 1 - t
    if order == 2:
        share[0] = u
        share[1] = t
    elif order == 3:
        share[0] = 0.5 * u * u
        share[1] = 0.5 + t * u
        share[2] = 0.5 * t * t
    elif order == 4:
        share[0] = u * u * u / 6
        share[1] = (4 - 6 * t * t + 3 * t * t * t) / 6
        share[2] = (4 - 6 * u * u + 3 * u * u * u) / 6
        share[3] = t * t * t / 6
    else:
        share[0] = 1


cdef inline void find_support(Support* support, const Axis* axis, double position) noexcept nogil:
    cdef double start = window_start(axis, position)
    cdef int64_t node = <int64_t>start - (start < <int64_t>start)
    cdef double share[4]
    cdef int tap, count = 0
    find_shares(share, start - node, axis.order)
    if node < 0 or node >= axis.period:
        node -= axis.period * <int64_t>floor(<double>node / axis.period)
    for tap in range(axis.order):
        support.index[count] = node - axis.start
        support.share[count] = share[tap]
        count += axis.start <= node < axis.start + axis.length
        node = node + 1 if node + 1 < axis.period else 0
    support.count = count


cdef inline bint misses_block(const Axis* axis, double within) noexcept nogil:
    """Whether a window that starts so far into the block surely has no node there. One that wraps round may have."""
    cdef double start = within + axis.start
    cdef bint is_unwrapped = (start >= 0) & (start < axis.period - axis.order + 1)
    return is_unwrapped & ((within < 1 - axis.order) | (within >= axis.length))


cdef void sort_group(Group* group, const Axis* given_axes, const double[:, ::1] points,
                     Py_ssize_t first) noexcept nogil:
    """Sort the next points into inner ones and those on an edge, and leave out those that surely miss the block."""
    cdef Axis axes[3]  # a copy, which the compiler knows that no store changes
    cdef double within[3]
    cdef Py_ssize_t row
    cdef int dimension, inner_count = 0, edge_count = 0
    cdef bint is_inner
    cdef int64_t node, corner
    cdef InnerPoint* point
    for dimension in range(3):
        axes[dimension] = given_axes[dimension]
    for row in range(first, min(first + GROUP, points.shape[0])):
        is_inner = True
        for dimension in range(3):
            within[dimension] = window_start(&axes[dimension], points[row, dimension]) - axes[dimension].start
            is_inner &= 0 <= within[dimension] < axes[dimension].length - axes[dimension].order + 1
        if is_inner:
            point = &group.inner[inner_count]
            inner_count += 1
            corner = 0
            for dimension in range(3):
                node = <int64_t>within[dimension]
                point.fraction[dimension] = within[dimension] - node
                corner += node * axes[dimension].stride
            point.row = row
            point.corner = corner
        elif not (misses_block(&axes[0], within[0]) | misses_block(&axes[1], within[1])):
            group.edge[edge_count] = row
            edge_count += 1
    group.inner_count = inner_count
    group.edge_count = edge_count


cdef inline void fetch_window(const real* block, const Axis* axes, int64_t corner, int order,
                              int components) noexcept nogil:
    cdef int i, j
    cdef const real* line
    for i in range(order):
        for j in range(order):
            line = block + components * (corner + i * axes[0].stride + j * axes[1].stride)
            prefetch(line)
            if components * order > 2:  # it may well reach into the cache's next line
                prefetch(line + components * order - 1)


cdef void paint_inner(Window* kind, real* block, const Axis* axes, const Group* group,
                      const double* weights) noexcept nogil:
    """Only the type of `kind` counts."""
    cdef int order = sizeof(Window) // sizeof(double)
    cdef Window along[3]
    cdef int number, dimension, i, j, k
    cdef const InnerPoint* point
    cdef double weight, column
    cdef real* line
    for number in range(group.inner_count):
        if number + AHEAD < group.inner_count:
            fetch_window[real](block, axes, group.inner[number + AHEAD].corner, order, 1)
        point = &group.inner[number]
        for dimension in range(3):
            find_shares(along[dimension].share, point.fraction[dimension], order)
        weight = 1 if weights == NULL else weights[point.row]
        for i in range(order):
            for j in range(order):
                column = weight * along[0].share[i] * along[1].share[j]
                line = block + point.corner + i * axes[0].stride + j * axes[1].stride
                for k in range(order):
                    line[k] += column * along[2].share[k]


cdef void read_inner(Window* kind, real* block, Value* values, const Axis* axes, const Group* group) noexcept nogil:
    """Only the type of `kind` counts."""
    cdef int order = sizeof(Window) // sizeof(double)
    cdef int components = sizeof(Value) // sizeof(double)
    cdef Window along[3]
    cdef int number, dimension, i, j, k, entry, component
    cdef const InnerPoint* point
    cdef double total, column
    cdef double mean_line[4 * 3]
    cdef const real* line
    for number in range(group.inner_count):
        if number + AHEAD < group.inner_count:
            fetch_window[real](block, axes, group.inner[number + AHEAD].corner, order, components)
        point = &group.inner[number]
        for dimension in range(3):
            find_shares(along[dimension].share, point.fraction[dimension], order)
        for entry in range(order * components):
            mean_line[entry] = 0
        for i in range(order):
            for j in range(order):
                column = along[0].share[i] * along[1].share[j]
                line = block + components * (point.corner + i * axes[0].stride + j * axes[1].stride)
                for entry in range(order * components):
                    mean_line[entry] += line[entry] * column
        for component in range(components):
            total = 0
            for k in range(order):
                total += mean_line[k * components + component] * along[2].share[k]
            values[point.row].component[component] = total


cdef void paint_edge(real* block, const Axis* axes, const double* position, double weight) noexcept nogil:
    cdef Support along[3]
    cdef int dimension, i, j, k
    cdef double column
    cdef real* line
    for dimension in range(3):
        find_support(&along[dimension], &axes[dimension], position[dimension])
    for i in range(along[0].count):
        for j in range(along[1].count):
            column = weight * along[0].share[i] * along[1].share[j]
            line = block + along[0].index[i] * axes[0].stride + along[1].index[j] * axes[1].stride
            for k in range(along[2].count):
                line[along[2].index[k]] += column * along[2].share[k]


cdef void read_edge(real* block, Value* value, const Axis* axes, const double* position) noexcept nogil:
    cdef int components = sizeof(Value) // sizeof(double)
    cdef Support along[3]
    cdef int dimension, i, j, k, component
    cdef double column
    cdef Value total = value[0]
    cdef const real* line
    cdef const real* node
    for dimension in range(3):
        find_support(&along[dimension], &axes[dimension], position[dimension])
    for i in range(along[0].count):
        for j in range(along[1].count):
            column = along[0].share[i] * along[1].share[j]
            line = block + components * (along[0].index[i] * axes[0].stride + along[1].index[j] * axes[1].stride)
            for k in range(along[2].count):
                node = line + components * along[2].index[k]
                for component in range(components):
                    total.component[component] += node[component] * column * along[2].share[k]
    value[0] = total


cdef void paint_points(real* block, const Axis* axes, const double[:, ::1] points,
                       const double* weights) noexcept nogil:
    cdef Group group
    cdef Py_ssize_t row, first = 0
    cdef int number
    while first < points.shape[0]:
        sort_group(&group, axes, points, first)
        if axes.order == 1:
            paint_inner(<Ngp*>NULL, block, axes, &group, weights)
        elif axes.order == 2:
            paint_inner(<Cic*>NULL, block, axes, &group, weights)
        elif axes.order == 3:
            paint_inner(<Tsc*>NULL, block, axes, &group, weights)
        else:
            paint_inner(<Pcs*>NULL, block, axes, &group, weights)
        for number in range(group.edge_count):
            row = group.edge[number]
            paint_edge(block, axes, &points[row, 0], 1 if weights == NULL else weights[row])
        first += GROUP


cdef void read_points(real* block, Value* values, const Axis* axes, const double[:, ::1] points) noexcept nogil:
    """The values must start at 0."""
    cdef Group group
    cdef Py_ssize_t row, first = 0
    cdef int number
    while first < points.shape[0]:
        sort_group(&group, axes, points, first)
        if axes.order == 1:
            read_inner(<Ngp*>NULL, block, values, axes, &group)
        elif axes.order == 2:
            read_inner(<Cic*>NULL, block, values, axes, &group)
        elif axes.order == 3:
            read_inner(<Tsc*>NULL, block, values, axes, &group)
        else:
            read_inner(<Pcs*>NULL, block, values, axes, &group)
        for number in range(group.edge_count):
            row = group.edge[number]
            read_edge(block, &values[row], axes, &points[row, 0])
        first += GROUP


cdef inline int distinct_parts(int* parts, const Axis* whole, double position, const int[::1] part_of) noexcept nogil:
    """The rows of the grid of ranks, or its columns, that a window reaches."""
    cdef double start = window_start(whole, position)
    cdef Support support
    cdef int tap, part, count = 0
    if 0 <= start < whole.period - whole.order + 1:
        parts[0] = part_of[<int64_t>start]
        if parts[0] == part_of[<int64_t>start + whole.order - 1]:
            return 1
    find_support(&support, whole, position)
    for tap in range(support.count):
        part = part_of[support.index[tap]]
        if count == 0 or (part != parts[count - 1] and part != parts[0]):
            parts[count] = part
            count += 1
    return count


cdef class Painter:
    """A window of this `order` on a block of a mesh whose first node lies at `offset`. Points move by `shift` voxels.

    The mesh has the shape `period`, and the block has the shape `shape` and begins at the node `start`.
    """

    cdef Axis axes[3]
    cdef tuple shape

    def __init__(self, int order, offset, cell, double shift, period, start, shape):
        self.shape = tuple(shape)
        strides = (shape[1] * shape[2], shape[2], 1)
        for axis in range(3):
            self.axes[axis] = Axis(
                offset[axis], cell[axis], shift, order, period[axis], start[axis], shape[axis], strides[axis]
            )

    cdef require_shape(self, Py_ssize_t* shape):
        if (shape[0], shape[1], shape[2]) != self.shape:
            raise ValueError(f"the block's shape is not {self.shape}")

    def paint(self, real[:, :, ::1] block, const double[:, ::1] points, const double[::1] weights):
        """Add the points to the block. Without weights, each has 1."""
        self.require_shape(block.shape)
        if block.size and points.size:
            paint_points(&block[0, 0, 0], self.axes, points, NULL if weights is None else &weights[0])

    def read(self, const real[:, :, :, ::1] block, const double[:, ::1] points):
        """What the block gives each point. Its last axis holds a scalar or a vector, and so does the result's."""
        self.require_shape(block.shape)
        cdef double[:, ::1] values = np.zeros((points.shape[0], block.shape[3]))
        if block.size and points.size:
            if block.shape[3] == 3:
                read_points(<real*>&block[0, 0, 0, 0], <Vector*>&values[0, 0], self.axes, points)
            else:
                read_points(<real*>&block[0, 0, 0, 0], <Scalar*>&values[0, 0], self.axes, points)
        return np.asarray(values)

    def rows_to_lend(self, const double[:, ::1] points, const int[::1] row_of, const int[::1] column_of,
                     const int[:, ::1] pencil_rank, int this_rank, int rank_count):
        """The points whose windows reach other ranks' blocks, in a run for each rank, and the lengths of those runs."""
        cdef Axis whole[2]
        cdef int rows[4]
        cdef int columns[4]
        cdef int i, j, row_count, column_count
        cdef Py_ssize_t point, count = 0
        cdef int64_t[::1] which = np.empty(points.shape[0] + MOST_RANKS_TOUCHED, np.int64)
        cdef int[::1] ranks = np.empty(which.shape[0], np.int32)
        for i in range(2):
            whole[i] = self.axes[i]
            whole[i].start = 0
            whole[i].length = whole[i].period
        for point in range(points.shape[0]):
            if count + MOST_RANKS_TOUCHED > which.shape[0]:
                which = np.resize(which, 2 * count + MOST_RANKS_TOUCHED)
                ranks = np.resize(ranks, which.shape[0])
            row_count = distinct_parts(rows, &whole[0], points[point, 0], row_of)
            column_count = distinct_parts(columns, &whole[1], points[point, 1], column_of)
            for i in range(row_count):
                for j in range(column_count):
                    which[count] = point
                    ranks[count] = pencil_rank[rows[i], columns[j]]
                    count += ranks[count] != this_rank
        return sorted_by_rank(which[:count], ranks[:count], rank_count)


cdef tuple sorted_by_rank(const int64_t[::1] rows, const int[::1] ranks, int rank_count):
    """A counting sort. Also returns each rank's count."""
    counts = np.bincount(ranks, minlength=rank_count)
    cdef int64_t[::1] next_place = np.cumsum(counts) - counts
    cdef int64_t[::1] ordered = np.empty(rows.shape[0], np.int64)
    cdef Py_ssize_t entry
    for entry in range(rows.shape[0]):
        ordered[next_place[ranks[entry]]] = rows[entry]
        next_place[ranks[entry]] += 1
    return np.asarray(ordered), counts


def add_to_rows(double[:, ::1] values, const int64_t[::1] rows, const double[:, ::1] parts):
    """values[rows] += parts, where a row may occur more than once."""
    cdef Py_ssize_t entry, column
    for entry in range(rows.shape[0]):
        for column in range(values.shape[1]):
            values[rows[entry], column] += parts[entry, column]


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
