"""The Laguerre cells of a rank's owned sites, found from the neighbours they had before.

A cell clipped by too few sites contains the true cell. `sweep` clips each cell by its old neighbours, and `close`
then clips on until the two sides of every facet agree. Each included file does one job and states its invariants.
They are compiled as one module, so that they inline each other and share an instruction set.

The words of this folder, each with the file that it belongs to:

    site        a distinct point with its psi (graph.pyx)
    ghost       this rank's copy of another rank's site; the others are *owned*
    row         a site's list of neighbours, with a coupling for each
    coupling    a facet's area over the distance between its two sites, which is minus the Hessian's entry
    diagram     the cells of all sites for one psi; a *rough* one is in single precision, and only approximate
    candidates  the sites that a cell is clipped by (candidates.pxi)
    vote        one row's naming of a site; a site with enough votes becomes a candidate
    ring        a cell's neighbours are its first, and theirs its *second ring* (ring.h)
    walk        the fast way to build cells, several at once (walk.h)
    clipper     the sure way, one cell and one plane at a time (laguerre.pxd, polyhedron.pxd)
    floor       the volume at which a cell is *starved*; it is *revived* by raising its psi (builder.pxi)
    sweep       a diagram's first pass over its cells (sweep.pxi)
    closure     the work after that, which makes the two sides of every facet agree (closure.pxi)
    tip         a note that a cell lacks the plane of a certain site, or of one of that site's neighbours
    border      the owned cells beside ghosts, whose rows are sent to other ranks (border.pxi)
"""

cimport cython

from mak_mpi._kernels.graph cimport Graph

import numpy as np

include "candidates.pxi"
include "border.pxi"
include "builder.pxi"
include "sweep.pxi"
include "closure.pxi"

cdef Py_ssize_t QUEUE_WORTH_DRAINING = 64  # fills the lanes, while the rows are still in the cache


@cython.final
cdef class Cells:
    cdef Graph graph
    cdef Candidates candidates
    cdef readonly Border border
    cdef readonly Builder builder
    cdef Sweep first_pass
    cdef Closure closure

    def __init__(self, Graph graph, const double[::1] box):
        self.graph = graph
        self.candidates = Candidates(graph)
        self.border = Border(graph)
        self.builder = Builder(graph, box, self.candidates, self.border)
        self.first_pass = Sweep(self.builder)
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
              double roughness):
        """Begin a diagram. `chosen` marks the sites that are built anew, ghosts included.

        A rough diagram is built in single precision, and its facets agree only to its roughness.
        """
        cdef Py_ssize_t n
        self.follow_graph()
        self.border.begin_diagram(chosen)
        self.builder.begin_diagram(floors, revivals_allowed, roughness > 0)
        self.closure.begin_diagram(roughness)
        self.first_pass.run(chosen)
        if self.first_pass.raised.count and not self.builder.starved:
            raised = np.zeros(self.graph.size, np.uint8)
            for n in range(self.first_pass.raised.count):
                raised[self.first_pass.raised.items[n]] = True
            for n in np.flatnonzero(self.graph.spread(raised)):
                self.closure.enqueue(n, OUTDATED)

    def close(self, bint after_sweep):
        """Compare the cells that border on newly arrived rows with their neighbours, or all cells after a sweep."""
        cdef int site
        cdef const unsigned char[::1] suspect = None
        self.follow_graph()
        if after_sweep:
            suspect = self.closure.lopsided() if self.closure.roughness else self.closure.mismatched()
            self.closure.compare_arrivals(&suspect[0])
        else:
            self.closure.compare_arrivals(NULL)
        self.closure.drain()
        for site in range(self.graph.owned if after_sweep else 0):
            if suspect[site] and not self.builder.starved:
                self.closure.compare_row(site)
                if self.closure.queue.count >= QUEUE_WORTH_DRAINING:
                    self.closure.drain()
        self.closure.drain()

    def introduce(self, int site, int other):
        """Have the next `close` clip a cell by a site that none of its neighbours knows."""
        self.graph.link(site, other)
        self.closure.enqueue(site, OUTDATED)
