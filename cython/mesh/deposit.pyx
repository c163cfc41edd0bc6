"""Laguerre cells on a periodic mesh: each node gets the exact integral of a third-order window over every cell.

A window of lower order would alias the thin gaps between shrunken cells to large scales. window.h defines ours. A cell
reaches the nodes in one of two ways, which agree to rounding:

    the cutter    finds the moments of its piece in each voxel (pieces.c), and these are summed (bricks.pxi)
    the slicer    takes what the cutter gives up: cells that are many voxels wide, or touch a wall (slicer.pxi)

The cutter takes a *solid* (solid.h), which comes from the walk (walk_solids.c), or from the clipper if that gives up.
"""

cimport cython
from batch cimport MOST_FACETS, MOST_LANES, Request
from laguerre cimport Cell, clip_by_sites, finish, prepare, start
from libc.string cimport memcpy, memset
from pieces cimport (
    SOLID_FACES,
    SOLID_VERTICES,
    Cutter,
    Piece,
    Solid,
    mak_cut,
    mak_find_solids,
    mak_free_cutter,
    mak_solids_at_once,
    mak_new_cutter,
)
from polyhedron cimport Polyhedron, release

from mak_mpi._kernels.graph cimport Graph

import numpy as np

include "nodes.pxi"
include "bricks.pxi"
include "slicer.pxi"

cdef enum:
    FEWEST_FACETS = 4  # that the walk takes
    RUN = 256  # the most cells that are sorted together
    RUN_VOXELS = 1 << 11  # the most that they cover, on average, so that their bricks stay on the shelf
    FINEST_CUT_MESH = 100  # voxels per cell. On a finer mesh, the slicer is the faster way for all of them.


cdef bint copy_solid(const Polyhedron* shape, Solid* solid) noexcept:
    """False if it does not fit."""
    if shape.vertices == 0 or shape.slots > SOLID_VERTICES or shape.face_count > SOLID_FACES:
        return False
    cdef int names[SOLID_VERTICES]
    cdef int n, vertex, edge, twin, count = 0
    for n in range(shape.vertices):
        vertex = shape.listed[n]
        names[vertex] = n
        solid.vertices[n][0] = shape.x[vertex]
        solid.vertices[n][1] = shape.y[vertex]
        solid.vertices[n][2] = shape.z[vertex]
    for n in range(shape.vertices):
        for edge in range(4 * shape.listed[n], 4 * shape.listed[n] + 3):
            twin = shape.twin[edge]
            solid.edges[count].start = n
            solid.edges[count].end = names[twin >> 2]
            solid.edges[count].faces = [shape.left[edge], shape.left[twin]]
            solid.apexes[shape.left[edge]] = n
            count += edge < twin
    solid.vertex_count = shape.vertices
    solid.edge_count = count
    solid.face_count = shape.face_count
    return True


@cython.final
cdef class Overlaps:
    """Cell i is shrunk towards its site by the fraction `growth` along each axis, and keeps its mass."""

    cdef Graph graph
    cdef Cell cell
    cdef Request requests[MOST_LANES]
    cdef Solid solids[MOST_LANES]
    cdef Solid clipped_solid
    cdef Cutter* cutter
    cdef Bricks bricks
    cdef Slicer slicer
    cdef Nodes nodes
    cdef double per_length[3]
    cdef double voxels_per_cell
    cdef readonly Py_ssize_t done
    cdef readonly Py_ssize_t clipped  # the cells that the clipper has built
    cdef readonly Py_ssize_t sliced  # those that the slicer has taken

    def __init__(self, Graph graph, const double[::1] box, nmesh, growth):
        per_length = np.divide(nmesh, box)
        shrink = 1 - np.asarray(growth)
        cdef double density = 1 / shrink.prod()
        cdef double scale[3]
        scale = shrink * per_length
        self.graph = graph
        self.per_length = per_length
        self.voxels_per_cell = np.prod(nmesh) / graph.starts[graph.starts.shape[0] - 1]
        prepare(&self.cell, box)
        self.nodes = Nodes(nmesh)
        self.bricks = Bricks(self.nodes)
        self.slicer = Slicer(self.nodes, scale, density)
        self.cutter = mak_new_cutter(scale, density)
        if self.cutter == NULL:
            raise MemoryError("there is no memory left for the mesh")

    def __dealloc__(self):
        release(&self.cell.shape)
        mak_free_cutter(self.cutter)

    cdef void locate(self, int site, double* in_voxels) noexcept:
        """With the voxels' walls at whole numbers."""
        cdef int axis
        for axis in range(3):
            in_voxels[axis] = self.graph.sites[site, axis] * self.per_length[axis] + 0.5

    cdef bint cut(self, int site, const Solid* solid) except -1:
        """False if the cutter gives the cell up."""
        cdef const Piece* pieces = NULL
        cdef double centre[3]
        self.locate(site, centre)
        cdef int count = mak_cut(self.cutter, solid, centre, &pieces)
        self.bricks.add(pieces, count)
        return count > 0

    cdef int clip(self, int site) except -1:
        cdef const double* sites = &self.graph.sites[0, 0]
        self.clipped += 1
        start(&self.cell, sites + 4 * <Py_ssize_t>site)
        clip_by_sites(&self.cell, sites, self.graph.row(site), self.graph.degree[site])
        return finish(&self.cell, sites, self.graph.row(site), self.graph.degree[site])

    cdef int slice_clipped(self, int site) except -1:
        cdef double centre[3]
        self.locate(site, centre)
        self.sliced += 1
        return self.slicer.add(&self.cell.shape, centre)

    cdef int add_by_slicing(self, int site) except -1:
        self.clip(site)
        return self.slice_clipped(site)

    cdef int add_by_clipping(self, int site) except -1:
        self.clip(site)
        if copy_solid(&self.cell.shape, &self.clipped_solid) and self.cut(site, &self.clipped_solid):
            return 0
        return self.slice_clipped(site)

    cdef int add_by_walking(self, const int* sites, int count) except -1:
        """For as many cells as the walk has lanes, or fewer."""
        cdef int lane, site
        for lane in range(count):
            site = sites[lane]
            self.requests[lane].site = site
            self.requests[lane].count = self.graph.degree[site]
            memcpy(self.requests[lane].candidates, self.graph.row(site), self.graph.degree[site] * sizeof(int))
        mak_find_solids(&self.graph.sites[0, 0], self.cell.box, self.requests, count, self.solids)
        for lane in range(count):
            site = sites[lane]
            if self.solids[lane].vertex_count == 0:
                self.add_by_clipping(site)
            elif not self.cut(site, self.solids + lane):
                self.add_by_slicing(site)
        return 0

    cdef int add_run(self, int first, int stop) except -1:
        """The lanes wait for the cell with the most facets, so cells are walked in the order of that number."""
        cdef int order[RUN]
        cdef int starts[MOST_FACETS + 2]
        cdef int site, degree, place
        memset(starts, 0, sizeof(starts))
        for site in range(first, stop):
            degree = self.graph.degree[site]
            if FEWEST_FACETS <= degree <= MOST_FACETS:
                starts[degree + 1] += 1
            else:
                self.add_by_clipping(site)
        for degree in range(MOST_FACETS + 1):
            starts[degree + 1] += starts[degree]
        for site in range(first, stop):
            degree = self.graph.degree[site]
            if FEWEST_FACETS <= degree <= MOST_FACETS:
                order[starts[degree]] = site
                starts[degree] += 1
        cdef int count = starts[MOST_FACETS + 1]
        place = 0
        while place < count:
            self.add_by_walking(order + place, min(count - place, mak_solids_at_once))
            place += mak_solids_at_once
        return 0

    def next_batch(self, Py_ssize_t entries):
        """Flat indices of nodes and densities to add to them, about this many. The next call overwrites them."""
        cdef Py_ssize_t stop, run = <Py_ssize_t>min(RUN_VOXELS / self.voxels_per_cell, <double>RUN)
        while self.done < self.graph.owned and self.nodes.count < entries:
            if self.voxels_per_cell > FINEST_CUT_MESH:
                self.add_by_slicing(self.done)
                self.done += 1
            else:
                stop = min(self.done + run, self.graph.owned)
                self.add_run(self.done, stop)
                self.done = stop
        if self.done == self.graph.owned:
            self.bricks.evict_all()
            self.nodes.evict_all()
        return self.nodes.take()
