"""The Laguerre cells of a rank's owned sites, found from the neighbours they had before.

A cell clipped by too few sites contains the true cell. `sweep` clips each cell by its old neighbours. `close` then
compares the two sides of every facet, and clips the side that is too large by the other's neighbours, until all
agree. Ghosts' rows arrive through `receive`, and `outgoing` names the rows that other ranks need.

A cell that falls below its floor is revived by raising its psi. That only tightens the other cells' planes, so
they still contain their true cells and the closure carries on.
"""

cimport cython
from laguerre cimport Cell, clip_by_sites, clip_by_unlikely_sites, finish, prepare, start
from libc.math cimport fabs
from libc.string cimport memcmp, memcpy
from polyhedron cimport BOX_FACES, Face, Polyhedron, mak_find, measure, release

from mak_mpi._kernels.graph cimport Graph, IntList

import numpy as np

from mak_mpi._kernels.graph import lengthened

cdef enum:  # flags of a site
    QUEUED = 1
    OUTDATED = 2  # one of its planes has moved
    BORDER = 4  # its row has held a ghost
    UNSENT = 8
    CURRENT = 16  # a ghost whose row belongs to this diagram
    ARRIVED = 32
    RAISED = 64

cdef enum:  # votes for a candidate count from a base, which moves past them all for the next cell
    TAKEN = 7

cdef double AGREEMENT = 3e-7  # a few roundings of a float coupling; a corner missed at this level has no volume
cdef double SMALLEST_FACET = 1e-13  # as a share of the cell's volume
cdef double REVIVED_LOW = 6, REVIVED_HIGH = 20  # in floors


@cython.final
cdef class Cells:
    cdef Graph graph
    cdef Cell cell
    cdef double[::1] volumes
    cdef double[:, ::1] centroids
    cdef const double[::1] floors
    cdef unsigned char[::1] flags
    cdef unsigned int[::1] votes
    cdef unsigned int base, ballots
    cdef int[::1] last_tip  # per cell, the head of its list in `tips`
    cdef IntList candidates, former, queue, tips, sources, replies
    cdef double noise
    cdef readonly Py_ssize_t revivals, revivals_allowed, reclips
    cdef readonly bint starved

    def __init__(self, Graph graph, const double[::1] box):
        self.graph = graph
        prepare(&self.cell, box)
        self.noise = 50 * self.cell.rounding
        self.volumes, self.centroids = np.zeros(graph.owned), np.zeros((graph.owned, 3))
        self.flags, self.votes = np.zeros(graph.size, np.uint8), np.zeros(graph.size, np.uint32)
        self.last_tip = np.full(graph.owned, -1, np.int32)
        self.candidates, self.former, self.queue = IntList(), IntList(), IntList()
        self.tips, self.sources, self.replies = IntList(), IntList(), IntList()

    def __dealloc__(self):
        release(&self.cell.shape)

    def volume_array(self):
        return np.asarray(self.volumes)

    def centroid_array(self):
        """Relative to the sites."""
        return np.asarray(self.centroids)

    cdef int follow_graph(self) except -1:
        self.flags, self.votes = lengthened(self.flags, self.graph.size), lengthened(self.votes, self.graph.size)
        return 0

    # Building one cell

    cdef int take_own_row(self, int site) except -1:
        cdef int n, degree = self.graph.degree[site]
        cdef const int* row = self.graph.row(site)
        if self.base > 4000000000U:
            self.votes[:] = 0
            self.base = 0
        self.base += TAKEN + self.ballots
        self.ballots = 0
        self.candidates.count = 0
        self.candidates.reserve(degree)
        self.votes[site] = self.base + TAKEN
        for n in range(degree):
            self.candidates.items[n] = row[n]
            self.votes[row[n]] = self.base + TAKEN
        self.candidates.count = degree
        return 0

    cdef inline int vote_for(self, const int* row, int length, unsigned int needed) except -1:
        """Take as candidates the sites that reach the needed number of votes with this row."""
        self.candidates.reserve(length + 1)
        cdef unsigned int* votes = &self.votes[0]
        cdef int* candidates = self.candidates.items
        cdef size_t n, other, count = self.candidates.count
        cdef unsigned int tally, base = self.base, elected = base + needed
        for n in range(<size_t>length):
            other = <unsigned int>row[n]
            tally = max(votes[other], base) + 1
            votes[other] = tally
            candidates[count] = other
            count += tally == elected
        self.candidates.count = count
        self.ballots += 1
        return 0

    cdef int take_second_ring(self, int site, unsigned int needed) except -1:
        cdef int n, other
        for n in range(self.graph.degree[site]):
            other = self.graph.row(site)[n]
            self.vote_for(self.graph.row(other), self.graph.degree[other], needed)
        return 0

    cdef int build(self, int site) except -1:
        """Clip by the candidates and measure. Whether one from outside the cell's own row may have cut."""
        cdef const double* sites = &self.graph.sites[0, 0]
        self.candidates.reserve(8)
        cdef int* candidates = self.candidates.items
        cdef int own = self.graph.degree[site], count = self.candidates.count, cuts
        start(&self.cell, sites + 4 * <Py_ssize_t>site)
        clip_by_sites(&self.cell, sites, candidates, own)
        cuts = clip_by_unlikely_sites(&self.cell, sites, candidates + own, count - own)
        cuts += finish(&self.cell, sites, candidates, count)
        measure(&self.cell.shape)
        return cuts != 0

    cdef int store(self, int site) except -1:
        cdef Polyhedron* shape = &self.cell.shape
        cdef Face* face
        cdef int f, place, degree = 0, highest = 0
        cdef double height, smallest = SMALLEST_FACET * shape.volume
        for f in range(BOX_FACES, shape.face_count):
            degree += shape.faces[f].pyramid > smallest
        if degree > self.graph.room[site]:
            self.graph.make_room(site, degree)
        cdef int* row = self.graph.row(site)
        cdef float* weights = self.graph.weights(site)
        degree = 0
        for f in range(BOX_FACES, shape.face_count):
            face = &shape.faces[f]
            if not face.pyramid > smallest:
                continue
            height = face.plane[3] - (face.plane[0] * shape.inside.x + face.plane[1] * shape.inside.y
                                      + face.plane[2] * shape.inside.z)
            place = mak_find(row, degree, face.site) if self.cell.used_far_images else -1
            if place < 0:
                row[degree], weights[degree] = face.site, 0.5 * face.pyramid / fabs(height)
                highest = max(highest, face.site)
                degree += 1
            else:
                weights[place] += 0.5 * face.pyramid / fabs(height)
        self.graph.degree[site], self.volumes[site] = degree, shape.volume
        self.centroids[site, 0], self.centroids[site, 1] = shape.centroid.x, shape.centroid.y
        self.centroids[site, 2] = shape.centroid.z
        if highest >= self.graph.owned:
            self.flags[site] |= BORDER | UNSENT
        return 0

    cdef inline bint is_starved(self, int site) noexcept:
        return not self.cell.shape.volume > self.floors[site]

    cdef int revive(self, int site) except -1:
        """Raise psi until the cell is well above its floor, or give the diagram up."""
        cdef double psi = self.graph.sites[site, 3], floor = self.floors[site], low = 0, high = 0, stiffness = 0
        cdef int n
        self.revivals += 1
        self.starved = True
        if self.revivals > self.revivals_allowed:
            return 0
        for n in range(self.graph.degree[site]):
            stiffness += self.graph.weights(site)[n]
        self.take_second_ring(site, 1)
        cdef double rise = REVIVED_HIGH * floor / stiffness
        for _ in range(40):
            self.graph.sites[site, 3] = psi + rise
            self.build(site)
            if self.cell.shape.volume < REVIVED_LOW * floor:
                low = rise
            elif self.cell.shape.volume > REVIVED_HIGH * floor:
                high = rise
            else:
                self.starved = False
                return 0
            rise = (low + high) / 2 if high else 2 * rise
        if high:  # psi has too few digits to hit the range
            self.graph.sites[site, 3] = psi + high
            self.build(site)
            self.starved = False
        return 0

    # Making neighbours agree

    cdef inline float coupling(self, int site, int other) noexcept:
        cdef int place = mak_find(self.graph.row(site), self.graph.degree[site], other)
        return self.graph.weights(site)[place] if place >= 0 else 0

    cdef inline bint differ(self, double a, double b) noexcept:
        return fabs(a - b) > AGREEMENT * max(a, b) + self.noise

    cdef inline bint is_known(self, int site) noexcept:
        return site < self.graph.owned or self.flags[site] & CURRENT

    cdef int enqueue(self, int site, unsigned char flags) except -1:
        if site < self.graph.owned:
            if not self.flags[site] & QUEUED:
                self.queue.append(site)
            self.flags[site] |= QUEUED | flags
        return 0

    cdef int tip(self, int site, int source) except -1:
        """Have the cell clipped by the source and by the source's neighbours."""
        if site < self.graph.owned:
            self.tips.append(source)
            self.tips.append(self.last_tip[site])
            self.last_tip[site] = self.tips.count - 2
            self.enqueue(site, 0)
        return 0

    cdef inline int compare(self, int site, int other, float mine) except -1:
        if not self.is_known(other):
            return 0
        cdef float theirs = self.coupling(other, site)
        if not self.differ(mine, theirs):
            return 0
        if theirs > mine:
            return self.tip(other, site)
        if mak_find(self.sources.items, self.sources.count, other) < 0:
            return self.tip(site, other)
        # The facet has survived the other's neighbours, so it is real, or the difference is rounding.
        return self.tip(other, site) if theirs == 0 else 0

    cdef int compare_row(self, int site) except -1:
        cdef int n
        cdef const int* row = self.graph.row(site)
        cdef const float* weights = self.graph.weights(site)
        for n in range(self.graph.degree[site]):
            self.compare(site, row[n], weights[n])
        return 0

    cdef int replace(self, int site, bint raised) except -1:
        """Store the cell that was just built, and tell its former and present neighbours."""
        cdef int n, other
        self.former.count = 0
        for n in range(self.graph.degree[site]):
            self.former.append(self.graph.row(site)[n])
        self.store(site)
        for n in range(self.former.count):
            other = self.former.items[n]
            if other >= self.graph.owned:
                self.replies.append(site)
                self.replies.append(other)
            if raised:
                self.enqueue(other, OUTDATED)
            if mak_find(self.graph.row(site), self.graph.degree[site], other) < 0:
                self.compare(site, other, 0)
        for n in range(self.graph.degree[site] if raised else 0):
            self.enqueue(self.graph.row(site)[n], OUTDATED)
        return self.compare_row(site)

    cdef int reclip(self, int site) except -1:
        cdef bint outdated = self.flags[site] & OUTDATED, changed
        cdef int n, source, link = self.last_tip[site]
        cdef float mine, theirs
        self.flags[site] &= ~(QUEUED | OUTDATED)
        self.last_tip[site], self.sources.count = -1, 0
        while link >= 0:
            source, link = self.tips.items[link], self.tips.items[link + 1]
            if self.differ(self.coupling(site, source), self.coupling(source, site)):
                self.sources.reserve(25)  # mak_find reads ahead
                self.sources.append(source)
        if self.sources.count == 0 and not outdated:
            return 0
        self.reclips += 1
        self.take_own_row(site)
        self.vote_for(self.sources.items, self.sources.count, 1)
        for n in range(self.sources.count):
            source = self.sources.items[n]
            self.vote_for(self.graph.row(source), self.graph.degree[source], 1)
        # Volumes only ever fall, so rounding cannot make the closure cycle.
        cdef double needed = 1 if self.build(site) else 1 - 1e-12
        changed = self.cell.shape.volume < needed * self.volumes[site]
        if self.is_starved(site):
            self.sources.count = 0
            self.revive(site)
            return 0 if self.starved else self.replace(site, True)
        if changed or outdated:
            self.replace(site, False)
        for n in range(self.sources.count):
            source = self.sources.items[n]
            mine, theirs = self.coupling(site, source), self.coupling(source, site)
            if (mine == 0) if changed or outdated else (theirs == 0):
                self.compare(site, source, mine)
        return 0

    cdef int drain(self) except -1:
        cdef Py_ssize_t place = 0
        while place < self.queue.count and not self.starved:
            self.reclip(self.queue.items[place])
            place += 1
        self.queue.count = self.tips.count = self.sources.count = 0
        return 0

    # The steps of a diagram

    def sweep(self, const unsigned char[::1] chosen, const double[::1] floors, Py_ssize_t revivals_allowed,
              unsigned int votes_needed):
        """Begin a diagram: clip the chosen cells by their neighbours, and by the second ring where that pays."""
        cdef int site
        cdef double ring_hits = 1  # the recent share of cells that their second ring has cut
        cdef bint wide, cut
        self.follow_graph()
        self.floors, self.revivals_allowed = floors, revivals_allowed
        self.revivals = self.reclips = self.queue.count = self.tips.count = self.replies.count = 0
        self.starved = False
        self.last_tip[:] = -1
        for site in range(self.graph.size):
            self.flags[site] = BORDER | UNSENT if self.flags[site] & BORDER else 0
        for site in range(self.graph.owned):
            if not chosen[site]:
                continue
            wide = ring_hits > 0.25 or site % 16 == 0
            self.take_own_row(site)
            if wide:
                self.take_second_ring(site, votes_needed)
            cut = self.build(site)
            if wide:
                ring_hits += (cut - ring_hits) / 32
            if self.is_starved(site):
                self.revive(site)
                if self.starved:
                    return
                self.flags[site] |= RAISED
            self.store(site)
        if self.revivals:
            raised = np.asarray(self.flags) & RAISED
            for site in np.flatnonzero(self.graph.spread(raised)):
                self.flags[site] &= ~RAISED
                self.enqueue(site, OUTDATED)

    def close(self, const unsigned char[::1] suspect):
        """Compare the suspect cells, and those that border on newly arrived rows, with their neighbours."""
        cdef int site, n, other
        cdef float mine
        self.follow_graph()
        for site in range(self.graph.owned, self.graph.size):
            for n in range(self.graph.degree[site] if self.flags[site] & ARRIVED else 0):
                other = self.graph.row(site)[n]
                if other < self.graph.owned:
                    mine = self.coupling(other, site)
                    if mine == 0 and self.differ(0, self.graph.weights(site)[n]):
                        self.tip(other, site)
                        self.replies.append(other)
                        self.replies.append(site)
        for site in range(self.graph.owned):
            for n in range(self.graph.degree[site] if self.flags[site] & BORDER else 0):
                other = self.graph.row(site)[n]
                if self.flags[other] & RAISED:
                    self.enqueue(site, OUTDATED)
                if self.flags[other] & ARRIVED:
                    self.compare(site, other, self.graph.weights(site)[n])
        for site in range(self.graph.owned, self.graph.size):
            self.flags[site] &= CURRENT
        self.drain()
        for site in range(0 if suspect is None else self.graph.owned):
            if suspect[site] and not self.starved:
                self.compare_row(site)
                self.drain()

    def introduce(self, int site, int other):
        """Have the next `close` clip a cell by a site that none of its neighbours knows."""
        self.graph.link(site, other)
        self.enqueue(site, OUTDATED)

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
