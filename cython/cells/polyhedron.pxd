# A convex polyhedron that is clipped by one plane after another.
#
# Each vertex v has three half-edges, 4v, 4v + 1 and 4v + 2. A half-edge knows its twin and the face on its left,
# and the half-edge after the twin continues round that face. A clip puts a vertex on each edge that crosses the
# plane and joins the new vertices face by face. Should rounding make a face cross the plane more than twice, any
# pairing of its (collinear) crossings gives the same areas and volume. So degenerate input needs no special case.

from libc.math cimport NAN, fabs
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy, memset

cdef extern from "vector.h" nogil:
    int mak_vertices_beyond(const double* x, const double* y, const double* z, int slots, const double* plane,
                            double margin, double* excess, int* beyond)
    unsigned int mak_may_cut(const double* x, const double* y, const double* z, int slots, const double* sites,
                             const int* which, const double* centre, const double* box, double* reach)
    int lowest_bit "__builtin_ctz"(unsigned int mask)
    int mak_find(const int* row, int length, int value)
    bint mak_holds(const int* row, int length, int value)

cdef enum:
    BOX_FACES = 6

cdef struct Point:
    double x, y, z

cdef struct Face:
    double plane[4]  # the inside has plane[:3] . q <= plane[3]
    double pyramid  # six times the volume between the face and `inside`
    Point corner
    int site  # whose plane this is

cdef struct Polyhedron:
    double* x
    double* y
    double* z
    double* excess
    int* twin
    int* left
    int* listed  # the vertices beyond the plane during a clip; the live ones after `survey`
    int* edges
    int* spare  # a stack of unused slots below `slots`
    int* waiting  # during a clip, per face: the last new vertex that lacks an incoming edge there
    int* next_waiting
    Point* centred  # the vertices relative to `inside`
    Face* faces
    int slots, vertices, spares, vertex_room, face_count, face_room
    int box_twin[32]
    int box_left[32]
    Point inside, extent, centroid
    double volume


cdef inline int resize(void* array, size_t size) except -1:
    cdef void* moved = realloc((<void**>array)[0], size)
    if moved == NULL:
        raise MemoryError("a cell has outgrown the memory")
    (<void**>array)[0] = moved
    return 0


cdef inline int grow_vertices(Polyhedron* p, int room) except -1:
    cdef int v
    room = (room + 7) // 8 * 8
    resize(&p.x, room * sizeof(double))
    resize(&p.y, room * sizeof(double))
    resize(&p.z, room * sizeof(double))
    resize(&p.excess, room * sizeof(double))
    resize(&p.twin, 4 * room * sizeof(int))
    resize(&p.left, 4 * room * sizeof(int))
    resize(&p.listed, room * sizeof(int))
    resize(&p.edges, 4 * room * sizeof(int))
    resize(&p.spare, room * sizeof(int))
    resize(&p.next_waiting, room * sizeof(int))
    resize(&p.centred, room * sizeof(Point))
    for v in range(p.vertex_room, room):
        p.x[v], p.y[v], p.z[v] = NAN, 0, 0
    p.vertex_room = room
    return 0


cdef inline int grow_faces(Polyhedron* p, int room) except -1:
    resize(&p.faces, room * sizeof(Face))
    resize(&p.waiting, room * sizeof(int))
    p.face_room = room
    return 0


cdef inline int box_axis(int v, int edge) noexcept nogil:
    """The axis of a box corner's half-edge. Mirror-image corners list their edges in opposite orders."""
    return (3 - edge % 3) % 3 if (v ^ v >> 1 ^ v >> 2) & 1 else edge % 3


cdef inline int allocate(Polyhedron* p) except -1:
    cdef int v, edge, back, w, normal
    memset(p, 0, sizeof(Polyhedron))
    grow_vertices(p, 64)
    grow_faces(p, 32)
    for v in range(8):
        for edge in range(3):
            w, normal = v ^ (1 << box_axis(v, edge)), box_axis(v, edge + 1)
            p.box_left[4 * v + edge] = 2 * normal + (v >> normal & 1)
            for back in range(3):
                if box_axis(w, back) == box_axis(v, edge):
                    p.box_twin[4 * v + edge] = 4 * w + back
    return 0


cdef inline void release(Polyhedron* p) noexcept nogil:
    free(p.x)
    free(p.y)
    free(p.z)
    free(p.excess)
    free(p.twin)
    free(p.left)
    free(p.listed)
    free(p.edges)
    free(p.spare)
    free(p.waiting)
    free(p.next_waiting)
    free(p.centred)
    free(p.faces)


cdef inline void start_as_box(Polyhedron* p, const double* half) noexcept nogil:
    cdef int v
    for v in range(8, p.slots):
        p.x[v] = NAN
    for v in range(8):
        p.x[v] = half[0] if v & 1 else -half[0]
        p.y[v] = half[1] if v & 2 else -half[1]
        p.z[v] = half[2] if v & 4 else -half[2]
    memcpy(p.twin, p.box_twin, 32 * sizeof(int))
    memcpy(p.left, p.box_left, 32 * sizeof(int))
    p.slots, p.vertices, p.spares, p.face_count = 8, 8, 0, BOX_FACES


cdef inline int cut_off(Polyhedron* p, int count, const double* plane, double margin, int site) except -1:
    """Remove the `count` listed vertices, and close the hole with a face in the plane."""
    if p.slots + 3 * count > p.vertex_room:
        grow_vertices(p, 2 * (p.slots + 3 * count))
    if p.face_count == p.face_room:
        grow_faces(p, 2 * p.face_room)
    cdef double* x = p.x
    cdef double* y = p.y
    cdef double* z = p.z
    cdef const double* excess = p.excess
    cdef const int* listed = p.listed
    cdef int* twin = p.twin
    cdef int* left = p.left
    cdef int* edges = p.edges
    cdef int* spare = p.spare
    cdef int* waiting = p.waiting
    cdef int* next_waiting = p.next_waiting
    cdef size_t n, u, v, w, edge, back, face, partner, crossed = 0, spares = p.spares
    cdef int new_face = p.face_count
    cdef double t, kept
    memcpy(p.faces[new_face].plane, plane, 4 * sizeof(double))
    p.faces[new_face].site = site

    for n in range(<size_t>count):
        v = 4 * <unsigned int>listed[n]
        for edge in range(3):
            edges[crossed] = v + edge
            crossed += excess[<unsigned int>twin[v + edge] >> 2] <= margin
    while spares < crossed:
        spare[spares] = p.slots
        spares, p.slots = spares + 1, p.slots + 1
    spare += spares - crossed

    for n in range(crossed):
        edge, u = <unsigned int>edges[n], <unsigned int>spare[n]
        back, face = <unsigned int>twin[edge], <unsigned int>left[edge]
        v, w = edge >> 2, back >> 2
        kept = excess[w]
        t = 0.5 * (kept - fabs(kept)) / (kept - excess[v])  # from the kept end, which may be within the margin
        x[u], y[u], z[u] = x[w] + t * (x[v] - x[w]), y[w] + t * (y[v] - y[w]), z[w] + t * (z[v] - z[w])
        twin[4 * u], twin[back] = back, 4 * u
        left[4 * u], left[4 * u + 1], left[4 * u + 2] = face, left[back], new_face
        next_waiting[u], waiting[face] = waiting[face], u

    for n in range(crossed):
        u = 4 * <unsigned int>spare[n]
        face = <unsigned int>left[u + 1]
        partner = <unsigned int>waiting[face]
        waiting[face] = next_waiting[partner]
        twin[u + 1], twin[4 * partner + 2] = 4 * partner + 2, u + 1

    for n in range(<size_t>count):
        spare[n] = listed[n]
        x[listed[n]] = NAN
    p.spares = spares - crossed + count
    p.vertices += crossed - count
    p.face_count += 1
    return 0


cdef inline int clip(Polyhedron* p, const double* plane, double margin, int site) except -1:
    """Whether the plane took anything off. Vertices within the margin stay."""
    cdef int count = mak_vertices_beyond(p.x, p.y, p.z, p.slots, plane, margin, p.excess, p.listed)
    if count:
        cut_off(p, count, plane, margin, site)
    return count != 0


cdef inline void survey(Polyhedron* p) noexcept nogil:
    """List the live vertices, and find their mean and their largest distance from the origin along each axis."""
    cdef int n, v, count = 0
    cdef Point total = Point(0, 0, 0), extent = Point(0, 0, 0)
    for v in range(p.slots):
        p.listed[count] = v
        count += p.x[v] == p.x[v]
    for n in range(count):
        v = p.listed[n]
        total = Point(total.x + p.x[v], total.y + p.y[v], total.z + p.z[v])
        extent = Point(max(extent.x, fabs(p.x[v])), max(extent.y, fabs(p.y[v])), max(extent.z, fabs(p.z[v])))
    p.inside, p.extent = Point(total.x / count, total.y / count, total.z / count), extent


cdef inline double dot(Point a, Point b) noexcept nogil:
    return a.x * b.x + a.y * b.y + a.z * b.z


cdef inline void measure(Polyhedron* p) noexcept nogil:
    """After `survey`: the volume, the centroid and each face's pyramid, from two tetrahedra an edge."""
    cdef int n, v, w, f, edge, edge_count = 0
    cdef Point a, b, cross, inside = p.inside, moment = Point(0, 0, 0)
    cdef Face* faces = p.faces
    cdef Face* first
    cdef Face* second
    cdef double forward, backward, both, total = 0
    for f in range(p.face_count):
        faces[f].pyramid, faces[f].corner = 0, Point(0, 0, 0)
    for n in range(p.vertices):
        v = p.listed[n]
        a = Point(p.x[v] - inside.x, p.y[v] - inside.y, p.z[v] - inside.z)
        p.centred[v] = a
        for edge in range(3):
            faces[p.left[4 * v + edge]].corner = a
            p.edges[edge_count] = 4 * v + edge
            edge_count += 4 * v < p.twin[4 * v + edge]
    for n in range(edge_count):
        edge = p.edges[n]
        w = p.twin[edge]
        a, b = p.centred[edge >> 2], p.centred[w >> 2]
        first, second = &faces[p.left[edge]], &faces[p.left[w]]
        cross = Point(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)
        forward, backward = dot(first.corner, cross), dot(second.corner, cross)
        first.pyramid += forward
        second.pyramid -= backward
        both = forward - backward
        moment = Point(moment.x + both * (a.x + b.x), moment.y + both * (a.y + b.y), moment.z + both * (a.z + b.z))
    for f in range(p.face_count):
        both, a = faces[f].pyramid, faces[f].corner
        total += both
        moment = Point(moment.x + both * a.x, moment.y + both * a.y, moment.z + both * a.z)
    p.volume, both = total / 6, 0.25 / total
    p.centroid = Point(inside.x + both * moment.x, inside.y + both * moment.y, inside.z + both * moment.z)
