# The first pass of a diagram: every chosen cell is built from its old neighbours, and from theirs where that pays.
#
# Cells first wait in a *group* for their second rings, which are elected together (ring.h).
# A batch takes as long as its largest cell, so cells wait in buckets by their number of candidates.

cimport cython
from batch cimport MOST_CANDIDATES, MOST_LANES, Answer, Request
from libc.stdlib cimport free
from libc.string cimport memcpy
from polyhedron cimport resize

from mak_mpi._kernels.graph cimport Graph, IntList

# How many of a cell's neighbours must name a site for it to be tried. Fewer votes give more candidates.
cdef int FEW_VOTES = 2
cdef int MANY_VOTES = 3
cdef double RING_PAYS = 0.2  # when it cuts this share of the cells
cdef double FEW_VOTES_PAY = 0.8  # likewise
cdef int PROBE_EVERY = 1024  # where it does not pay, a few cells in this many *probe* whether it would

cdef enum:
    NARROW = 32  # up to this many candidates a bucket spans 2 counts, and beyond it 4
    PROBES = NARROW // 2 + (MOST_CANDIDATES - NARROW) // 4  # they share a bucket, so as not to wait
    BUCKETS = PROBES + 1


cdef inline int bucket_of(int count) noexcept:
    return (count - 1) // 2 if count <= NARROW else NARROW // 2 + (count - NARROW - 1) // 4


@cython.final
cdef class Sweep:
    cdef Graph graph
    cdef Candidates candidates
    cdef Builder builder
    cdef Request* requests
    cdef int waiting[BUCKETS]
    cdef Request group[GROUP]  # cells that wait for their second rings
    cdef int group_size
    cdef int unringed  # cells since the last probes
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

    cdef int submit(self, const Request* request, int bucket) except -1:
        if not self.builder.should_walk(request.count):
            self.candidates.take_request(request)
            return self.clip_alone(request.site)
        cdef Request* waiting = self.requests + bucket * MOST_LANES + self.waiting[bucket]
        waiting.site = request.site
        waiting.count = request.count
        memcpy(waiting.candidates, request.candidates, request.count * sizeof(int))
        self.waiting[bucket] += 1
        if self.waiting[bucket] == self.builder.lanes:
            self.empty_bucket(bucket)
        return 0

    cdef int submit_group(self, bint probing) except -1:
        cdef int member, needed = FEW_VOTES if self.ring_hits > FEW_VOTES_PAY else MANY_VOTES
        self.candidates.add_second_rings(self.group, self.group_size, needed)
        for member in range(self.group_size):
            if not self.builder.starved:
                self.submit(self.group + member, PROBES if probing else bucket_of(self.group[member].count))
        self.group_size = 0
        return 0

    cdef int visit(self, int site) except -1:
        cdef int degree = self.graph.degree[site]
        if degree > MOST_CANDIDATES:
            self.candidates.take_own_row(site)
            self.candidates.take_second_ring(site, FEW_VOTES)
            return self.clip_alone(site)
        cdef Request* request = self.group + self.group_size
        request.site = site
        request.count = degree
        memcpy(request.candidates, self.graph.row(site), degree * sizeof(int))
        if self.ring_hits > RING_PAYS:
            self.group_size += 1
            return self.submit_group(False) if self.group_size == GROUP else 0
        self.unringed += 1
        if self.unringed < PROBE_EVERY:
            return self.submit(request, bucket_of(degree))
        self.group_size += 1
        if self.group_size < MOST_LANES:
            return 0
        self.unringed = 0
        return self.submit_group(True)

    cdef int run(self, const unsigned char[::1] chosen) except -1:
        cdef int site, bucket
        self.ring_hits = 1
        self.raised.count = 0
        self.group_size = 0
        self.unringed = 0
        for bucket in range(BUCKETS):
            self.waiting[bucket] = 0
        for site in range(self.graph.owned):
            if chosen[site] and not self.builder.starved:
                self.visit(site)
        self.submit_group(False)
        for bucket in range(BUCKETS):
            if self.waiting[bucket] and not self.builder.starved:
                self.empty_bucket(bucket)
        return 0
