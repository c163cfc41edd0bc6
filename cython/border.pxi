# Which rows cross between this rank and the others.
#
# A ghost's row is compared with only while it is CURRENT. An older one still suggests candidates.
# Every change to a row that names a ghost, or did before the change, reaches that ghost's rank.

cimport cython
from libc.string cimport memcmp, memcpy

from mak_mpi._kernels.graph cimport Graph, IntList

import numpy as np

from mak_mpi._kernels.graph import lengthened

cdef enum:  # flags of an owned site
    BORDER = 1  # its row has held a ghost
    UNSENT = 2

cdef enum:  # flags of a ghost
    CURRENT = 4  # its row belongs to this diagram
    ARRIVED = 8  # since the last closure
    RAISED = 16  # its psi came with that row


@cython.final
cdef class Border:
    cdef Graph graph
    cdef unsigned char[::1] flags
    cdef IntList replies  # pairs of a cell and a ghost whose rank needs the cell's row

    def __init__(self, Graph graph):
        self.graph, self.replies = graph, IntList()
        self.flags = np.zeros(graph.size, np.uint8)

    cdef int follow_graph(self) except -1:
        self.flags = lengthened(self.flags, self.graph.size)
        return 0

    cdef void begin_diagram(self) noexcept:
        cdef Py_ssize_t site
        self.replies.count = 0
        for site in range(self.graph.size):
            self.flags[site] = BORDER | UNSENT if self.flags[site] & BORDER else 0

    cdef inline bint is_known(self, int site) noexcept:
        return site < self.graph.owned or self.flags[site] & CURRENT

    cdef inline int reply(self, int site, int ghost) except -1:
        self.replies.append(site)
        return self.replies.append(ghost)

    def outgoing(self):
        """Pairs of a cell and a rank that needs its row, with repeats."""
        cdef IntList pairs = self.replies
        cdef int site, n, other, rank, previous
        cdef Py_ssize_t place
        for place in range(1, pairs.count, 2):
            pairs.items[place] = self.graph.owner[pairs.items[place] - self.graph.owned]
        for site in range(self.graph.owned):
            if self.flags[site] & UNSENT:
                self.flags[site] &= ~UNSENT
                previous = -1
                for n in range(self.graph.degree[site]):
                    other = self.graph.row(site)[n] - self.graph.owned
                    rank = self.graph.owner[other] if other >= 0 else previous
                    if rank != previous:
                        pairs.append(site)
                        pairs.append(rank)
                        previous = rank
        result = np.array(<int[:pairs.count]>pairs.items) if pairs.count else np.empty(0, np.int32)
        pairs.count = 0
        return result.reshape(-1, 2)

    def receive(self, const int[::1] ghosts, const double[::1] psi, const int[::1] degrees,
                const int[::1] neighbours, const float[::1] couplings):
        cdef Py_ssize_t n, first = 0
        cdef int site, degree
        self.follow_graph()
        for n in range(ghosts.shape[0]):
            site, degree = ghosts[n], degrees[n]
            if psi[n] != self.graph.sites[site, 3]:
                self.graph.sites[site, 3] = psi[n]
                self.flags[site] |= RAISED
            # A row that says nothing new must not start another round of replies.
            if (self.flags[site] != CURRENT or degree != self.graph.degree[site]
                    or memcmp(self.graph.weights(site), &couplings[first], degree * sizeof(float))
                    or memcmp(self.graph.row(site), &neighbours[first], degree * sizeof(int))):
                self.graph.make_room(site, degree)
                memcpy(self.graph.row(site), &neighbours[first], degree * sizeof(int))
                memcpy(self.graph.weights(site), &couplings[first], degree * sizeof(float))
                self.graph.degree[site] = degree
                self.flags[site] |= CURRENT | ARRIVED
            first += degree
