# The sites to clip one cell by: its own row first, and then the sites that enough other rows name.
#
# A site's votes count from a base that moves past them all for the next cell, so nothing is cleared in between.
# The cell's own site and its row start with more votes than can be asked for, so no site is listed twice.

cimport cython

from mak_mpi._kernels.graph cimport Graph, IntList

import numpy as np

from mak_mpi._kernels.graph import lengthened

cdef enum:
    TAKEN = 7


@cython.final
cdef class Candidates:
    cdef Graph graph
    cdef IntList sites
    cdef unsigned int[::1] votes
    cdef unsigned int base, ballots

    def __init__(self, Graph graph):
        self.graph, self.sites = graph, IntList()
        self.votes = np.zeros(graph.size, np.uint32)

    cdef int follow_graph(self) except -1:
        self.votes = lengthened(self.votes, self.graph.size)
        return 0

    cdef int take_own_row(self, int site) except -1:
        cdef int n, degree = self.graph.degree[site]
        cdef const int* row = self.graph.row(site)
        if self.base > 4000000000U:
            self.votes[:] = 0
            self.base = 0
        self.base += TAKEN + self.ballots
        self.ballots = 0
        self.sites.count = 0
        self.sites.reserve(degree)
        self.votes[site] = self.base + TAKEN
        for n in range(degree):
            self.sites.items[n] = row[n]
            self.votes[row[n]] = self.base + TAKEN
        self.sites.count = degree
        return 0

    cdef inline int vote_for(self, const int* row, int length, unsigned int needed) except -1:
        """Take the sites that reach the needed number of votes with this row."""
        self.sites.reserve(length + 1)
        cdef unsigned int* votes = &self.votes[0]
        cdef int* sites = self.sites.items
        cdef size_t n, other, count = self.sites.count
        cdef unsigned int tally, base = self.base, elected = base + needed
        for n in range(<size_t>length):
            other = <unsigned int>row[n]
            tally = max(votes[other], base) + 1
            votes[other] = tally
            sites[count] = other
            count += tally == elected
        self.sites.count = count
        self.ballots += 1
        return 0

    cdef int take_rows_of(self, const int* voters, int count, unsigned int needed) except -1:
        cdef int n
        for n in range(count):
            self.vote_for(self.graph.row(voters[n]), self.graph.degree[voters[n]], needed)
        return 0

    cdef inline int take_second_ring(self, int site, unsigned int needed) except -1:
        return self.take_rows_of(self.graph.row(site), self.graph.degree[site], needed)
