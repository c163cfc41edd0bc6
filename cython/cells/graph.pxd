cimport cython
from libc.stdint cimport int64_t

cdef extern from *:
    void prefetch_line "__builtin_prefetch"(const void* address) nogil

cdef enum:
    ROW_UNIT = 24  # holds nearly every row. It is safe to read this far past a row's start, or in whole units.


@cython.final
cdef class IntList:
    cdef int* items
    cdef Py_ssize_t count, room

    cdef int grow(self, Py_ssize_t room) except -1

    cdef inline int reserve(self, Py_ssize_t extra) except -1:
        return self.grow(2 * (self.count + extra)) if self.count + extra > self.room else 0

    cdef inline int append(self, int item) except -1:
        self.reserve(1)
        self.items[self.count] = item
        self.count += 1
        return 0


@cython.final
cdef class Graph:
    cdef readonly Py_ssize_t owned, size
    cdef double[:, ::1] sites
    cdef int64_t[::1] first
    cdef int[::1] degree, room, owner
    cdef int[::1] neighbours
    cdef float[::1] couplings
    cdef int64_t used
    cdef const int64_t[::1] starts
    cdef readonly int64_t first_name
    cdef int64_t[::1] ghost_names
    cdef int[::1] directory

    cdef int expect_ghosts(self, Py_ssize_t count) except -1
    cdef int* entry_for(self, int64_t name) noexcept
    cdef int site_named(self, int64_t name, const double* site) noexcept
    cdef int make_room(self, int site, int degree) except -1
    cdef void move_row(self, int site, int64_t first, int room) noexcept

    cdef inline int64_t name_of(self, int site) noexcept:
        return self.first_name + site if site < self.owned else self.ghost_names[site - self.owned]

    cdef inline int* row(self, int site) noexcept:
        return &self.neighbours[self.first[site]]

    cdef inline void prefetch(self, int site) noexcept:
        """Ask for most of a row and its couplings, which are soon to be read."""
        prefetch_line(self.row(site))
        prefetch_line(self.row(site) + 15)
        prefetch_line(self.weights(site))
        prefetch_line(self.weights(site) + 15)

    cdef inline float* weights(self, int site) noexcept:
        return &self.couplings[self.first[site]]
