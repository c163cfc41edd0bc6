# Builds cells from their candidates, writes them into the graph, and revives the ones that have starved.
#
# There are two ways to build. The *walk* (walk.h) takes a batch at a time, and gives up on ties and on cells that
# are large beside the box. The *clipper* (laguerre.pxd) takes any one cell, always in double precision.
#
# A stored cell is the box clipped by some of the sites, so it contains the true cell.
# Reviving only raises psi. That tightens the other cells' planes, so they still contain their true cells.

cimport cython
from batch cimport (
    MOST_CANDIDATES,
    MOST_LANES,
    Answer,
    Request,
    mak_lanes_double,
    mak_lanes_single,
    mak_walk_centred,
    mak_walk_double,
    mak_walk_single,
)
from laguerre cimport Cell, clip_by_sites, clip_by_unlikely_sites, finish, prepare, start
from libc.math cimport cbrt, fabs
from libc.string cimport memcpy
from polyhedron cimport BOX_FACES, Face, Polyhedron, mak_find, measure, release

from mak_mpi._kernels.graph cimport Graph

import numpy as np

from mak_mpi._kernels.graph import reserved

cdef double SMALLEST_FACET = 1e-13  # as a share of the cell's volume
# A revived cell's volume lies between these, in floors.
cdef double REVIVED_LOW = 6
cdef double REVIVED_HIGH = 20
cdef double WALK_PAYS = 0.4  # when it answers this share of its cells
cdef Py_ssize_t RETRY_EVERY = 32  # cells, when it does not pay


@cython.final
cdef class Builder:
    cdef Graph graph
    cdef Candidates candidates
    cdef Border border
    cdef Cell cell
    cdef double[::1] volumes
    cdef double[:, ::1] centroids
    cdef const double[::1] floors
    cdef Py_ssize_t revivals, revivals_allowed
    cdef bint starved  # a cell could not be revived, so the diagram is given up
    cdef bint single
    cdef public bint rough_centroids  # whether rough diagrams need them too
    cdef bint finds_centroids
    cdef int lanes
    cdef Answer answers[MOST_LANES]
    cdef double answered  # the recent share of the walk's cells
    cdef Py_ssize_t offered
    cdef readonly Py_ssize_t walked  # the cells of this diagram that the walk has stored

    def __init__(self, Graph graph, const double[::1] box, Candidates candidates, Border border):
        self.graph = graph
        self.candidates = candidates
        self.border = border
        prepare(&self.cell, box)
        self.volumes = np.zeros(graph.owned)
        self.centroids = reserved((graph.owned, 3), float)

    def __dealloc__(self):
        release(&self.cell.shape)

    cdef int begin_diagram(self, const double[::1] floors, Py_ssize_t revivals_allowed, bint single) except -1:
        self.floors = floors
        self.revivals_allowed = revivals_allowed
        self.revivals = 0
        self.starved = False
        self.single = single
        self.finds_centroids = self.rough_centroids or not single
        self.lanes = mak_lanes_single if single else mak_lanes_double
        self.answered = 1
        self.offered = 0
        self.walked = 0
        return 0

    # The walk

    cdef inline bint should_walk(self, Py_ssize_t candidates) noexcept:
        self.offered += 1
        if not 4 <= candidates <= MOST_CANDIDATES:
            return False
        return self.answered > WALK_PAYS or self.offered % RETRY_EVERY == 0

    cdef const Answer* walk(self, const Request* requests, int count) noexcept:
        """The answers last until the next call."""
        cdef int lane
        cdef const double* sites = &self.graph.sites[0, 0]
        if not self.single:
            mak_walk_double(sites, self.cell.box, requests, count, self.answers)
        elif self.finds_centroids:
            mak_walk_centred(sites, self.cell.box, requests, count, self.answers)
        else:
            mak_walk_single(sites, self.cell.box, requests, count, self.answers)
        for lane in range(count):
            self.answered += ((self.answers[lane].degree > 0) - self.answered) / 64
        return self.answers

    cdef inline bint accepts(self, int site, const Answer* answer) noexcept:
        return answer.degree > 0 and answer.volume > self.floors[site]

    cdef int store_walked(self, int site, const Answer* answer) except -1:
        self.walked += 1
        if answer.degree > self.graph.room[site]:
            self.graph.make_room(site, answer.degree)
        memcpy(self.graph.row(site), answer.neighbours, answer.degree * sizeof(int))
        memcpy(self.graph.weights(site), answer.couplings, answer.degree * sizeof(float))
        self.graph.degree[site], self.volumes[site] = answer.degree, answer.volume
        if self.finds_centroids:
            memcpy(&self.centroids[site, 0], answer.centroid, 3 * sizeof(double))
        self.border.note_change(site)
        return 0

    # The clipper

    cdef int clip(self, int site) except -1:
        """Clip by the candidates and measure. Whether one from outside the cell's own row may have cut."""
        cdef const double* sites = &self.graph.sites[0, 0]
        self.candidates.sites.reserve(8)
        cdef int* candidates = self.candidates.sites.items
        cdef int own = self.graph.degree[site], count = self.candidates.sites.count, cuts
        start(&self.cell, sites + 4 * <Py_ssize_t>site)
        clip_by_sites(&self.cell, sites, candidates, own)
        cuts = clip_by_unlikely_sites(&self.cell, sites, candidates + own, count - own)
        cuts += finish(&self.cell, sites, candidates, count)
        measure(&self.cell.shape)
        return cuts != 0

    cdef int store_clipped(self, int site) except -1:
        cdef Polyhedron* shape = &self.cell.shape
        cdef Face* face
        cdef int f, place, degree = 0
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
                degree += 1
            else:
                weights[place] += 0.5 * face.pyramid / fabs(height)
        self.graph.degree[site], self.volumes[site] = degree, shape.volume
        if self.finds_centroids:
            memcpy(&self.centroids[site, 0], &shape.centroid, 3 * sizeof(double))
        self.border.note_change(site)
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
        self.candidates.take_second_ring(site, 1)
        if stiffness == 0:  # a cold start has no couplings yet
            stiffness = cbrt(floor)
        cdef double rise = REVIVED_HIGH * floor / stiffness
        for _ in range(40):
            self.graph.sites[site, 3] = psi + rise
            self.clip(site)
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
            self.clip(site)
            self.starved = False
        return 0
