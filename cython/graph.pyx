"""A rank's sites, owned ones first and then ghosts, each with a row of neighbours and facet couplings.

A row names a neighbour once, however many of its periodic images share a facet; their couplings are summed.
Rows are edited in place, and one that outgrows its room moves to the end of the pool.
"""

cimport cython
from libc.stdlib cimport free
from libc.string cimport memcpy
from polyhedron cimport resize

import math
import mmap

import numpy as np

cdef enum:
    ROW_UNIT = 24  # holds nearly every row, and is what mak_find reads at a time


def reserved(shape, dtype):
    """Zeros whose pages cost nothing until they are used. Some MPI libraries stop malloc from giving that."""
    count = math.prod(shape)
    pages = mmap.mmap(-1, max(count * np.dtype(dtype).itemsize, 1), mmap.MAP_PRIVATE)
    return np.frombuffer(pages, dtype, count).reshape(shape)


def lengthened(array, size):
    """The array with room for `size` rows, and some to spare."""
    array = np.asarray(array)
    if size <= len(array):
        return array
    longer = reserved((size + size // 4, *array.shape[1:]), array.dtype)
    longer[:len(array)] = array
    return longer


@cython.final
cdef class IntList:
    def __cinit__(self):
        self.grow(256)

    def __dealloc__(self):
        free(self.items)

    cdef int grow(self, Py_ssize_t room) except -1:
        resize(&self.items, room * sizeof(int))
        self.room = room
        return 0


@cython.final
cdef class Graph:
    def __init__(self, positions):
        self.owned = self.size = len(positions)
        self.sites = np.zeros((self.owned + 1, 4))
        self.site_array()[:, :3] = positions
        self.first = np.arange(self.owned, dtype=np.int64) * ROW_UNIT
        self.degree, self.owner = np.zeros(self.owned, np.int32), np.zeros(0, np.int32)
        self.room = np.full(self.owned, ROW_UNIT, np.int32)
        self.used = self.owned * ROW_UNIT
        self.neighbours = reserved([self.used + self.used // 2 + ROW_UNIT], np.int32)
        self.couplings = reserved([self.neighbours.shape[0]], np.float32)

    def site_array(self):
        """A view of x, y, z and psi. Adding ghosts can leave it behind."""
        return np.asarray(self.sites)[:self.size]

    def add_ghosts(self, sites, owners):
        known, self.size = self.size, self.size + len(sites)
        self.sites, self.first = lengthened(self.sites, self.size), lengthened(self.first, self.size)
        self.degree, self.room = lengthened(self.degree, self.size), lengthened(self.room, self.size)
        self.owner = lengthened(self.owner, self.size - self.owned)
        self.site_array()[known:] = sites
        np.asarray(self.owner)[known - self.owned:self.size - self.owned] = owners

    cdef int make_room(self, int site, int degree) except -1:
        if degree <= self.room[site]:
            return 0
        cdef int room = (degree + degree // 8 + ROW_UNIT - 1) // ROW_UNIT * ROW_UNIT
        if self.used + room > self.neighbours.shape[0]:
            self.neighbours = lengthened(self.neighbours, self.used + room)
            self.couplings = lengthened(self.couplings, self.used + room)
        memcpy(&self.neighbours[self.used], self.row(site), self.degree[site] * sizeof(int))
        memcpy(&self.couplings[self.used], self.weights(site), self.degree[site] * sizeof(float))
        self.first[site], self.room[site] = self.used, room
        self.used += room
        return 0

    def link_along(self, const int[::1] order, int distance):
        """Offer each owned site the two that stand this far from it in an ordering of the sites."""
        cdef Py_ssize_t place
        for place in range(order.shape[0] - distance):
            link(self, order[place], order[place + distance])
            link(self, order[place + distance], order[place])

    def link(self, int site, int other):
        link(self, site, other)

    def rows_of(self, const int[::1] sites):
        """The degrees, and the neighbours and couplings end to end."""
        degrees = np.asarray(self.degree)[sites]
        cdef int[::1] neighbours = np.empty(degrees.sum() + 1, np.int32)
        cdef float[::1] couplings = np.empty(neighbours.shape[0], np.float32)
        cdef Py_ssize_t n, count = 0
        for n in range(sites.shape[0]):
            memcpy(&neighbours[count], self.row(sites[n]), self.degree[sites[n]] * sizeof(int))
            memcpy(&couplings[count], self.weights(sites[n]), self.degree[sites[n]] * sizeof(float))
            count += self.degree[sites[n]]
        return degrees, np.asarray(neighbours)[:count], np.asarray(couplings)[:count]

    def spread(self, const unsigned char[::1] marked):
        """For each owned site, whether it or one of its neighbours is marked."""
        cdef unsigned char[::1] near = np.zeros(self.owned, np.uint8)
        cdef int site, n
        cdef unsigned char found
        cdef const int* row
        for site in range(self.owned):
            found = marked[site]
            if not found:
                row = self.row(site)
                for n in range(self.degree[site]):
                    found |= marked[row[n]]
            near[site] = found
        return np.asarray(near)

    def local_minima(self, const double[::1] values):
        """The owned sites whose value no neighbour's is below."""
        cdef int site, n
        minima = []
        for site in range(self.owned):
            for n in range(self.degree[site]):
                if values[self.row(site)[n]] < values[site]:
                    break
            else:
                minima.append(site)
        return np.array(minima, np.int32)


cdef inline int link(Graph graph, int site, int other) except -1:
    cdef int n, degree = graph.degree[site]
    cdef const int* row = graph.row(site)
    cdef bint known = site >= graph.owned or site == other
    for n in range(degree):
        known |= row[n] == other
    if not known:
        graph.make_room(site, degree + 1)
        graph.row(site)[degree], graph.weights(site)[degree] = other, 0
        graph.degree[site] += 1
    return 0
