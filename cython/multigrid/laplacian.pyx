"""A rank's rows of a graph Laplacian, with what a multigrid cycle does to them.

With the couplings w_ij, and the *anchor* a_i that couples row i to the sites that are held fixed, its product is

    (L x)_i = a_i x_i + sum over j of w_ij (x_i - x_j).

A vector has a value for each row and then for each ghost. The couplings are in single precision and all else in
double, since they can differ by a factor of 1e9. The included files are compiled as one module:

    rows.pxi        what the two ways to store the couplings have in common
    whole.pxi       *whole rows* name all their neighbours. The Hessian dV/dpsi borrows the graph's own.
    triangle.pxi    a *triangle* holds each coupling once, in the later of its two rows. The coarser levels are these.
    aggregates.pxi  the groups of rows that become one on the next level
    merging.pxi     that level's couplings
    assembly.pxi    the arrays of PETSc's own matrices
    vectors.pxi     loops over vectors alone

A row *pulls* when it sums over its neighbours' values, and *pushes* when it adds to them. A Gauss-Seidel sweep that
pushes each change keeps the residual up to date, which saves the pass that would compute it.
"""

cimport cython
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.string cimport memcpy

from mak_mpi._kernels.graph cimport ROW_UNIT, Graph

import numpy as np

from mak_mpi._kernels.graph import reserved

cdef extern from "row_loops.h" nogil:
    enum:
        ROW_STEP "MAK_ROW_STEP"

    ctypedef struct Row "mak_row":
        int* columns
        float* weights
        int length

    ctypedef struct RowSummary "mak_row_summary":
        float total
        float foreign
        bint names_ghosts
        uint64_t strongest

    void mak_prefetch_rows(Row row, int direction)
    double mak_pull(Row row, bint padded, const double* x, double origin)
    double mak_push(Row row, bint padded, double value, double* sums)
    uint64_t mak_link(float weight, int column)
    RowSummary mak_pad_and_sum(Row row, int site, int first_ghost, float ghost_strength)

cdef enum:
    NO_LABEL = -1
    FORWARDS = 1
    BACKWARDS = -1
    READABLE = ROW_UNIT  # entries from the start of any row, however short it is

# Ghosts lag a sweep behind. Without this share of their couplings on the smoother's diagonal, two strongly coupled
# rows on different ranks would only swap values.
cdef double GHOST_DAMPING = 0.25
# A row stays alone if this share of its coupling to a ghost beats all others. It can join that one on a later level.
cdef float GHOST_STRENGTH = 0.3

include "rows.pxi"
include "whole.pxi"
include "triangle.pxi"
include "aggregates.pxi"
include "merging.pxi"
include "assembly.pxi"
include "vectors.pxi"
