# The moments of the voxels that cells have lately reached. Several cells share each voxel, so its window is applied
# only when it leaves. Voxels come and go as *bricks*, which are small cubes of them.

cimport cython
from libc.stddef cimport ptrdiff_t
from libc.stdint cimport int32_t, int64_t, uintptr_t
from libc.stdlib cimport calloc, free
from libc.string cimport memset
from pieces cimport MOST_PIECES, Moments, Piece, mak_add_moments, mak_add_two_voxels


cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void* address)

cdef enum:
    BRICK_BITS = 2
    BRICK_SIDE = 1 << BRICK_BITS
    BRICK_VOXELS = 1 << 3 * BRICK_BITS
    SHELF_BITS = 3  # bricks that are this many bits apart along an axis have the same place on the shelf
    SHELF_BRICKS = 1 << 3 * SHELF_BITS
    BOX_SIDE = BRICK_SIDE + 2  # of the nodes that a brick reaches
    BOX_NODES = BOX_SIDE * BOX_SIDE * BOX_SIDE
    CACHE_LINE = 64


cdef struct Label:
    int32_t brick[3]
    int32_t is_used


cdef inline size_t interleaved(int32_t x, int32_t y, int32_t z, int bits) noexcept:
    """A place from the lowest bits of each."""
    cdef int32_t mask = (1 << bits) - 1
    return ((x & mask) << bits | y & mask) << bits | z & mask


@cython.final
cdef class Bricks:
    cdef Nodes nodes
    cdef Label labels[SHELF_BRICKS]
    cdef void* memory
    cdef Moments* shelf
    cdef Moments* targets[MOST_PIECES]

    def __init__(self, Nodes nodes):
        self.nodes = nodes
        self.memory = calloc(1, SHELF_BRICKS * BRICK_VOXELS * sizeof(Moments) + CACHE_LINE)
        if self.memory == NULL:
            raise MemoryError("there is no memory left for the mesh")
        self.shelf = <Moments*>((<uintptr_t>self.memory + CACHE_LINE) & -<uintptr_t>CACHE_LINE)

    def __dealloc__(self):
        free(self.memory)

    cdef int add(self, const Piece* pieces, int count) except -1:
        """For one solid, which is too narrow for its bricks to evict each other."""
        cdef int n
        cdef int32_t x, y, z
        cdef size_t place, within
        cdef const int32_t* voxel
        cdef Label* label
        cdef Moments** targets = self.targets
        for n in range(count):
            voxel = &pieces[n].voxel[0]
            x = voxel[0] >> BRICK_BITS
            y = voxel[1] >> BRICK_BITS
            z = voxel[2] >> BRICK_BITS
            place = interleaved(x, y, z, SHELF_BITS)
            label = self.labels + place
            if (label.brick[0] ^ x) | (label.brick[1] ^ y) | (label.brick[2] ^ z) | (label.is_used ^ 1):
                self.evict(place)
                label.brick = [x, y, z]
                label.is_used = 1
            within = interleaved(voxel[0], voxel[1], voxel[2], BRICK_BITS)
            targets[n] = self.shelf + place * BRICK_VOXELS + within
            prefetch(targets[n])
            prefetch(<char*>targets[n] + CACHE_LINE)
        for n in range(count):
            mak_add_moments(targets[n], &pieces[n].moments)
        return 0

    cdef int evict(self, size_t place) except -1:
        cdef Label* label = self.labels + place
        if not label.is_used:
            return 0
        cdef Moments* voxels = self.shelf + place * BRICK_VOXELS
        cdef double box[BOX_NODES]
        cdef ptrdiff_t[2] stride = [BOX_SIDE * BOX_SIDE, BOX_SIDE]
        cdef int64_t[3] counts = [BOX_SIDE, BOX_SIDE, BOX_SIDE]
        cdef int64_t first[3]
        cdef int i, j, k, axis
        memset(box, 0, sizeof(box))
        for k in range(0, BRICK_SIDE, 2):  # outermost, since a load is slow if it straddles a recent store
            for j in range(BRICK_SIDE):
                for i in range(BRICK_SIDE):
                    mak_add_two_voxels(box + i * stride[0] + j * stride[1] + k, stride,
                                       voxels + interleaved(i, j, k, BRICK_BITS))
        memset(voxels, 0, BRICK_VOXELS * sizeof(Moments))
        label.is_used = 0
        for axis in range(3):
            first[axis] = <int64_t>label.brick[axis] * BRICK_SIDE - 1
        return self.nodes.add_box(first, counts, box, stride)

    cdef int evict_all(self) except -1:
        cdef size_t place
        for place in range(SHELF_BRICKS):
            self.evict(place)
        return 0
