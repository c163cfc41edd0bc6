# The amounts that are to be added to the mesh's nodes, wherever those are held. A node waits among the *recent* ones
# until another takes its place, so that most of its shares leave as one.

cimport cython
from libc.math cimport fabs
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memset
from polyhedron cimport resize

import numpy as np

from mak_mpi._kernels.graph import lengthened

cdef enum:
    RECENT_BITS = 5  # nodes that are this many bits apart along an axis have the same place
    RECENT_MASK = (1 << RECENT_BITS) - 1
    RECENT_NODES = 1 << 3 * RECENT_BITS

cdef double ROUNDING = 1e-15  # of the mean density


cdef struct Share:
    int64_t node
    double amount


@cython.final
cdef class Nodes:
    cdef int64_t nmesh[3]
    cdef Share* recent
    cdef int64_t[::1] indices
    cdef double[::1] amounts
    cdef Py_ssize_t count  # of the shares that are ready to leave

    def __init__(self, nmesh):
        self.nmesh = nmesh
        self.indices = np.empty(0, np.int64)
        self.amounts = np.empty(0)
        resize(&self.recent, RECENT_NODES * sizeof(Share))
        memset(self.recent, 0, RECENT_NODES * sizeof(Share))

    def __dealloc__(self):
        free(self.recent)

    cdef inline int64_t wrapped(self, int axis, int64_t index) noexcept:
        if 0 <= index < self.nmesh[axis]:
            return index
        return (index % self.nmesh[axis] + self.nmesh[axis]) % self.nmesh[axis]

    cdef int reserve(self, Py_ssize_t entries) except -1:
        if self.count + entries >= self.indices.shape[0]:
            self.indices = lengthened(self.indices, self.count + entries + RECENT_NODES)
            self.amounts = lengthened(self.amounts, self.count + entries + RECENT_NODES)
        return 0

    cdef inline void evict(self, Share* share) noexcept:
        self.indices[self.count] = share.node
        self.amounts[self.count] = share.amount
        self.count += fabs(share.amount) > ROUNDING
        share.amount = 0

    cdef int add_box(self, const int64_t* first, const int64_t* counts, const double* amounts,
                     const ptrdiff_t* stride) except -1:
        """Add to a box of nodes, which may reach beyond the mesh."""
        cdef int64_t i, j, k, x, y, z, column
        cdef int64_t layers = self.nmesh[2], bottom = self.wrapped(2, first[2]), height = counts[2]
        cdef double amount
        cdef const double* row
        cdef Share* recent
        cdef Share* share
        self.reserve(counts[0] * counts[1] * counts[2])
        for i in range(counts[0]):
            x = self.wrapped(0, first[0] + i)
            for j in range(counts[1]):
                y = self.wrapped(1, first[1] + j)
                row = amounts + i * stride[0] + j * stride[1]
                column = (x * self.nmesh[1] + y) * layers
                recent = self.recent + (((x & RECENT_MASK) << RECENT_BITS | y & RECENT_MASK) << RECENT_BITS)
                z = bottom
                for k in range(height):
                    amount = row[k]
                    if fabs(amount) > ROUNDING:  # most of a large box lies outside its cell
                        share = recent + (z & RECENT_MASK)
                        if share.node != column + z:
                            self.evict(share)
                            share.node = column + z
                        share.amount += amount
                    z = z + 1 if z + 1 < layers else 0
        return 0

    cdef int evict_all(self) except -1:
        cdef int place
        self.reserve(RECENT_NODES)
        for place in range(RECENT_NODES):
            self.evict(self.recent + place)
        return 0

    cdef tuple take(self):
        """The flat indices and the amounts that are ready. Further additions overwrite them."""
        cdef Py_ssize_t count = self.count
        self.count = 0
        return np.asarray(self.indices)[:count], np.asarray(self.amounts)[:count]
