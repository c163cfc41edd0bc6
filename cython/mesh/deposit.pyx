"""Laguerre cells on a periodic mesh: each node gets the exact integral of a third-order window over every cell.

A window of lower order would alias the thin gaps between shrunken cells to large scales. window.h defines the
window, and turns its integral into one over the surface: only faces are cut along the voxels' walls, never solids.
"""

cimport cython
from laguerre cimport Cell, clip_by_sites, finish, prepare, start
from libc.math cimport INFINITY, fabs, floor
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memset
from polyhedron cimport Polyhedron, release, resize

from mak_mpi._kernels.graph cimport Graph

import numpy as np

from mak_mpi._kernels.graph import lengthened

cdef extern from "window.h" nogil:
    void mak_add_polygon(double* differences, const ptrdiff_t* stride, const double* corners, int count,
                         const double* floor)

cdef enum:
    RECENT_BITS = 5  # a node waits for its neighbours' shares until one this many bits away along an axis evicts it
    RECENT_MASK = (1 << RECENT_BITS) - 1
    RECENT_NODES = 1 << 3 * RECENT_BITS

cdef double ROUNDING = 1e-15  # of the mean density


cdef struct Corner:
    double at[3]

cdef struct Share:
    int64_t node
    double amount

cdef struct Scratch:
    Corner* polygons  # ten, of `room` corners each: a face, and three for each axis
    double* differences  # for the nodes of the cell's bounding box, with 1 more on each side and 2 below
    Py_ssize_t room, node_room
    ptrdiff_t stride[2]
    double floor[3]  # of the voxel that the slicing has reached


cdef inline int split(const Corner* p, int* count, int axis, double level, Corner* below, Corner* above) noexcept nogil:
    """Returns the number of corners below the level, and leaves the number above in `count`."""
    cdef int n, k, lower = 0, upper = 0
    cdef Corner a = p[count[0] - 1], b, crossing
    cdef double t
    cdef bint crosses
    for n in range(count[0]):
        b = p[n]
        t = (level - a.at[axis]) / (b.at[axis] - a.at[axis])
        for k in range(3):
            crossing.at[k] = level if k == axis else a.at[k] + t * (b.at[k] - a.at[k])
        crosses = (a.at[axis] < level) != (b.at[axis] < level)
        below[lower], above[upper] = crossing, crossing
        lower, upper = lower + crosses, upper + crosses
        below[lower], above[upper] = b, b
        lower, upper = lower + (b.at[axis] < level), upper + (b.at[axis] >= level)
        a = b
    count[0] = upper
    return lower


# One type per axis, so that each level of the recursion is compiled with its axis known.
cdef struct AlongX:
    char unused
cdef struct AlongY:
    char unused
cdef struct AlongZ:
    char unused
ctypedef fused Along:
    AlongX
    AlongY
    AlongZ


cdef void slice_up(Along* _along, Scratch* s, const Corner* p, int count, double* nodes) noexcept nogil:
    cdef int axis = 0 if Along is AlongX else 1 if Along is AlongY else 2
    cdef int n, layer, piece_count
    cdef double low = p[0].at[axis], high = low
    cdef Corner* buffers = s.polygons + (1 + 3 * axis) * s.room
    cdef const Corner* piece
    cdef Corner* rest
    for n in range(1, count):
        low, high = min(low, p[n].at[axis]), max(high, p[n].at[axis])
    for layer in range(<int>low, <int>high + 1):
        piece, piece_count = p, count
        if layer < <int>high:
            rest = buffers + (1 + (layer & 1)) * s.room
            piece, piece_count = buffers, split(p, &count, axis, layer + 1, buffers, rest)
            p = rest
        s.floor[axis] = layer
        if Along is AlongX:
            slice_up(<AlongY*>NULL, s, piece, piece_count, nodes + layer * s.stride[0])
        elif Along is AlongY:
            slice_up(<AlongZ*>NULL, s, piece, piece_count, nodes + layer * s.stride[1])
        else:
            mak_add_polygon(nodes + layer, s.stride, <const double*>piece, piece_count, s.floor)


@cython.final
cdef class Overlaps:
    """Cell i is shrunk towards its site by the fraction `growth` along each axis, and keeps its mass."""

    cdef Graph graph
    cdef Cell cell
    cdef Scratch scratch
    cdef int64_t nmesh[3]
    cdef int64_t corner[3]
    cdef int64_t span[3]
    cdef double per_length[3]
    cdef double shrink[3]
    cdef Share* recent
    cdef int64_t[::1] indices
    cdef double[::1] amounts
    cdef Py_ssize_t count
    cdef readonly Py_ssize_t done

    def __init__(self, Graph graph, const double[::1] box, nmesh, growth):
        self.graph = graph
        prepare(&self.cell, box)
        for axis in range(3):
            self.nmesh[axis] = nmesh[axis]
            self.per_length[axis] = nmesh[axis] / box[axis]
            self.shrink[axis] = 1 - growth[axis]
        self.indices = np.empty(0, np.int64)
        self.amounts = np.empty(0)
        resize(&self.recent, RECENT_NODES * sizeof(Share))
        memset(self.recent, 0, RECENT_NODES * sizeof(Share))

    def __dealloc__(self):
        release(&self.cell.shape)
        free(self.scratch.polygons)
        free(self.scratch.differences)
        free(self.recent)

    cdef int place(self, const double* site) except -1:
        """Move the vertices into the frame of the cell's bounding box, in voxels, and clear that box."""
        cdef Polyhedron* p = &self.cell.shape
        cdef Scratch* s = &self.scratch
        cdef int axis, n
        cdef double* values
        cdef double low, high, origin, scale
        for axis in range(3):
            values = p.x if axis == 0 else p.y if axis == 1 else p.z
            low, high = INFINITY, -INFINITY
            for n in range(p.vertices):
                low, high = min(low, values[p.listed[n]]), max(high, values[p.listed[n]])
            scale, origin = self.shrink[axis] * self.per_length[axis], site[axis] * self.per_length[axis] + 0.5
            # The slack keeps rounded crossings inside the box.
            self.corner[axis] = <int64_t>floor(origin + scale * low - 1e-6)
            origin -= self.corner[axis]
            self.span[axis] = <int64_t>(origin + scale * high + 1e-6) + 1
            for n in range(p.vertices):
                values[p.listed[n]] = origin + scale * values[p.listed[n]]
        s.stride[1] = self.span[2] + 3
        s.stride[0] = (self.span[1] + 2) * s.stride[1]
        cdef Py_ssize_t nodes = (self.span[0] + 2) * s.stride[0]
        if nodes > s.node_room:
            resize(&s.differences, nodes * sizeof(double))
            s.node_room = nodes
        if 8 * p.vertices + 8 > s.room:  # slicing along an axis at most doubles a polygon's corners
            s.room = 8 * p.vertices + 8
            resize(&s.polygons, 10 * s.room * sizeof(Corner))
        memset(s.differences, 0, nodes * sizeof(double))
        return 0

    cdef void slice_faces(self) noexcept:
        cdef Polyhedron* p = &self.cell.shape
        cdef Corner* face = self.scratch.polygons
        cdef int n, first, edge, count
        for n in range(p.vertices):
            for first in range(4 * p.listed[n], 4 * p.listed[n] + 3):
                edge, count = first, 0
                while p.left[edge] >= 0:
                    p.left[edge] = -1
                    face[count].at[0], face[count].at[1] = p.x[edge >> 2], p.y[edge >> 2]
                    face[count].at[2] = p.z[edge >> 2]
                    count += 1
                    edge = p.twin[edge] + 1
                    edge -= 3 * (edge & 3 == 3)
                if count:
                    slice_up(<AlongX*>NULL, &self.scratch, face, count, self.scratch.differences)

    cdef inline int64_t wrapped(self, int axis, int64_t offset) noexcept:
        cdef int64_t index = self.corner[axis] + offset
        if 0 <= index < self.nmesh[axis]:
            return index
        return (index % self.nmesh[axis] + self.nmesh[axis]) % self.nmesh[axis]

    cdef int reserve(self, Py_ssize_t entries) except -1:
        if self.count + entries >= self.indices.shape[0]:
            self.indices = lengthened(self.indices, self.count + entries + RECENT_NODES)
            self.amounts = lengthened(self.amounts, self.count + entries + RECENT_NODES)
        return 0

    cdef inline void evict(self, Share* share) noexcept:
        self.indices[self.count], self.amounts[self.count] = share.node, share.amount
        self.count += fabs(share.amount) > ROUNDING
        share.amount = 0

    cdef int emit(self) except -1:
        """Add the cell's weights to the recent nodes. Some 80 cells share a node, and this merges most of them."""
        cdef int64_t i, j, k, x, y, z, column
        cdef const double* differences
        cdef Share* recent
        cdef Share* share
        cdef double weight, density = 1 / (self.shrink[0] * self.shrink[1] * self.shrink[2])
        cdef int64_t top = self.wrapped(2, self.span[2]), layers = self.nmesh[2]
        self.reserve((self.span[0] + 2) * self.scratch.stride[0])
        for i in range(self.span[0] + 2):
            x = self.wrapped(0, i - 1)
            for j in range(self.span[1] + 2):
                y = self.wrapped(1, j - 1)
                differences = self.scratch.differences + i * self.scratch.stride[0] + j * self.scratch.stride[1]
                column = (x * self.nmesh[1] + y) * layers
                recent = self.recent + (((x & RECENT_MASK) << RECENT_BITS | y & RECENT_MASK) << RECENT_BITS)
                weight, z = 0, top
                for k in range(self.span[2] + 2, 0, -1):  # a closed surface leaves nothing for the lowest
                    weight += differences[k]
                    share = recent + (z & RECENT_MASK)
                    if share.node != column + z:
                        self.evict(share)
                        share.node = column + z
                    share.amount += weight * density
                    z = (z if z else layers) - 1
        return 0

    cdef int evict_all(self) except -1:
        cdef int place
        self.reserve(RECENT_NODES)
        for place in range(RECENT_NODES):
            self.evict(self.recent + place)
        return 0

    def next_batch(self, Py_ssize_t entries):
        """Flat indices of nodes and densities to add to them, about this many. The next call overwrites them."""
        cdef const double* sites = &self.graph.sites[0, 0]
        cdef int site
        self.count = 0
        while self.done < self.graph.owned and self.count < entries:
            site = self.done
            start(&self.cell, sites + 4 * self.done)
            clip_by_sites(&self.cell, sites, self.graph.row(site), self.graph.degree[site])
            finish(&self.cell, sites, self.graph.row(site), self.graph.degree[site])
            self.place(sites + 4 * self.done)
            self.slice_faces()
            self.emit()
            self.done += 1
        if self.done == self.graph.owned:
            self.evict_all()
        return np.asarray(self.indices)[:self.count], np.asarray(self.amounts)[:self.count]
