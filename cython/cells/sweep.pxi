# The first pass of a diagram: every chosen cell is built from its old neighbours, and from theirs where that pays.
#
# A batch takes as long as its largest cell, so cells wait in buckets by their number of candidates.

cimport cython
from batch cimport MOST_CANDIDATES, MOST_LANES, Answer, Request
from libc.stdlib cimport free
from polyhedron cimport resize

from mak_mpi._kernels.graph cimport Graph, IntList

cdef unsigned int RING_VOTES = 2  # how many of a cell's neighbours must name a site for it to be tried
cdef double RING_PAYS = 0.25  # when it cuts this share of the cells
cdef int RING_RETRY_EVERY = 61  # cells, when it does not pay

cdef enum:
    NARROW = 32  # up to this many candidates a bucket spans 2 counts, and beyond it 8
    BUCKETS = NARROW // 2 + (MOST_CANDIDATES - NARROW) // 8


cdef inline int bucket_of(int count) noexcept:
    return (count - 1) // 2 if count <= NARROW else NARROW // 2 + (count - NARROW - 1) // 8


@cython.final
cdef class Sweep:
    cdef Graph graph
    cdef Candidates candidates
    cdef Builder builder
    cdef Request* requests
    cdef int waiting[BUCKETS]
    cdef IntList raised
    cdef double ring_hits  # the recent share of cells that their second ring has cut

    def __init__(self, Builder builder):
        self.graph = builder.graph
        self.candidates = builder.candidates
        self.builder = builder
        self.raised = IntList()
        resize(&self.requests, BUCKETS * MOST_LANES * sizeof(Request))

    def __dealloc__(self):
        free(self.requests)

    cdef inline void note_ring(self, int site, int candidates, bint cut) noexcept:
        if candidates > self.graph.degree[site]:
            self.ring_hits += (cut - self.ring_hits) / 32

    cdef int clip_alone(self, int site) except -1:
        cdef bint cut = self.builder.clip(site)
        self.note_ring(site, self.candidates.sites.count, cut)
        if self.builder.is_starved(site):
            self.builder.revive(site)
            if self.builder.starved:
                return 0
            self.raised.append(site)
        return self.builder.store_clipped(site)

    cdef int empty_bucket(self, int bucket) except -1:
        cdef const Request* request = self.requests + bucket * MOST_LANES
        cdef int lane, site, count = self.waiting[bucket]
        cdef const Answer* answer = self.builder.walk(request, count)
        self.waiting[bucket] = 0
        for lane in range(count):
            site = request[lane].site
            if self.builder.accepts(site, answer + lane):
                self.note_ring(site, request[lane].count, answer[lane].last_used >= self.graph.degree[site])
                self.builder.store_walked(site, answer + lane)
            elif not self.builder.starved:
                self.candidates.take_request(request + lane)
                self.clip_alone(site)
        return 0

    cdef int visit(self, int site) except -1:
        self.candidates.take_own_row(site)
        if self.ring_hits > RING_PAYS or site % RING_RETRY_EVERY == 0:
            self.candidates.take_second_ring(site, RING_VOTES)
        if not self.builder.should_walk():
            return self.clip_alone(site)
        cdef int bucket = bucket_of(self.candidates.sites.count)
        self.candidates.write_request(site, self.requests + bucket * MOST_LANES + self.waiting[bucket])
        self.waiting[bucket] += 1
        if self.waiting[bucket] == self.builder.lanes:
            self.empty_bucket(bucket)
        return 0

    cdef int run(self, const unsigned char[::1] chosen) except -1:
        cdef int site, bucket
        self.ring_hits = 1
        self.raised.count = 0
        for bucket in range(BUCKETS):
            self.waiting[bucket] = 0
        for site in range(self.graph.owned):
            if chosen[site] and not self.builder.starved:
                self.visit(site)
        for bucket in range(BUCKETS):
            if self.waiting[bucket] and not self.builder.starved:
                self.empty_bucket(bucket)
        return 0
