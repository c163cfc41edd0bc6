"""A rank's rows of a graph Laplacian, with what a multigrid cycle does to them.

With the couplings w_ij, and the *anchor* a_i that couples row i to the sites that are held fixed, its product is

    (L x)_i = a_i x_i + sum over j of w_ij (x_i - x_j).

The Hessian dV/dpsi is one, and borrows the graph's own rows. A vector has a value for each row and then for each
ghost. The couplings are in single precision and all else in double, since they can differ by a factor of 1e9.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t

from mak_mpi._kernels.graph cimport Graph

import numpy as np

from mak_mpi._kernels.graph import reserved

cdef extern from "row_product.h" nogil:
    enum:
        ROW_STEP "MAK_ROW_STEP"
    double mak_row_product(const int* columns, const float* weights, int length, const double* x)
    void mak_prefetch_rows(const int* columns, const float* weights, int direction)

cdef enum:
    UNSEEN = -2
    ON_PATH = -1
    DEEPEST = 2  # smoothly varying couplings make long chains, which must be cut

# Ghosts lag a sweep behind. Without this share of their couplings on the smoother's diagonal, two strongly coupled
# rows on different ranks would only swap values.
cdef double GHOST_DAMPING = 0.25
# A row stays alone if this share of its coupling to a ghost beats all others. It can join that one on a later level.
cdef float GHOST_STRENGTH = 0.3

ctypedef fused index:
    int32_t
    int64_t


cdef int label_trees(int[::1] parent) except -1:
    """Each node points at its strongest neighbour. Number the trees that this makes, in place, and count them."""
    cdef int[::1] path = np.empty(parent.shape[0], np.int32)
    cdef signed char[::1] depth = np.full(parent.shape[0], UNSEEN, np.int8)
    cdef int first, node, length, label, level, count = 0
    for first in range(parent.shape[0]):
        if parent[first] < 0:
            continue
        node, length = first, 0
        while depth[node] == UNSEEN:
            depth[node], path[length], length = ON_PATH, node, length + 1
            node = parent[node] if parent[node] >= 0 else node
        label, level = parent[node], DEEPEST if depth[node] == ON_PATH else depth[node]
        while length:
            length, level = length - 1, level + 1
            if level > DEEPEST:
                label, level, count = count, 0, count + 1
            parent[path[length]], depth[path[length]] = label, level
    return count


cdef inline void write_sorted(const index* columns, const double* values, int count, index* sorted_columns,
                              double* sorted_values) noexcept nogil:
    """Sort distinct columns by counting, which has no branches to mispredict. `columns` is padded with large ones."""
    cdef int n, other, place, padded = (count + 7) & ~7
    for n in range(count):
        place = 0
        for other in range(padded):
            place += columns[other] < columns[n]
        sorted_columns[place], sorted_values[place] = columns[n], values[n]


def distinct_in_runs(const int[::1] labels, lengths):
    """Each run's distinct labels as they first appear, their numbers, and each label's place among them all.

    The label -1 is left out, and gets the place -1.
    """
    cdef Py_ssize_t n, end = 0, found = 0, first_of_run
    cdef Py_ssize_t[::1] distinct = np.empty(labels.shape[0], np.intp)
    cdef int[::1] which = np.empty(labels.shape[0], np.int32)
    cdef int[::1] last_place = np.full(np.asarray(labels).max(initial=0) + 1, -1, np.int32)
    counts = []
    for length in lengths:
        first_of_run = found
        end = end + length
        for n in range(end - length, end):
            if labels[n] >= 0 and last_place[labels[n]] < first_of_run:
                last_place[labels[n]], distinct[found] = found, labels[n]
                found += 1
            which[n] = last_place[labels[n]] if labels[n] >= 0 else -1
        counts.append(found - first_of_run)
    return np.asarray(distinct)[:found], counts, np.asarray(which)


def add_multiple(double[::1] values, double factor, const double[::1] others):
    """Without NumPy's temporary array."""
    cdef Py_ssize_t n
    for n in range(values.shape[0]):
        values[n] += factor * others[n]


def eighth_powers(const double[::1] values, const double[::1] limits):
    """The sum of (value / limit)^8."""
    cdef Py_ssize_t n
    cdef double power, total = 0
    for n in range(values.shape[0]):
        power = values[n] / limits[n]
        power *= power
        power *= power
        total += power * power
    return total


@cython.final
cdef class Rows:
    """Each row is padded to a multiple of ROW_STEP entries with couplings of 0."""

    cdef readonly Py_ssize_t count, size
    cdef const int64_t[::1] first
    cdef const int[::1] degree
    cdef int[::1] columns
    cdef float[::1] weights
    cdef double[::1] diagonal
    cdef float[::1] anchors  # the couplings to sites that are held fixed, if there are any
    cdef float[::1] relaxation  # 1 / the diagonal that the smoother uses

    @staticmethod
    def of_graph(Graph graph):
        """Valid until the graph changes."""
        cdef Rows rows = Rows()
        rows.count = graph.owned
        rows.size = graph.size
        rows.first = graph.first
        rows.degree = graph.degree
        rows.columns = graph.neighbours
        rows.weights = graph.couplings
        rows.anchors = None
        rows.complete()
        return rows

    @staticmethod
    def of_entries(degrees, columns, weights, anchors, size):
        """From what `entries` gives."""
        cdef Rows rows = Rows()
        padding = -degrees % ROW_STEP
        shifts = np.cumsum(padding) - padding
        places = np.arange(len(columns)) + np.repeat(shifts, degrees)
        room = len(columns) + padding.sum() + 1
        padded_columns = np.zeros(room, np.int32)
        padded_columns[places] = columns
        padded_weights = np.zeros(room, np.float32)
        padded_weights[places] = weights
        rows.count = len(degrees)
        rows.size = size
        rows.degree = degrees
        rows.anchors = anchors
        rows.first = np.cumsum(degrees) - degrees + shifts
        rows.columns = padded_columns
        rows.weights = padded_weights
        rows.complete()
        return rows

    def entries(self):
        """The degrees, the columns and the couplings end to end, and the anchors."""
        degrees = np.asarray(self.degree)[:self.count]
        shifts = np.asarray(self.first)[:self.count] - (np.cumsum(degrees) - degrees)
        places = np.arange(degrees.sum()) + np.repeat(shifts, degrees)
        anchors = np.zeros(self.count, np.float32) if self.anchors is None else np.asarray(self.anchors)
        return degrees, np.asarray(self.columns)[places], np.asarray(self.weights)[places], anchors

    cdef int complete(self) except -1:
        cdef Py_ssize_t row, entry, end
        cdef double total, foreign
        self.diagonal = np.empty(self.count)
        self.relaxation = np.empty(self.count, np.float32)
        for row in range(self.count):
            end = self.first[row] + self.degree[row]
            for entry in range(end, end + (-self.degree[row] & (ROW_STEP - 1))):
                self.columns[entry], self.weights[entry] = row, 0
            total, foreign = 0 if self.anchors is None else self.anchors[row], 0
            for entry in range(self.first[row], end):
                total += self.weights[entry]
                foreign += self.weights[entry] * (self.columns[entry] >= self.count)
            self.diagonal[row] = total
            self.relaxation[row] = 1 / (total + GHOST_DAMPING * foreign) if total > 0 else 0
        return 0

    cdef inline double applied(self, Py_ssize_t row, const double* x, int direction) noexcept:
        cdef int64_t first = self.first[row]
        mak_prefetch_rows(&self.columns[first], &self.weights[first], direction)
        return self.diagonal[row] * x[row] - mak_row_product(&self.columns[first], &self.weights[first],
                                                             self.degree[row], x)

    def named_ghosts(self):
        """The ghosts that some row names, as places in a vector."""
        cdef unsigned char[::1] named = np.zeros(self.size, np.uint8)
        cdef Py_ssize_t row, entry
        for row in range(self.count if self.size > self.count else 0):
            for entry in range(self.first[row], self.first[row] + self.degree[row]):
                named[self.columns[entry]] = True
        return self.count + np.flatnonzero(named[self.count:])

    # The cycle

    def multiply(self, const double[::1] x, double[::1] product):
        cdef Py_ssize_t row
        for row in range(self.count):
            product[row] = self.applied(row, &x[0], 1)

    def smooth_forwards(self, const double[::1] rhs, double[::1] x):
        """A Gauss-Seidel sweep."""
        cdef Py_ssize_t row
        for row in range(self.count):
            x[row] += self.relaxation[row] * (rhs[row] - self.applied(row, &x[0], 1))

    def smooth_backwards(self, const double[::1] rhs, double[::1] x):
        cdef Py_ssize_t row
        for row in range(self.count - 1, -1, -1):
            x[row] += self.relaxation[row] * (rhs[row] - self.applied(row, &x[0], -1))

    def restrict_residual(self, const double[::1] rhs, const double[::1] x, const int[::1] label, double[::1] sums):
        cdef Py_ssize_t row
        sums[:] = 0
        for row in range(self.count):
            if label[row] >= 0:
                sums[label[row]] += rhs[row] - self.applied(row, &x[0], 1)

    def add_interpolated(self, const double[::1] coarse, const int[::1] label, double scale, double[::1] x):
        cdef Py_ssize_t row
        for row in range(self.count):
            if label[row] >= 0:
                x[row] += scale * coarse[label[row]]

    # Other levels

    def aggregates(self):
        """Each row's aggregate, and their number. Rows join their strongest neighbours on this rank.

        A row with no neighbour at all gets the label -1, since the smoother solves it.
        """
        cdef int[::1] label = np.empty(self.count, np.int32)
        cdef Py_ssize_t row, entry
        cdef int best
        cdef float weight, strongest
        for row in range(self.count):
            best, strongest = row, 0
            for entry in range(self.first[row], self.first[row] + self.degree[row]):
                weight = self.weights[entry] * (1 if self.columns[entry] < self.count else GHOST_STRENGTH)
                best = self.columns[entry] if weight > strongest else best
                strongest = max(strongest, weight)
            label[row] = -1 if not self.degree[row] else best if best < self.count else row
        count = label_trees(label)
        return np.asarray(label), count

    def merged(self, const int[::1] label, int count, int size):
        """The Laplacian of the groups that share a label. Rows and ghosts with the label -1 are held fixed."""
        cdef Rows coarse = Rows()
        cdef int[::1] head = np.full(count, -1, np.int32), following = np.empty(self.count, np.int32)
        cdef int[::1] degree = np.empty(count, np.int32), last_seen = np.full(size + 1, -1, np.int32)
        cdef int64_t[::1] first = np.empty(count, np.int64)
        cdef double[::1] total = np.zeros(size + 1)
        cdef Py_ssize_t row, entry, end = 0, room = np.sum(self.degree[:self.count]) + ROW_STEP * (count + 1)
        cdef int group, other
        coarse.columns = reserved([room], np.int32)
        coarse.weights = reserved([room], np.float32)
        coarse.anchors = np.zeros(count, np.float32)
        for row in range(self.count):
            if label[row] >= 0:
                following[row], head[label[row]] = head[label[row]], row
        for group in range(count):
            # Labels are counted from 1 here, and 0 stands for all that is fixed.
            first[group], row, last_seen[0], last_seen[group + 1], total[0] = end, head[group], group, group, 0
            while row >= 0:
                for entry in range(self.first[row], self.first[row] + self.degree[row]):
                    other = label[self.columns[entry]] + 1
                    coarse.columns[end] = other - 1
                    end += last_seen[other] != group
                    last_seen[other] = group
                    total[other] += self.weights[entry]
                total[0] += 0 if self.anchors is None else self.anchors[row]
                row = following[row]
            for entry in range(first[group], end):
                other = coarse.columns[entry] + 1
                coarse.weights[entry], total[other] = total[other], 0
            degree[group], coarse.anchors[group], total[group + 1] = end - first[group], total[0], 0
            end += -end & (ROW_STEP - 1)
        coarse.count = count
        coarse.size = size
        coarse.first = first
        coarse.degree = degree
        coarse.complete()
        return coarse

    def assembled(self, const index[::1] number):
        """CSR arrays for the owned columns, numbered from 0, and for the ghosts, which have their `number`."""
        kind = np.asarray(number).dtype
        degrees = np.asarray(self.degree)[:self.count]
        cdef Py_ssize_t row, entry, entries = degrees.sum() + self.count + 1
        cdef int n, other, part, longest = degrees.max(initial=0) + 9
        cdef index[:, ::1] starts = np.zeros((2, self.count + 1), kind), columns = reserved((2, entries), kind)
        cdef double[:, ::1] values = reserved((2, entries), float), row_values = np.empty((2, longest))
        cdef index[:, ::1] row_columns = np.empty((2, longest), kind)
        cdef index largest = np.iinfo(kind).max
        cdef int count[2]
        for row in range(self.count):
            row_columns[0, 0], row_values[0, 0], count[0], count[1] = row, self.diagonal[row], 1, 0
            for entry in range(self.first[row], self.first[row] + self.degree[row]):
                other = self.columns[entry]
                part = other >= self.count
                row_columns[part, count[part]] = number[other] if part else other
                row_values[part, count[part]] = -self.weights[entry]
                count[part] += 1
            for part in range(2):
                for n in range(8):
                    row_columns[part, count[part] + n] = largest
                write_sorted(&row_columns[part, 0], &row_values[part, 0], count[part],
                             &columns[part, starts[part, row]], &values[part, starts[part, row]])
                starts[part, row + 1] = starts[part, row] + count[part]
        return [(np.asarray(starts[part]), np.asarray(columns[part])[:starts[part, self.count]],
                 np.asarray(values[part])[:starts[part, self.count]]) for part in range(2)]
