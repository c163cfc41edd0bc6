# Makes the two sides of every facet agree.
#
# Each cell contains its true cell, so the side with the larger coupling is the one that lacks a plane. It is
# *tipped*: queued to be clipped by the other side and that one's neighbours. Between revivals volumes only fall, so
# the queue empties. Then every facet between two known rows agrees, or has survived its tip.

cimport cython
from libc.math cimport fabs
from polyhedron cimport mak_find

from mak_mpi._kernels.graph cimport Graph, IntList

import numpy as np

cdef enum:  # flags of an owned site
    QUEUED = 1
    OUTDATED = 2  # one of its planes has moved

cdef double AGREEMENT = 3e-7  # a few roundings of a float coupling; a corner missed at this level has no volume


@cython.final
cdef class Closure:
    cdef Graph graph
    cdef Candidates candidates
    cdef Border border
    cdef Builder builder
    cdef unsigned char[::1] flags
    cdef int[::1] last_tip  # per cell, the head of its list in `tips`
    cdef IntList former, queue, tips, sources
    cdef double noise

    def __init__(self, Builder builder):
        self.graph, self.candidates, self.border = builder.graph, builder.candidates, builder.border
        self.builder = builder
        self.noise = 50 * builder.cell.rounding
        self.flags, self.last_tip = np.zeros(self.graph.owned, np.uint8), np.full(self.graph.owned, -1, np.int32)
        self.former, self.queue, self.tips, self.sources = IntList(), IntList(), IntList(), IntList()

    cdef void begin_diagram(self) noexcept:
        self.queue.count = self.tips.count = 0
        self.last_tip[:] = -1
        self.flags[:] = 0

    cdef inline float coupling(self, int site, int other) noexcept:
        cdef int place = mak_find(self.graph.row(site), self.graph.degree[site], other)
        return self.graph.weights(site)[place] if place >= 0 else 0

    cdef inline bint differ(self, double a, double b) noexcept:
        return fabs(a - b) > AGREEMENT * max(a, b) + self.noise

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
        if not self.border.is_known(other):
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
        self.builder.store(site)
        for n in range(self.former.count):
            other = self.former.items[n]
            if other >= self.graph.owned:
                self.border.reply(site, other)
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
        self.candidates.take_own_row(site)
        self.candidates.vote_for(self.sources.items, self.sources.count, 1)
        self.candidates.take_rows_of(self.sources.items, self.sources.count, 1)
        # Volumes only ever fall, so rounding cannot make the closure cycle.
        cdef double needed = 1 if self.builder.build(site) else 1 - 1e-12
        changed = self.builder.cell.shape.volume < needed * self.builder.volumes[site]
        if self.builder.is_starved(site):
            self.sources.count = 0
            self.builder.revive(site)
            return 0 if self.builder.starved else self.replace(site, True)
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
        while place < self.queue.count and not self.builder.starved:
            self.reclip(self.queue.items[place])
            place += 1
        self.queue.count = self.tips.count = self.sources.count = 0
        return 0

    cdef int compare_arrivals(self) except -1:
        """Compare the facets that the newly arrived rows share with owned cells, whichever side names them."""
        cdef unsigned char[::1] flags = self.border.flags
        cdef int site, n, other
        for site in range(self.graph.owned, self.graph.size):
            for n in range(self.graph.degree[site] if flags[site] & ARRIVED else 0):
                other = self.graph.row(site)[n]
                if other < self.graph.owned and self.coupling(other, site) == 0:
                    if self.differ(0, self.graph.weights(site)[n]):
                        self.tip(other, site)
                        self.border.reply(other, site)
        for site in range(self.graph.owned):
            for n in range(self.graph.degree[site] if flags[site] & BORDER else 0):
                other = self.graph.row(site)[n]
                if flags[other] & RAISED:
                    self.enqueue(site, OUTDATED)
                if flags[other] & ARRIVED:
                    self.compare(site, other, self.graph.weights(site)[n])
        for site in range(self.graph.owned, self.graph.size):
            flags[site] &= CURRENT
        return 0
