"""A rank's sites, owned ones first and then ghosts, each with a row of neighbours and facet couplings.

A *site* is a distinct point with its psi, and a *ghost* is a copy of another rank's site. A facet's *coupling* is its
area over the distance between its two sites.

A row names a neighbour once, however many of its periodic images share a facet; their couplings are summed.
Rows are edited in place, and one that outgrows its room moves to the end of the pool. While all cells are
rebuilt, each row has room to grow. In between, when the linear solve needs the memory, the rows are *packed*.
A site's *name* is its global index. A ghost is added when it is first named, and stays.
"""

cimport cython
from posix.mman cimport MADV_DONTNEED, madvise

from libc.stdint cimport uint64_t, uintptr_t
from libc.stdlib cimport free
from libc.string cimport memcpy, memmove
from polyhedron cimport mak_holds, resize

import math
import mmap
from contextlib import suppress

import numpy as np

cdef Py_ssize_t WORTH_HUGE_PAGES = 1 << 23  # bytes. The last such page is partly wasted.

cdef enum:
    LINKS_AHEAD = 8  # sites, whose rows are fetched meanwhile
    MOST_LINKS = 32  # at a time
    PACKED_UNIT = 4  # the multigrid pads each row to a multiple of this
    READ_AHEAD = 32  # entries past the last row


def reserved(shape, dtype):
    """Zeros whose pages cost nothing until they are used, or once they are freed. malloc does not promise that."""
    count = math.prod(shape)
    byte_count = max(count * np.dtype(dtype).itemsize, 1)
    pages = mmap.mmap(-1, byte_count, mmap.MAP_PRIVATE)
    if byte_count >= WORTH_HUGE_PAGES:
        with suppress(AttributeError, OSError):  # only Linux has them, and not every build of it
            pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, dtype, count).reshape(shape)


cdef void release_pages(const void* start, const void* stop) except *:
    """Give the system the whole pages between two addresses of a `reserved` array. Their contents are lost."""
    cdef uintptr_t page = mmap.PAGESIZE
    cdef uintptr_t first = (<uintptr_t>start + page - 1) // page * page
    cdef uintptr_t end = <uintptr_t>stop // page * page
    if end > first:
        madvise(<void*>first, end - first, MADV_DONTNEED)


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
    def __init__(self, positions, const int64_t[::1] starts, int rank):
        """`starts` is the name of each rank's first site."""
        self.starts = starts
        self.first_name = starts[rank]
        self.ghost_names = np.empty(0, np.int64)
        self.directory = np.zeros(1, np.int32)
        self.owned = self.size = len(positions)
        self.sites = np.zeros((self.owned + 1, 4))  # one more, so that an empty rank has an address for them
        self.site_array()[:, :3] = positions
        self.first = np.arange(self.owned, dtype=np.int64) * ROW_UNIT
        self.degree = np.zeros(self.owned, np.int32)
        self.owner = np.zeros(0, np.int32)
        self.room = np.full(self.owned, ROW_UNIT, np.int32)
        self.used = self.owned * ROW_UNIT
        self.neighbours = reserved([self.used + self.used // 2 + READ_AHEAD], np.int32)
        self.couplings = reserved([self.neighbours.shape[0]], np.float32)

    def site_array(self):
        """A view of x, y, z and psi. Adding ghosts can leave it behind."""
        return np.asarray(self.sites)[:self.size]

    def ghost_name_array(self):
        return np.asarray(self.ghost_names)[:self.size - self.owned]

    def ghost_owner_array(self):
        return np.asarray(self.owner)[:self.size - self.owned]

    cdef int expect_ghosts(self, Py_ssize_t count) except -1:
        """Make room for this many calls of `site_named`."""
        cdef Py_ssize_t site, size = self.size + count, ghosts = size - self.owned
        if size > min(self.sites.shape[0], self.first.shape[0]):
            self.sites = lengthened(self.sites, size)
            self.first = lengthened(self.first, size)
            self.degree = lengthened(self.degree, size)
            self.room = lengthened(self.room, size)
        if ghosts > self.owner.shape[0]:
            self.owner = lengthened(self.owner, ghosts)
            self.ghost_names = lengthened(self.ghost_names, ghosts)
        if 2 * ghosts > self.directory.shape[0]:
            self.directory = np.zeros(4 << int(ghosts - 1).bit_length(), np.int32)
            for site in range(self.owned, self.size):
                self.entry_for(self.name_of(site))[0] = site + 1
        return 0

    cdef int* entry_for(self, int64_t name) noexcept:
        """The directory is a hash table of ghosts' local indices plus 1. This is the name's entry, or a free one."""
        cdef uint64_t last = self.directory.shape[0] - 1, place = <uint64_t>name * 0x9E3779B97F4A7C15ULL >> 32 & last
        while self.directory[place] and self.name_of(self.directory[place] - 1) != name:
            place = (place + 1) & last
        return &self.directory[place]

    cdef int site_named(self, int64_t name, const double* site) noexcept:
        """The local index. A new ghost gets this position and psi."""
        if 0 <= name - self.first_name < self.owned:
            return name - self.first_name
        cdef int* entry = self.entry_for(name)
        if not entry[0]:
            memcpy(&self.sites[self.size, 0], site, 4 * sizeof(double))
            self.ghost_names[self.size - self.owned] = name
            self.owner[self.size - self.owned] = run_holding(self.starts, name)
            self.size += 1
            entry[0] = self.size
        return entry[0] - 1

    def localise(self, const int64_t[::1] names, const double[:, ::1] sites):
        cdef int[::1] local = np.empty(names.shape[0], np.int32)
        cdef Py_ssize_t n
        self.expect_ghosts(names.shape[0])
        for n in range(names.shape[0]):
            local[n] = self.site_named(names[n], &sites[n, 0])
        return np.asarray(local)

    cdef int make_room(self, int site, int degree) except -1:
        if degree <= self.room[site]:
            return 0
        cdef int room = (degree + degree // 8 + ROW_UNIT - 1) // ROW_UNIT * ROW_UNIT
        cdef int64_t needed = self.used + room + READ_AHEAD
        if needed > self.neighbours.shape[0]:
            self.neighbours = lengthened(self.neighbours, needed)
            self.couplings = lengthened(self.couplings, needed)
        self.move_row(site, self.used, room)
        self.used += room
        return 0

    cdef void move_row(self, int site, int64_t first, int room) noexcept:
        memmove(&self.neighbours[first], self.row(site), self.degree[site] * sizeof(int))
        memmove(&self.couplings[first], self.weights(site), self.degree[site] * sizeof(float))
        self.first[site] = first
        self.room[site] = room

    def pack(self):
        """Close the gaps between the rows that have never outgrown their room, and give that memory back."""
        cdef int64_t end = 0, loose_end = self.owned * ROW_UNIT
        cdef int site, room
        for site in range(self.owned):
            if self.first[site] < loose_end:
                room = (self.degree[site] + PACKED_UNIT - 1) // PACKED_UNIT * PACKED_UNIT
                self.move_row(site, end, room)
                end += room
        release_pages(&self.neighbours[end], &self.neighbours[loose_end])
        release_pages(&self.couplings[end], &self.couplings[loose_end])

    def unpack(self):
        cdef int64_t loose_end = self.owned * ROW_UNIT
        cdef int64_t site
        for site in range(self.owned - 1, -1, -1):
            if self.first[site] < loose_end:
                self.move_row(site, site * ROW_UNIT, ROW_UNIT)

    def link_along(self, const int[::1] order, int reach):
        """Offer each site the ones that stand within this reach of it in an ordering of the sites.

        Ghosts get rows too, so that the cells beside them have a second ring from the start.
        """
        cdef Py_ssize_t place, start, stop
        assert 2 * reach < MOST_LINKS
        for place in range(order.shape[0]):
            if place + LINKS_AHEAD < order.shape[0]:
                self.prefetch(order[place + LINKS_AHEAD])
            start = max(place - reach, 0)
            stop = min(place + reach + 1, order.shape[0])
            link(self, order[place], &order[start], stop - start)

    def link(self, int site, int other):
        link(self, site, &other, 1)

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

    def reached_from(self, const unsigned char[::1] marked, float least_coupling):
        """The owned sites that are marked or coupled to a marked one. Unlike `spread`, it reads only marked rows."""
        cdef unsigned char[::1] near = np.array(marked)
        cdef int site, n
        cdef const int* row
        for site in range(self.size):
            if marked[site]:
                row = self.row(site)
                for n in range(self.degree[site]):
                    near[row[n]] |= self.weights(site)[n] >= least_coupling
        return np.asarray(near)[:self.owned]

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


cdef inline int run_holding(const int64_t[::1] starts, int64_t name) noexcept:
    cdef int middle, low = 0, high = starts.shape[0] - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if starts[middle] <= name else (low, middle)
    return low


cdef inline int link(Graph graph, int site, const int* others, int count) except -1:
    """Add these distinct sites to the row, with couplings of 0, unless they are there."""
    cdef int n, found = 0, degree = graph.degree[site]
    cdef int new[MOST_LINKS]
    cdef const int* row = graph.row(site)
    # The row is searched before it is written, since a wide load would wait for each narrow store.
    for n in range(count):
        new[found] = others[n]
        found += (others[n] != site) & (not mak_holds(row, degree, others[n]))
    if degree + found > graph.room[site]:
        graph.make_room(site, degree + found)
    for n in range(found):
        graph.row(site)[degree + n] = new[n]
        graph.weights(site)[degree + n] = 0
    graph.degree[site] += found
    return 0
