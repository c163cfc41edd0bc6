# The sure way from a cell to the nodes, for cells of any size and with any ties. polygon.h turns the window's integral
# into one over the surface, so only faces are cut along the voxels' walls, never solids.

cimport cython
from libc.math cimport INFINITY, floor
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int64_t
from libc.stdlib cimport free
from libc.string cimport memset
from polyhedron cimport Polyhedron, resize


cdef extern from "polygon.h" nogil:
    void mak_add_polygon(double* differences, const ptrdiff_t* stride, const double* corners, int count,
                         const double* floor)


cdef struct Corner:
    double at[3]

cdef struct Scratch:
    Corner* polygons  # ten, of `room` corners each: a face, and three for each axis
    double* differences  # for the nodes of the cell's bounding box, with 1 more on each side and 2 below
    Py_ssize_t room, node_room
    ptrdiff_t stride[2]
    double floor[3]  # of the voxel that the slicing has reached


cdef inline int split(const Corner* p, int* count, int axis, double level, Corner* below, Corner* above) noexcept nogil:
    """Returns the number of corners below the level, and leaves the number above in `count`."""
    cdef int n, k, lower = 0, upper = 0
    cdef Corner a = p[count[0] - 1], b, crossing
    cdef double t
    cdef bint crosses
    for n in range(count[0]):
        b = p[n]
        t = (level - a.at[axis]) / (b.at[axis] - a.at[axis])
        for k in range(3):
            crossing.at[k] = level if k == axis else a.at[k] + t * (b.at[k] - a.at[k])
        crosses = (a.at[axis] < level) != (b.at[axis] < level)
        below[lower], above[upper] = crossing, crossing
        lower, upper = lower + crosses, upper + crosses
        below[lower], above[upper] = b, b
        lower, upper = lower + (b.at[axis] < level), upper + (b.at[axis] >= level)
        a = b
    count[0] = upper
    return lower


# One type per axis, so that each level of the recursion is compiled with its axis known.
cdef struct AlongX:
    char unused
cdef struct AlongY:
    char unused
cdef struct AlongZ:
    char unused
ctypedef fused Along:
    AlongX
    AlongY
    AlongZ


cdef void slice_up(Along* _along, Scratch* s, const Corner* p, int count, double* nodes) noexcept nogil:
    cdef int axis = 0 if Along is AlongX else 1 if Along is AlongY else 2
    cdef int n, layer, piece_count
    cdef double low = p[0].at[axis], high = low
    cdef Corner* buffers = s.polygons + (1 + 3 * axis) * s.room
    cdef const Corner* piece
    cdef Corner* rest
    for n in range(1, count):
        low, high = min(low, p[n].at[axis]), max(high, p[n].at[axis])
    for layer in range(<int>low, <int>high + 1):
        piece, piece_count = p, count
        if layer < <int>high:
            rest = buffers + (1 + (layer & 1)) * s.room
            piece, piece_count = buffers, split(p, &count, axis, layer + 1, buffers, rest)
            p = rest
        s.floor[axis] = layer
        if Along is AlongX:
            slice_up(<AlongY*>NULL, s, piece, piece_count, nodes + layer * s.stride[0])
        elif Along is AlongY:
            slice_up(<AlongZ*>NULL, s, piece, piece_count, nodes + layer * s.stride[1])
        else:
            mak_add_polygon(nodes + layer, s.stride, <const double*>piece, piece_count, s.floor)


@cython.final
cdef class Slicer:
    """`scale` turns lengths into voxels, and `density` is that of the solids after that."""

    cdef Nodes nodes
    cdef Scratch scratch
    cdef int64_t corner[3]
    cdef int64_t span[3]
    cdef double scale[3]
    cdef double density

    def __init__(self, Nodes nodes, scale, double density):
        self.nodes = nodes
        self.scale = scale
        self.density = density

    def __dealloc__(self):
        free(self.scratch.polygons)
        free(self.scratch.differences)

    cdef int add(self, Polyhedron* shape, const double* site) except -1:
        """The site is in voxels, whose walls lie at whole numbers. The shape is spoilt."""
        self.place(shape, site)
        self.slice_faces(shape)
        self.emit()
        return 0

    cdef int place(self, Polyhedron* p, const double* site) except -1:
        """Move the vertices into the frame of the cell's bounding box, in voxels, and clear that box."""
        cdef Scratch* s = &self.scratch
        cdef int axis, n
        cdef double* values
        cdef double low, high, origin, scale
        for axis in range(3):
            values = p.x if axis == 0 else p.y if axis == 1 else p.z
            low, high = INFINITY, -INFINITY
            for n in range(p.vertices):
                low, high = min(low, values[p.listed[n]]), max(high, values[p.listed[n]])
            scale = self.scale[axis]
            origin = site[axis]
            # The slack keeps rounded crossings inside the box.
            self.corner[axis] = <int64_t>floor(origin + scale * low - 1e-6)
            origin -= self.corner[axis]
            self.span[axis] = <int64_t>(origin + scale * high + 1e-6) + 1
            for n in range(p.vertices):
                values[p.listed[n]] = origin + scale * values[p.listed[n]]
        s.stride[1] = self.span[2] + 3
        s.stride[0] = (self.span[1] + 2) * s.stride[1]
        cdef Py_ssize_t nodes = (self.span[0] + 2) * s.stride[0]
        if nodes > s.node_room:
            resize(&s.differences, nodes * sizeof(double))
            s.node_room = nodes
        if 8 * p.vertices + 8 > s.room:  # slicing along an axis at most doubles a polygon's corners
            s.room = 8 * p.vertices + 8
            resize(&s.polygons, 10 * s.room * sizeof(Corner))
        memset(s.differences, 0, nodes * sizeof(double))
        return 0

    cdef void slice_faces(self, Polyhedron* p) noexcept:
        cdef Corner* face = self.scratch.polygons
        cdef int n, first, edge, count
        for n in range(p.vertices):
            for first in range(4 * p.listed[n], 4 * p.listed[n] + 3):
                edge, count = first, 0
                while p.left[edge] >= 0:
                    p.left[edge] = -1
                    face[count].at[0], face[count].at[1] = p.x[edge >> 2], p.y[edge >> 2]
                    face[count].at[2] = p.z[edge >> 2]
                    count += 1
                    edge = p.twin[edge] + 1
                    edge -= 3 * (edge & 3 == 3)
                if count:
                    slice_up(<AlongX*>NULL, &self.scratch, face, count, self.scratch.differences)

    cdef int emit(self) except -1:
        """Sum the differences from the top of each column, and hand the weights to the nodes."""
        cdef int64_t column, k
        cdef int64_t first[3]
        cdef int64_t counts[3]
        cdef double* differences = self.scratch.differences
        cdef double weight, density = self.density
        cdef int axis
        for axis in range(3):
            first[axis] = self.corner[axis] - 1
            counts[axis] = self.span[axis] + 2
        for column in range(counts[0] * counts[1]):
            weight = 0
            for k in range(counts[2], 0, -1):  # a closed surface leaves nothing for the lowest
                weight += differences[k]
                differences[k] = weight * density
            differences += self.scratch.stride[1]
        return self.nodes.add_box(first, counts, self.scratch.differences + 1, self.scratch.stride)
