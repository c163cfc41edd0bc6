# The *closure* makes the two sides of every facet agree.
#
# Each cell contains its true cell, so the side with the larger coupling is the one that lacks a plane. It is
# *tipped*: queued to be clipped by the other side, which is the tip's *source*, and by that one's neighbours. Between
# revivals volumes only fall, so the queue empties. Then every facet between two known rows agrees, or has survived
# its tip.
#
# A *rough* diagram lets the couplings differ by its roughness, as a share of themselves and of the cell's width.

cimport cython
from batch cimport MOST_LANES, Answer, Request
from libc.math cimport fabs
from libc.stdint cimport uint64_t
from libc.string cimport memcpy
from polyhedron cimport mak_find, mak_holds

from mak_mpi._kernels.graph cimport Graph, IntList

import numpy as np

from mak_mpi._kernels.graph import reserved

cdef extern from "vector.h" nogil:
    float mak_coupling(const int* row, const float* couplings, int length, int other)

cdef enum:  # flags of an owned site
    QUEUED = 1
    OUTDATED = 2  # one of its planes has moved

cdef double AGREEMENT = 3e-7  # a few roundings of a float coupling; a corner missed at this level has no volume
cdef int FIND_OVERRUN = 25  # mak_find reads ahead


cdef struct Job:  # a queued cell whose candidates have been chosen
    int site
    bint outdated
    Py_ssize_t first_source, source_count  # in Closure.batch_sources


cdef inline float scattered(unsigned int key) noexcept:
    """In [-2, -1) or [1, 2)."""
    cdef unsigned int bits = key * 2654435761U & 0x807FFFFFU | 0x3F800000U
    cdef float value
    memcpy(&value, &bits, 4)
    return value


cdef inline unsigned int hashed(unsigned int key, float coupling) noexcept:
    cdef unsigned int bits
    memcpy(&bits, &coupling, 4)
    cdef uint64_t mixed = (<uint64_t>key << 32 | bits) * 0x9E3779B97F4A7C15ULL
    return (mixed ^ mixed >> 32) * 0xD6E8FEB86659FD93ULL >> 32


@cython.final
cdef class Closure:
    cdef Graph graph
    cdef Candidates candidates
    cdef Border border
    cdef Builder builder
    cdef unsigned char[::1] flags
    cdef int[::1] last_tip  # per cell, the head of its list in `tips`
    cdef int[::1] matches  # per cell, its facets that agree with newly arrived rows
    cdef IntList former, places, queue, tips
    cdef IntList sources  # of the tips that the cell at hand has been clipped for
    cdef Job jobs[MOST_LANES]
    cdef Request requests[MOST_LANES]
    cdef IntList batch_sources, batch_replaced
    cdef double noise, roughness, roughness_cubed

    def __init__(self, Builder builder):
        self.graph = builder.graph
        self.candidates = builder.candidates
        self.border = builder.border
        self.builder = builder
        self.noise = 50 * builder.cell.rounding
        self.flags = np.zeros(self.graph.owned, np.uint8)
        self.last_tip = np.full(self.graph.owned, -1, np.int32)
        self.matches = reserved([self.graph.owned], np.int32)
        self.former = IntList()
        self.places = IntList()
        self.queue = IntList()
        self.tips = IntList()
        self.sources = IntList()
        self.batch_sources = IntList()
        self.batch_replaced = IntList()

    cdef void begin_diagram(self, double roughness) noexcept:
        self.roughness = roughness
        self.roughness_cubed = roughness ** 3
        self.queue.count = self.tips.count = 0
        self.last_tip[:] = -1
        self.flags[:] = 0

    cdef inline float coupling(self, int site, int other) noexcept:
        return mak_coupling(self.graph.row(site), self.graph.weights(site), self.graph.degree[site], other)

    cdef inline bint differ(self, int site, double a, double b) noexcept:
        cdef double excess = fabs(a - b) - (AGREEMENT + self.roughness) * max(a, b) - self.noise
        return (excess > 0) & (excess * excess * excess >= self.roughness_cubed * self.builder.volumes[site])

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
        if not self.differ(site, mine, theirs):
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
        cdef int degree = self.graph.degree[site], doubtful = 0
        self.places.reserve(degree)
        cdef int* places = self.places.items
        for n in range(degree):
            self.graph.prefetch(row[n])
        # Without a branch, so that the neighbours' rows are fetched side by side.
        for n in range(degree):
            places[doubtful] = n
            doubtful += self.differ(site, weights[n], self.coupling(row[n], site))
        for n in range(doubtful):
            self.compare(site, row[places[n]], weights[places[n]])
        return 0

    cdef unsigned char[::1] lopsided(self):
        """The cells where the couplings W seem not to be symmetric, at a tenth of the cost of comparing them.

        This is Freivalds's test: (W - W^T) s for scattered s. A fault shows at both its ends, so it seldom hides.
        """
        cdef float[::1] imbalance = np.zeros(self.graph.size, np.float32)
        cdef unsigned char[::1] found = np.zeros(self.graph.size + 1, np.uint8)  # never empty
        cdef int site, n, other
        cdef const int* row
        cdef const float* weights
        cdef float flow, total
        for site in range(self.graph.size):
            if not self.border.is_known(site):
                continue
            row, weights, total = self.graph.row(site), self.graph.weights(site), 0
            for n in range(self.graph.degree[site]):
                other = row[n]
                flow = weights[n] * scattered(site ^ other)
                total += flow
                imbalance[other] -= flow
            imbalance[site] += total
        for site in range(self.graph.owned):
            found[site] = self.differ(site, 0, fabs(imbalance[site]))
        return found

    cdef unsigned char[::1] mismatched(self):
        """The same for an exact diagram, where the two sides of a facet nearly always round to the same float.

        Each side adds a hash of its coupling to its own cell, and takes it from the other. Equal sides leave nothing,
        and others go unseen only if they cancel at both ends, each with a chance of about 1 in 2^32.
        """
        cdef unsigned int[::1] balance = np.zeros(self.graph.size + 1, np.uint32)
        cdef unsigned char[::1] found = np.zeros(self.graph.size + 1, np.uint8)
        cdef int site, n, other
        cdef const int* row
        cdef const float* weights
        cdef unsigned int side, total
        for site in range(self.graph.size):
            if not self.border.is_known(site):
                continue
            row = self.graph.row(site)
            weights = self.graph.weights(site)
            total = 0
            for n in range(self.graph.degree[site]):
                other = row[n]
                side = hashed(site + other, weights[n])
                total += side
                balance[other] -= side
            balance[site] += total
        for site in range(self.graph.owned):
            found[site] = balance[site] != 0
        return found

    cdef int replace(self, int site, const Answer* answer, bint raised) except -1:
        """Store the answer, or else the cell that was just clipped, and tell its former and present neighbours."""
        cdef int n, other
        self.former.count = 0
        for n in range(self.graph.degree[site]):
            self.former.append(self.graph.row(site)[n])
        self.batch_replaced.append(site)
        if answer:
            self.builder.store_walked(site, answer)
        else:
            self.builder.store_clipped(site)
        for n in range(self.former.count):
            other = self.former.items[n]
            if other >= self.graph.owned:
                self.border.reply(site, other)
            if raised:
                self.enqueue(other, OUTDATED)
            if not mak_holds(self.graph.row(site), self.graph.degree[site], other):
                self.compare(site, other, 0)
        for n in range(self.graph.degree[site] if raised else 0):
            self.enqueue(self.graph.row(site)[n], OUTDATED)
        return self.compare_row(site)

    cdef bint open_job(self, int site, Job* job) except -1:
        """Take a cell off the queue, with the tips that still hold. False if it needs nothing."""
        cdef int source, link = self.last_tip[site]
        job.site, job.outdated, job.first_source = site, self.flags[site] & OUTDATED, self.batch_sources.count
        self.flags[site], self.last_tip[site] = 0, -1
        while link >= 0:
            source, link = self.tips.items[link], self.tips.items[link + 1]
            if self.differ(site, self.coupling(site, source), self.coupling(source, site)):
                self.batch_sources.append(source)
        job.source_count = self.batch_sources.count - job.first_source
        return job.outdated or job.source_count > 0

    cdef int take_candidates(self, const Job* job) except -1:
        cdef const int* sources = self.batch_sources.items + job.first_source
        self.candidates.take_own_row(job.site)
        self.candidates.name(sources, job.source_count)
        self.candidates.name_rows_of(sources, job.source_count)
        return self.candidates.elect(1)

    cdef int settle(self, const Job* job, const Answer* answer, double volume, bint cut) except -1:
        """Keep the new cell if it is smaller, and pass on the tips that it has not resolved."""
        cdef int n, source, site = job.site
        cdef float mine, theirs
        self.sources.count = 0
        self.sources.reserve(job.source_count + FIND_OVERRUN)
        self.batch_replaced.reserve(FIND_OVERRUN)
        for n in range(job.source_count):
            source = self.batch_sources.items[job.first_source + n]
            # A source that has changed meanwhile may have neighbours that this cell was not clipped by.
            if not answer or mak_find(self.batch_replaced.items, self.batch_replaced.count, source) < 0:
                self.sources.append(source)
        # Volumes only ever fall, so rounding cannot make the closure cycle.
        cdef double needed = 1 if cut else 1 - 1e-12 - self.roughness
        cdef bint changed = job.outdated or volume < needed * self.builder.volumes[site]
        if changed:
            self.replace(site, answer, False)
        for n in range(job.source_count):
            source = self.batch_sources.items[job.first_source + n]
            mine, theirs = self.coupling(site, source), self.coupling(source, site)
            if (mine == 0) if changed else (theirs == 0):
                self.compare(site, source, mine)
        self.sources.count = 0
        return 0

    cdef int clip_alone(self, const Job* job) except -1:
        self.take_candidates(job)
        cdef bint cut = self.builder.clip(job.site)
        if not self.builder.is_starved(job.site):
            return self.settle(job, NULL, self.builder.cell.shape.volume, cut)
        self.builder.revive(job.site)
        return 0 if self.builder.starved else self.replace(job.site, NULL, True)

    cdef int run_batch(self, int walkers, int count) except -1:
        """The first jobs have requests for the walk."""
        cdef Py_ssize_t revivals = self.builder.revivals  # another one moves a plane under the answers
        cdef const Answer* answers = self.builder.walk(self.requests, walkers) if walkers else NULL
        cdef const Job* job
        cdef int lane
        self.batch_replaced.count = 0
        for lane in range(count):
            job = self.jobs + lane
            if lane < walkers and self.builder.revivals == revivals and self.builder.accepts(job.site, answers + lane):
                self.settle(job, answers + lane, answers[lane].volume,
                            answers[lane].last_used >= self.graph.degree[job.site])
            elif not self.builder.starved:
                self.clip_alone(job)
        return 0

    cdef int drain(self) except -1:
        cdef Py_ssize_t place = 0
        cdef int count, walkers
        while place < self.queue.count and not self.builder.starved:
            count = walkers = self.batch_sources.count = 0
            while place < self.queue.count and count < self.builder.lanes:
                place += 1
                if not self.open_job(self.queue.items[place - 1], self.jobs + count):
                    continue
                self.take_candidates(self.jobs + count)
                if self.builder.should_walk(self.candidates.sites.count):
                    self.candidates.write_request(self.jobs[count].site, self.requests + walkers)
                    self.jobs[walkers], self.jobs[count] = self.jobs[count], self.jobs[walkers]
                    walkers += 1
                count += 1
            self.run_batch(walkers, count)
        self.queue.count = self.tips.count = 0
        return 0

    cdef int compare_from_ghost(self, int ghost, const unsigned char* doubted) except -1:
        cdef const int* row = self.graph.row(ghost)
        cdef int n, site
        cdef float mine
        for n in range(self.graph.degree[ghost]):
            site = row[n]
            if (doubted and not doubted[site]) or site >= self.graph.owned:
                continue
            mine = self.coupling(site, ghost)
            if not self.differ(site, mine, self.graph.weights(ghost)[n]):
                self.matches[site] += mine > 0
            elif mine == 0:
                self.tip(site, ghost)
                self.border.reply(site, ghost)
        return 0

    cdef int compare_to_ghosts(self, int site) except -1:
        """Unless `compare_from_ghost` has matched all that arrived."""
        cdef const unsigned char* flags = &self.border.flags[0]
        cdef const int* row = self.graph.row(site)
        cdef int n, degree = self.graph.degree[site], unmatched = -self.matches[site]
        cdef unsigned char news = 0
        self.matches[site] = 0
        for n in range(degree):
            news |= flags[row[n]]
            unmatched += flags[row[n]] & ARRIVED != 0
        if news & RAISED:
            self.enqueue(site, OUTDATED)
        for n in range(degree if unmatched else 0):
            if flags[row[n]] & ARRIVED:
                self.compare(site, row[n], self.graph.weights(site)[n])
        return 0

    cdef int compare_arrivals(self, const unsigned char* doubted) except -1:
        """Compare the facets that the newly arrived rows share with owned cells, whichever side names them.

        If it is given, `doubted` marks the only cells that need it, and no ghost.
        """
        cdef IntList arrived = self.border.arrived, cells = self.border.cells
        cdef Py_ssize_t place
        cdef unsigned char news = 0
        for place in range(arrived.count):
            news |= self.border.flags[arrived.items[place]]
            self.compare_from_ghost(arrived.items[place], doubted)
        for place in range(cells.count if arrived.count else 0):
            if not doubted or doubted[cells.items[place]] or news & RAISED:
                self.compare_to_ghosts(cells.items[place])
        for place in range(arrived.count):
            self.border.flags[arrived.items[place]] = CURRENT
        arrived.count = 0
        return 0
