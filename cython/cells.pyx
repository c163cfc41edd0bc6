"""The Laguerre cells of a rank's owned sites, found from the neighbours they had before.

A cell clipped by too few sites contains the true cell. `sweep` clips each cell by its old neighbours, and `close`
then clips on until the two sides of every facet agree. Each included file does one job and states its invariants.
They are compiled as one module, so that they inline each other and share an instruction set.
"""

cimport cython

from mak_mpi._kernels.graph cimport Graph

import numpy as np

include "candidates.pxi"
include "border.pxi"
include "builder.pxi"
include "closure.pxi"


@cython.final
cdef class Cells:
    cdef Graph graph
    cdef Candidates candidates
    cdef readonly Border border
    cdef Builder builder
    cdef Closure closure

    def __init__(self, Graph graph, const double[::1] box):
        self.graph, self.candidates, self.border = graph, Candidates(graph), Border(graph)
        self.builder = Builder(graph, box, self.candidates, self.border)
        self.closure = Closure(self.builder)

    def volume_array(self):
        return np.asarray(self.builder.volumes)

    def centroid_array(self):
        """Relative to the sites."""
        return np.asarray(self.builder.centroids)

    @property
    def revivals(self):
        return self.builder.revivals

    @property
    def starved(self):
        return self.builder.starved

    cdef int follow_graph(self) except -1:
        self.candidates.follow_graph()
        return self.border.follow_graph()

    def sweep(self, const unsigned char[::1] chosen, const double[::1] floors, Py_ssize_t revivals_allowed,
              unsigned int votes_needed):
        """Begin a diagram: clip the chosen cells by their neighbours, and by the second ring where that pays."""
        cdef int site
        cdef double ring_hits = 1  # the recent share of cells that their second ring has cut
        cdef bint wide, cut
        cdef unsigned char[::1] raised = np.zeros(self.graph.size, np.uint8)
        self.follow_graph()
        self.border.begin_diagram()
        self.builder.begin_diagram(floors, revivals_allowed)
        self.closure.begin_diagram()
        for site in range(self.graph.owned):
            if not chosen[site]:
                continue
            wide = ring_hits > 0.25 or site % 16 == 0
            self.candidates.take_own_row(site)
            if wide:
                self.candidates.take_second_ring(site, votes_needed)
            cut = self.builder.build(site)
            if wide:
                ring_hits += (cut - ring_hits) / 32
            if self.builder.is_starved(site):
                self.builder.revive(site)
                if self.builder.starved:
                    return
                raised[site] = True
            self.builder.store(site)
        if self.builder.revivals:
            for site in np.flatnonzero(self.graph.spread(raised)):
                self.closure.enqueue(site, OUTDATED)

    def close(self, const unsigned char[::1] suspect):
        """Compare the suspect cells, and those that border on newly arrived rows, with their neighbours."""
        cdef int site
        self.follow_graph()
        self.closure.compare_arrivals()
        self.closure.drain()
        for site in range(0 if suspect is None else self.graph.owned):
            if suspect[site] and not self.builder.starved:
                self.closure.compare_row(site)
                self.closure.drain()

    def introduce(self, int site, int other):
        """Have the next `close` clip a cell by a site that none of its neighbours knows."""
        self.graph.link(site, other)
        self.closure.enqueue(site, OUTDATED)
