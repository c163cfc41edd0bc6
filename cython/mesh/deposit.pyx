"""Laguerre cells on a periodic mesh: each node gets the exact integral of a third-order window over every cell.

A window of lower order would alias the thin gaps between shrunken cells to large scales. window.h defines the
window, and turns its integral into one over the surface: only faces are cut along the voxels' walls, never solids.
"""

cimport cython
from laguerre cimport Cell, clip_by_sites, finish, prepare, start
from polyhedron cimport release

from mak_mpi._kernels.graph cimport Graph

import numpy as np

include "nodes.pxi"
include "slicer.pxi"


@cython.final
cdef class Overlaps:
    """Cell i is shrunk towards its site by the fraction `growth` along each axis, and keeps its mass."""

    cdef Graph graph
    cdef Cell cell
    cdef Slicer slicer
    cdef Nodes nodes
    cdef double per_length[3]
    cdef readonly Py_ssize_t done

    def __init__(self, Graph graph, const double[::1] box, nmesh, growth):
        per_length = np.divide(nmesh, box)
        shrink = 1 - np.asarray(growth)
        self.graph = graph
        self.per_length = per_length
        prepare(&self.cell, box)
        self.nodes = Nodes(nmesh)
        self.slicer = Slicer(self.nodes, shrink * per_length, 1 / shrink.prod())

    def __dealloc__(self):
        release(&self.cell.shape)

    def next_batch(self, Py_ssize_t entries):
        """Flat indices of nodes and densities to add to them, about this many. The next call overwrites them."""
        cdef const double* sites = &self.graph.sites[0, 0]
        cdef double centre[3]
        cdef int site, axis
        while self.done < self.graph.owned and self.nodes.count < entries:
            site = self.done
            start(&self.cell, sites + 4 * self.done)
            clip_by_sites(&self.cell, sites, self.graph.row(site), self.graph.degree[site])
            finish(&self.cell, sites, self.graph.row(site), self.graph.degree[site])
            for axis in range(3):
                centre[axis] = sites[4 * self.done + axis] * self.per_length[axis] + 0.5
            self.slicer.add(&self.cell.shape, centre)
            self.done += 1
        if self.done == self.graph.owned:
            self.nodes.evict_all()
        return self.nodes.take()
