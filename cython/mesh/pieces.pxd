from batch cimport Request
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, uint8_t


cdef extern from "solid.h" nogil:
    enum:
        SOLID_VERTICES "MAK_SOLID_VERTICES"
        SOLID_EDGES "MAK_SOLID_EDGES"
        SOLID_FACES "MAK_SOLID_FACES"

    ctypedef struct Edge "mak_edge":
        uint8_t start, end
        uint8_t faces[2]

    ctypedef struct Solid "mak_solid":
        int vertex_count, edge_count, face_count
        double vertices[SOLID_VERTICES][4]
        Edge edges[SOLID_EDGES]
        uint8_t apexes[SOLID_FACES]

    void mak_find_solids(const double* sites, const double* box, const Request* requests, int count, Solid* solids)
    const int mak_solids_at_once


cdef extern from "window.h" nogil:
    ctypedef struct Moments "mak_moments":
        pass

    void mak_add_moments(Moments* sum, const Moments* part)
    void mak_add_two_voxels(double* nodes, const ptrdiff_t* stride, const Moments* voxels)


cdef extern from "pieces.h" nogil:
    enum:
        MOST_PIECES "MAK_MOST_PIECES"

    ctypedef struct Piece "mak_piece":
        Moments moments
        int32_t voxel[4]

    ctypedef struct Cutter "mak_cutter":
        pass

    Cutter* mak_new_cutter(const double* scale, double density)
    void mak_free_cutter(Cutter* cutter)
    int mak_cut(Cutter* cutter, const Solid* solid, const double* site, const Piece** pieces)
