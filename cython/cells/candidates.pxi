# The sites to clip one cell by: its own row first, and then the sites that enough other rows name.
#
# Each naming is a *vote*, and an *election* takes the sites that have enough of them.
# A site's votes count from a base that moves past them all for the next cell, so nothing is cleared in between.
# The cell's own site and its row start with more votes than can be asked for, so no site is listed twice.

cimport cython
from batch cimport Request
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from mak_mpi._kernels.graph cimport ROW_UNIT, Graph, IntList

import numpy as np

from mak_mpi._kernels.graph import lengthened, reserved

cdef extern from "vector.h" nogil:
    int mak_elect(unsigned int* votes, int* named, int count, unsigned int base, unsigned int elected, int* listed)

cdef extern from "ring.h" nogil:
    enum:
        GROUP "MAK_GROUP"

    ctypedef struct Seats "mak_seats":
        pass

    ctypedef struct GraphRows "mak_rows":
        const int64_t* first
        const int* degree
        const int* neighbours

    unsigned int mak_elect_rings(Seats* seats, unsigned int* marks, unsigned int base, GraphRows rows,
                                 Request* requests, int cells, int needed)

cdef enum:
    TAKEN = 7
    ELECTION_OVERRUN = 16


@cython.final
cdef class Candidates:
    cdef Graph graph
    cdef IntList sites, named
    cdef unsigned int[::1] votes
    cdef unsigned int base, ballots
    cdef unsigned char[::1] seats

    def __init__(self, Graph graph):
        self.graph = graph
        self.sites = IntList()
        self.named = IntList()
        self.votes = np.zeros(graph.size, np.uint32)
        self.seats = reserved([sizeof(Seats)], np.uint8)

    cdef int follow_graph(self) except -1:
        self.votes = lengthened(self.votes, self.graph.size)
        return 0

    cdef inline void forget_votes(self) noexcept:
        if self.base > 4000000000U:
            self.votes[:] = 0
            self.base = 0
        self.base += TAKEN + self.ballots
        self.ballots = 0

    cdef int take_own_row(self, int site) except -1:
        cdef int n, degree = self.graph.degree[site]
        cdef const int* row = self.graph.row(site)
        self.forget_votes()
        self.sites.count = 0
        self.sites.reserve(degree)
        cdef unsigned int* votes = &self.votes[0]
        cdef unsigned int taken = self.base + TAKEN
        votes[site] = taken
        for n in range(degree):
            votes[row[n]] = taken
        memcpy(self.sites.items, row, degree * sizeof(int))
        self.sites.count = degree
        return 0

    cdef inline int name(self, const int* sites, int count) except -1:
        """Give each of these sites a vote in the next election."""
        self.named.reserve(count)
        memcpy(self.named.items + self.named.count, sites, count * sizeof(int))
        self.named.count += count
        return 0

    cdef int name_rows_of(self, const int* voters, int count) except -1:
        cdef int n, degree
        cdef Py_ssize_t total = self.named.count
        for n in range(count):
            total += self.graph.degree[voters[n]]
        self.named.reserve(total + ROW_UNIT)
        cdef int* end = self.named.items + self.named.count
        for n in range(count):
            degree = self.graph.degree[voters[n]]
            if degree <= ROW_UNIT:  # a fixed length is copied without a loop
                memcpy(end, self.graph.row(voters[n]), ROW_UNIT * sizeof(int))
            else:
                memcpy(end, self.graph.row(voters[n]), degree * sizeof(int))
            end += degree
        self.named.count = total
        return 0

    cdef int elect(self, unsigned int needed) except -1:
        """Take the sites that have been named this often."""
        self.named.reserve(ELECTION_OVERRUN)
        self.sites.reserve(self.named.count + ELECTION_OVERRUN)
        self.sites.count += mak_elect(&self.votes[0], self.named.items, self.named.count, self.base,
                                      self.base + needed, self.sites.items + self.sites.count)
        self.ballots += self.named.count
        self.named.count = 0
        return 0

    cdef inline int take_second_ring(self, int site, unsigned int needed) except -1:
        self.name_rows_of(self.graph.row(site), self.graph.degree[site])
        return self.elect(needed)

    cdef void add_second_rings(self, Request* requests, int count, int needed) noexcept:
        """For up to GROUP requests that hold their cells' rows. It costs far less than an election for each."""
        cdef GraphRows rows = GraphRows(&self.graph.first[0], &self.graph.degree[0], &self.graph.neighbours[0])
        self.forget_votes()
        self.ballots = mak_elect_rings(<Seats*>&self.seats[0], &self.votes[0], self.base + 1, rows, requests, count,
                                       needed)

    cdef inline void write_request(self, int site, Request* request) noexcept:
        request.site, request.count = site, self.sites.count
        memcpy(request.candidates, self.sites.items, request.count * sizeof(int))

    cdef int take_request(self, const Request* request) except -1:
        self.take_own_row(request.site)
        self.name(request.candidates, request.count)
        return self.elect(1)
