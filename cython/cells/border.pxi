# Which rows cross between this rank and the others.
#
# A ghost's row is compared with only while it is CURRENT. An older one still suggests candidates.
# Every change to a row that names a ghost, or did before the change, reaches that ghost's rank.
#
# A message lists the sites that its rows name, so the receiver has nothing to ask for. A third rank's psi in it can
# be out of date, but only by a revival, and a lower psi leaves the cells containing their true cells.

cimport cython
from libc.stdint cimport int64_t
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


cdef struct Listed:  # a site in a message
    int64_t name
    double site[4]

# A message is 64-bit words: the counts of sites and of rows, the sites, and then the rows in 32-bit words. A row is
# its degree, its site, its neighbours and its couplings. Sites are given by their places in the list.
cdef enum:
    HEADER_WORDS = 2
    LISTED_WORDS = 5


@cython.final
cdef class Border:
    cdef Graph graph
    cdef unsigned char[::1] flags
    cdef IntList replies  # pairs of a cell and a ghost whose rank needs the cell's row
    cdef IntList cells  # those with the flag BORDER
    cdef IntList arrived
    cdef IntList listed, translated
    cdef int[::1] place_listed  # plus 1, while a message is written

    def __init__(self, Graph graph):
        self.graph = graph
        self.replies = IntList()
        self.cells = IntList()
        self.arrived = IntList()
        self.listed = IntList()
        self.translated = IntList()
        self.flags = np.zeros(graph.size, np.uint8)
        self.place_listed = np.zeros(0, np.int32)

    cdef int follow_graph(self) except -1:
        if self.graph.size > self.flags.shape[0]:
            self.flags = lengthened(self.flags, self.graph.size)
        return 0

    cdef void begin_diagram(self, const unsigned char[::1] chosen) noexcept:
        """The rows of the chosen sites, owned or not, are about to change. The others hold."""
        cdef Py_ssize_t place, ghost
        self.replies.count = self.arrived.count = 0
        for place in range(self.cells.count):
            self.flags[self.cells.items[place]] |= UNSENT if chosen[self.cells.items[place]] else 0
        for ghost in range(self.graph.owned, self.graph.size):
            self.flags[ghost] = 0 if chosen[ghost] else self.flags[ghost] & CURRENT

    cdef inline bint is_known(self, int site) noexcept:
        return site < self.graph.owned or self.flags[site] & CURRENT

    cdef inline int note_change(self, int site) except -1:
        cdef int n, highest = 0
        cdef const int* row = self.graph.row(site)
        if self.graph.size > self.graph.owned:
            for n in range(self.graph.degree[site]):
                highest = max(highest, row[n])
            if highest >= self.graph.owned:
                if not self.flags[site] & BORDER:
                    self.cells.append(site)
                self.flags[site] |= BORDER | UNSENT
        return 0

    cdef inline int reply(self, int site, int ghost) except -1:
        self.replies.append(site)
        return self.replies.append(ghost)

    # Sending

    cdef int address_row(self, int site) except -1:
        """Add a reply to each rank that owns one of the cell's neighbours. Most cells have only one such."""
        cdef const int* row = self.graph.row(site)
        cdef int n, ghosts = 0, rank, previous = -1, owned = self.graph.owned, degree = self.graph.degree[site]
        self.listed.count = 0
        self.listed.reserve(degree)
        cdef int* named = self.listed.items
        for n in range(degree):
            named[ghosts] = row[n]
            ghosts += row[n] >= owned
        for n in range(ghosts):
            rank = self.graph.owner[named[n] - owned]
            if rank != previous:
                self.reply(site, named[n])
                previous = rank
        return 0

    cdef object destinations(self):
        """Each cell whose row a rank needs, as 2^32 times the rank plus the cell, in order."""
        cdef Py_ssize_t place
        cdef int site, ghost
        for place in range(self.cells.count):
            site = self.cells.items[place]
            if self.flags[site] & UNSENT:
                self.address_row(site)
                self.flags[site] = BORDER
        cdef int64_t[::1] keys = np.empty(self.replies.count // 2, np.int64)
        for place in range(keys.shape[0]):
            site, ghost = self.replies.items[2 * place], self.replies.items[2 * place + 1]
            keys[place] = <int64_t>self.graph.owner[ghost - self.graph.owned] << 32 | site
        self.replies.count = 0
        return np.unique(keys)

    cdef int write_row(self, int site) except -1:
        """Append it to `translated`, and the sites that are new to the message to `listed`."""
        cdef int n, other, degree = self.graph.degree[site]
        self.translated.reserve(2 + 2 * degree)
        self.listed.reserve(1 + degree)
        cdef int* written = self.translated.items + self.translated.count
        cdef int* listed = self.listed.items
        cdef int* place_listed = &self.place_listed[0]
        cdef int count = self.listed.count
        written[1] = site
        memcpy(written + 2, self.graph.row(site), degree * sizeof(int))
        for n in range(1, 2 + degree):
            other = written[n]
            if not place_listed[other]:
                listed[count] = other
                count += 1
                place_listed[other] = count
            written[n] = place_listed[other] - 1
        written[0] = degree
        memcpy(written + 2 + degree, self.graph.weights(site), degree * sizeof(float))
        self.listed.count = count
        self.translated.count += 2 + 2 * degree
        return 0

    cdef object message(self, const int64_t* keys, Py_ssize_t count):
        cdef IntList rows = self.translated
        cdef Py_ssize_t place
        cdef int site
        self.listed.count = rows.count = 0
        for place in range(count):
            self.write_row(<int>keys[place])
        words = np.empty(HEADER_WORDS + LISTED_WORDS * self.listed.count + rows.count // 2, np.int64)
        cdef int64_t[::1] header = words
        cdef Listed* listed = <Listed*>&header[HEADER_WORDS]
        header[0] = self.listed.count
        header[1] = count
        for place in range(self.listed.count):
            site = self.listed.items[place]
            listed[place].name, self.place_listed[site] = self.graph.name_of(site), 0
            memcpy(listed[place].site, &self.graph.sites[site, 0], sizeof(listed.site))
        memcpy(listed + self.listed.count, rows.items, rows.count * sizeof(int))
        return words

    def outgoing(self):
        """A message for each rank that needs rows."""
        cdef const int64_t[::1] keys = self.destinations()
        cdef Py_ssize_t end, first = 0
        self.place_listed = lengthened(self.place_listed, self.graph.size)
        messages = {}
        for end in range(1, keys.shape[0] + 1):
            if end == keys.shape[0] or keys[end] >> 32 != keys[first] >> 32:
                messages[keys[first] >> 32] = self.message(&keys[first], end - first)
                first = end
        return messages

    # Receiving

    cdef int take_row(self, int ghost, double psi, int degree, const int* row, const float* weights) except -1:
        if psi != self.graph.sites[ghost, 3]:
            self.graph.sites[ghost, 3] = psi
            self.flags[ghost] |= RAISED
        # A row that says nothing new must not start another round of replies.
        if (self.flags[ghost] != CURRENT or degree != self.graph.degree[ghost]
                or memcmp(self.graph.weights(ghost), weights, degree * sizeof(float))
                or memcmp(self.graph.row(ghost), row, degree * sizeof(int))):
            self.graph.make_room(ghost, degree)
            memcpy(self.graph.row(ghost), row, degree * sizeof(int))
            memcpy(self.graph.weights(ghost), weights, degree * sizeof(float))
            self.graph.degree[ghost] = degree
            self.flags[ghost] |= CURRENT | ARRIVED
            self.arrived.append(ghost)
        return 0

    def receive(self, const int64_t[::1] message):
        cdef const Listed* listed = <const Listed*>&message[HEADER_WORDS]
        cdef const int* row = <const int*>(listed + message[0])
        cdef Py_ssize_t place
        cdef int n, degree
        cdef const int* local
        cdef int* neighbours
        self.graph.expect_ghosts(message[0])
        self.listed.count = self.translated.count = 0
        for place in range(message[0]):
            self.listed.append(self.graph.site_named(listed[place].name, listed[place].site))
        self.follow_graph()
        for place in range(message[1]):
            degree = row[0]
            self.translated.reserve(degree)
            local, neighbours = self.listed.items, self.translated.items
            for n in range(degree):
                neighbours[n] = local[row[2 + n]]
            self.take_row(local[row[1]], listed[row[1]].site[3], degree, neighbours, <const float*>(row + 2 + degree))
            row += 2 + 2 * degree
