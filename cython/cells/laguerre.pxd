# One Laguerre cell, in coordinates centred on its site. A site is four doubles: x, y, z and psi.
#
# The cell starts as the box, which is what the site's own periodic images leave of space. Each candidate clips with
# its nearest image; `finish` tries the other images only where the cell reaches far enough for them to matter.

from libc.math cimport copysign, fabs
from polyhedron cimport Polyhedron, allocate, clip, lowest_bit, mak_may_cut, start_as_box, survey


cdef struct Cell:
    Polyhedron shape
    double box[3]
    double half[3]
    double rounding  # the error of a vertex's coordinates
    double centre[4]
    double reach[3]  # the largest distance to a candidate along each axis
    bint used_far_images


cdef inline int prepare(Cell* cell, const double[::1] box) except -1:
    cdef int axis
    allocate(&cell.shape)
    for axis in range(3):
        cell.box[axis] = box[axis]
        cell.half[axis] = box[axis] / 2
    cell.rounding = 2e-15 * max(box[0], box[1], box[2])
    return 0


cdef inline void start(Cell* cell, const double* site) noexcept nogil:
    cdef int axis
    start_as_box(&cell.shape, cell.half)
    for axis in range(3):
        cell.centre[axis], cell.reach[axis] = site[axis], 0
    cell.centre[3], cell.used_far_images = site[3], False


cdef inline double nearest_image(const Cell* cell, double distance, int axis) noexcept nogil:
    return distance - copysign(cell.box[axis], distance) if fabs(distance) > cell.half[axis] else distance


cdef inline int clip_by_image(Cell* cell, double x, double y, double z, double psi, int site) except -1:
    cdef double plane[4]
    plane[0], plane[1], plane[2] = x, y, z
    plane[3] = 0.5 * (x * x + y * y + z * z) + (cell.centre[3] - psi)
    return clip(&cell.shape, plane, cell.rounding * (fabs(x) + fabs(y) + fabs(z)), site)


cdef inline int clip_by_sites(Cell* cell, const double* sites, const int* candidates, int count) except -1:
    """The number of candidates that took something off."""
    cdef int n, cuts = 0
    cdef const double* site
    cdef double x, y, z
    for n in range(count):
        site = sites + 4 * <Py_ssize_t>candidates[n]
        x = nearest_image(cell, site[0] - cell.centre[0], 0)
        y = nearest_image(cell, site[1] - cell.centre[1], 1)
        z = nearest_image(cell, site[2] - cell.centre[2], 2)
        cell.reach[0] = max(cell.reach[0], fabs(x))
        cell.reach[1] = max(cell.reach[1], fabs(y))
        cell.reach[2] = max(cell.reach[2], fabs(z))
        cuts += clip_by_image(cell, x, y, z, site[3], candidates[n])
    return cuts


cdef inline int clip_by_unlikely_sites(Cell* cell, const double* sites, int* candidates, int count) except -1:
    """The same, where most will miss. Pads the candidates to a multiple of 8."""
    cdef int n, batch, cuts = 0
    cdef unsigned int mask
    for n in range(7):
        candidates[count + n] = candidates[0]
    for batch in range((count + 7) // 8):
        mask = mak_may_cut(cell.shape.x, cell.shape.y, cell.shape.z, cell.shape.slots, sites, candidates + 8 * batch,
                           cell.centre, cell.box, cell.reach)
        mask &= 0xFF >> max(8 * batch + 8 - count, 0)
        while mask:
            cuts += clip_by_sites(cell, sites, candidates + 8 * batch + lowest_bit(mask), 1)
            mask &= mask - 1
    return cuts


cdef inline int finish(Cell* cell, const double* sites, const int* candidates, int count) except -1:
    """Clip by the far images of every candidate so far, and survey the result. The number of further cuts."""
    cdef int n, axis, flipped, cuts = 0
    cdef const double* site
    cdef double image[3]
    survey(&cell.shape)
    cdef int risky = ((cell.shape.extent.x + cell.reach[0] > cell.half[0])
                      | (cell.shape.extent.y + cell.reach[1] > cell.half[1]) << 1
                      | (cell.shape.extent.z + cell.reach[2] > cell.half[2]) << 2)
    if not risky:
        return 0
    for flipped in range(1, 8):
        if flipped & ~risky:
            continue
        for n in range(count):
            site = sites + 4 * <Py_ssize_t>candidates[n]
            for axis in range(3):
                image[axis] = nearest_image(cell, site[axis] - cell.centre[axis], axis)
                if flipped >> axis & 1:
                    image[axis] -= copysign(cell.box[axis], image[axis])
            cuts += clip_by_image(cell, image[0], image[1], image[2], site[3], candidates[n])
    if cuts:
        cell.used_far_images = True
        survey(&cell.shape)
    return cuts
