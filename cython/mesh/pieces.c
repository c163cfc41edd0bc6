/* The moments of a solid's piece in each voxel, without ever making the pieces.

   Give every plane an *apex*, which is any point in it. A piece is then the signed sum, over its edges, of *wedges*:
   two tetrahedra that join the edge to the origin, and to the apexes of the planes on its left and on its right.
   Along a line, wedges add up. So a part of an edge is the wedge from the edge's start to the part's end, less that to
   the part's beginning. Each vertex of a piece thus gives moments of its own, which the voxels that meet there take
   with alternating signs. There are four kinds:

       a vertex of the solid                                      1 voxel
       a *crossing*, where an edge meets a wall                   2 voxels
       a *piercing*, where a face meets the line of two walls     4 voxels
       a *corner* of three walls within the solid                 8 voxels

   The *chord* of a face in a wall runs from one crossing to another, and the piercings lie on it. Each kind is first
   listed, and then measured one per lane. No formula divides by a slope, so all are well conditioned. But the lists
   must agree on which side of a wall things lie, so a solid is given up if rounding could decide that.

   On many virtual machines, a load waits for the addresses of all earlier stores. So each loop does one small thing,
   and all lanes' bins are found before any is added to. */
#include "pieces.h"

#include <stdlib.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "wedges.h"

#define CLEARANCE 1e-9 /* the least distance from a wall that leaves no doubt, in voxels */

enum { MOST_WALLS = 3 * MAK_WIDEST_SOLID, MOST_CROSSINGS = 1024, MOST_PIERCINGS = 1024 };
/* The places in the table of points: vertices, the apexes of faces and walls, crossings and piercings. */
enum {
    FIRST_FACE = MAK_SOLID_VERTICES,
    FIRST_WALL = FIRST_FACE + MAK_SOLID_FACES,
    FIRST_CROSSING = FIRST_WALL + MOST_WALLS,
    FIRST_PIERCING = FIRST_CROSSING + MOST_CROSSINGS + MAK_SOLID_EDGES,
    MOST_POINTS = FIRST_PIERCING + MOST_PIERCINGS + MAK_WIDEST_SOLID + LANES
};

typedef int8_t bytes __attribute__((vector_size(16), may_alias));

/* Points are named by their places in the table. Bins are the voxels of the box around the solid. */
typedef struct {
    uint8_t edge_start, edge_end;
    uint8_t leaving, arriving; /* the faces whose chords start and end here, on their way round the piece below */
    uint8_t wall, axis;
    uint16_t chord_start; /* of the one that ends here */
} crossing;

typedef struct {
    uint16_t start, end;
} chord;

typedef struct {
    uint16_t crossing; /* at the end of the first wall's chord */
    uint16_t chord_starts[2];
    uint8_t face, walls[2];
    uint8_t axis, is_falling; /* the first wall's axis, and whether its chord runs down the next one */
} piercing;

struct mak_cutter {
    _Alignas(64) mak_four points[MOST_POINTS]; /* from the origin */
    _Alignas(64) mak_moments bins[MAK_MOST_PIECES]; /* 0 between solids */
    _Alignas(64) mak_piece pieces[MAK_MOST_PIECES];
    indices voxels[MOST_POINTS]; /* of the points, within the box. On a wall, the one above it. */
    mak_four scale;
    mak_moments units; /* what turns the wedges' sums into moments */
    mak_four origin;   /* a corner near the solid's middle, from the lowest corner of the box */
    indices lowest, span, strides;
    int crossing_count, piercing_count;
    int vertex_bins[MAK_SOLID_VERTICES];
    bytes start_layers[3][MAK_SOLID_EDGES / 16], end_layers[3][MAK_SOLID_EDGES / 16];
    chord chords[MOST_WALLS][MAK_SOLID_FACES];
    crossing crossings[MOST_CROSSINGS + MAK_SOLID_EDGES];
    piercing piercings[MOST_PIERCINGS + MAK_WIDEST_SOLID + LANES];
    uint32_t corners[MAK_WIDEST_SOLID][MAK_WIDEST_SOLID]; /* a bit for each on a line along z; 0 between solids */
    uint16_t filled[MAK_MOST_PIECES];
    void *memory;
};

static const mak_four UNIT[3] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}};
static const int NEXT_AXIS[3] = {1, 2, 0};
/* Half a voxel along each axis on whose walls a point lies, and along the fourth, keeps it clear of those walls. */
static const mak_four OFF_NO_WALL = {0, 0, 0, .5};
static const mak_four OFF_WALL[3] = {{.5, 0, 0, .5}, {0, .5, 0, .5}, {0, 0, .5, .5}};
static const mak_four OFF_WALL_AND_NEXT[3] = {{.5, .5, 0, .5}, {0, .5, .5, .5}, {.5, 0, .5, .5}};

mak_cutter *mak_new_cutter(const double *scale, double density) {
    enum { ALIGNMENT = _Alignof(mak_cutter) };
    void *memory = calloc(1, sizeof(mak_cutter) + ALIGNMENT);
    if (!memory) return NULL;
    mak_cutter *cutter = (mak_cutter *)(((uintptr_t)memory + ALIGNMENT) & -(uintptr_t)ALIGNMENT);
    cutter->memory = memory;
    cutter->scale = (mak_four){scale[0], scale[1], scale[2], 0};
    cutter->units.first = density / (mak_four){FIRST_UNIT, FIRST_UNIT, FIRST_UNIT, VOLUME_UNIT};
    cutter->units.squares = density / (mak_four){SQUARE_UNIT, SQUARE_UNIT, SQUARE_UNIT, 1};
    cutter->units.products = density / (mak_four){PRODUCT_UNIT, PRODUCT_UNIT, PRODUCT_UNIT, 1};
    return cutter;
}

void mak_free_cutter(mak_cutter *cutter) {
    if (cutter) free(cutter->memory);
}

/* The lists */

INLINE int wall_at(int axis, int layer) { return axis * MAK_WIDEST_SOLID + layer; }

/* The voxel is read as numbers, which is quicker than taking them out of a vector. */
INLINE ptrdiff_t bin_of(const indices *voxel, int x_stride, int y_stride) {
    const int32_t *layers = (const int32_t *)voxel;
    return layers[0] * x_stride + layers[1] * y_stride + layers[2];
}

/* Notes the point and its voxel. Returns about its distance from the nearest wall along each axis. */
INLINE mak_four locate(mak_cutter *cutter, size_t place, mak_four at, mak_four origin) {
    const mak_four in_box = at + origin;
    const indices voxel = __builtin_convertvector(in_box, indices);
    const mak_four within = in_box - as_doubles(voxel);
    cutter->points[place] = at;
    cutter->voxels[place] = voxel;
    return within - within * within;
}

INLINE int is_clear(mak_four distances) {
    return (distances[0] > CLEARANCE) & (distances[1] > CLEARANCE) & (distances[2] > CLEARANCE);
}

/* Finds the box around the solid, and its vertices' places in that. False if it is too large, or in doubt. */
static int place_vertices(mak_cutter *cutter, const mak_solid *solid, const double *site) {
    const mak_four *vertices = (const mak_four *)solid->vertices;
    const mak_four scale = cutter->scale;
    mak_four low = vertices[0], high = low;
    for (int vertex = 1; vertex < solid->vertex_count; ++vertex) {
        low = least_of(low, vertices[vertex]);
        high = greatest_of(high, vertices[vertex]);
    }
    const mak_four centre = {site[0], site[1], site[2], 0};
    const mak_four margin = {CLEARANCE, CLEARANCE, CLEARANCE, 0};
    const mak_four lowest = floor_of(centre + scale * low - margin);
    const mak_four shift = centre - lowest;
    const mak_four reach = shift + scale * high + margin;
    for (int axis = 0; axis < 3; ++axis)
        if (!(reach[axis] < MAK_WIDEST_SOLID)) return 0;
    const indices span = __builtin_convertvector(reach, indices) + 1;
    const indices strides = {span[1] * span[2], span[2], 1, 0};
    if (span[0] * strides[0] > MAK_MOST_PIECES) return 0;
    cutter->lowest = __builtin_convertvector(lowest, indices);
    cutter->span = span;
    cutter->strides = strides;
    cutter->origin = as_doubles(span >> 1);

    const mak_four offset = shift - cutter->origin, origin = cutter->origin + OFF_NO_WALL;
    mak_four nearest = {1, 1, 1, 1};
    for (size_t vertex = 0, count = solid->vertex_count; vertex < count; ++vertex)
        nearest = least_of(nearest, locate(cutter, vertex, offset + scale * vertices[vertex], origin));
    for (size_t face = 0, count = solid->face_count; face < count; ++face)
        cutter->points[FIRST_FACE + face] = cutter->points[solid->apexes[face]];
    return is_clear(nearest);
}

/* Notes the vertices' bins, and the layers of voxels in which each edge starts and ends. */
static void prepare_edges(mak_cutter *cutter, const mak_solid *solid) {
    uint32_t at_vertices[MAK_SOLID_VERTICES], starts[MAK_SOLID_EDGES], ends[MAK_SOLID_EDGES]; /* a byte an axis */
    const int x_stride = cutter->strides[0], y_stride = cutter->strides[1];
    for (size_t vertex = 0, count = solid->vertex_count; vertex < count; ++vertex) {
        const int32_t *layers = (const int32_t *)(cutter->voxels + vertex);
        at_vertices[vertex] = layers[0] | layers[1] << 8 | layers[2] << 16;
        cutter->vertex_bins[vertex] = bin_of(cutter->voxels + vertex, x_stride, y_stride);
    }
    const size_t count = solid->edge_count;
    for (size_t n = 0; n < count; ++n) {
        starts[n] = at_vertices[solid->edges[n].start];
        ends[n] = at_vertices[solid->edges[n].end];
    }
    for (size_t first = 0; first < count; first += 64)
        for (int axis = 0; axis < 3; ++axis)
            for (size_t n = first; n < first + 64; ++n) {
                ((int8_t *)cutter->start_layers[axis])[n] = starts[n] >> 8 * axis;
                ((int8_t *)cutter->end_layers[axis])[n] = ends[n] >> 8 * axis;
            }
}

INLINE uint64_t bits_of_bytes(bytes mask) {
#ifdef __SSE2__
    return _mm_movemask_epi8((__m128i)mask);
#else
    uint64_t bits = 0;
    for (int n = 0; n < 16; ++n) bits |= (uint64_t)(mask[n] & 1) << n;
    return bits;
#endif
}

/* A bit for each of 64 layers that is below this one. */
INLINE uint64_t bits_below(const bytes *layers, int8_t layer) {
    uint64_t bits = 0;
    for (int n = 0; n < 4; ++n) bits |= bits_of_bytes((bytes)(layers[n] < layer)) << 16 * n;
    return bits;
}

/* Appends the crossings of the wall below a layer, and returns the end of the list. */
INLINE crossing *cross_wall(const mak_cutter *cutter, const mak_solid *solid, int axis, int layer, crossing *next) {
    for (int first = 0, count = solid->edge_count; first < count; first += 64) {
        const uint64_t present = count - first < 64 ? ((uint64_t)1 << (count - first)) - 1 : (uint64_t)-1;
        const uint64_t starts_below = bits_below(cutter->start_layers[axis] + first / 16, layer);
        const uint64_t ends_below = bits_below(cutter->end_layers[axis] + first / 16, layer);
        for (uint64_t bits = (starts_below ^ ends_below) & present; bits; bits &= bits - 1, ++next) {
            const size_t n = __builtin_ctzll(bits), is_falling = ends_below >> n & 1;
            const mak_edge *edge = solid->edges + first + n;
            const uint8_t leaving = edge->faces[is_falling], arriving = edge->faces[is_falling ^ 1];
            const uint8_t start = edge->start, end = edge->end;
            *next = (crossing){start, end, leaving, arriving, wall_at(axis, layer), axis, 0};
        }
    }
    return next;
}

/* False if there are too many. */
static int list_crossings(mak_cutter *cutter, const mak_solid *solid) {
    crossing *next = cutter->crossings;
    for (int axis = 0; axis < 3; ++axis)
        for (int layer = 1, layers = cutter->span[axis]; layer < layers; ++layer) {
            cutter->points[FIRST_WALL + wall_at(axis, layer)] = (layer - cutter->origin) * UNIT[axis];
            next = cross_wall(cutter, solid, axis, layer, next);
            if (next > cutter->crossings + MOST_CROSSINGS) return 0;
        }
    cutter->crossing_count = next - cutter->crossings;
    return 1;
}

/* Where the segment between two points meets a wall. */
INLINE mak_four on_wall(const mak_four *start, const mak_four *end, const mak_four *wall, size_t axis) {
    const double from = (*start)[axis];
    return *start + ((*wall)[axis] - from) / ((*end)[axis] - from) * (*end - *start);
}

static int place_crossings(mak_cutter *cutter) {
    const mak_four *points = cutter->points, origin = cutter->origin;
    mak_four nearest = {1, 1, 1, 1};
    for (size_t n = 0, count = cutter->crossing_count; n < count; ++n) {
        const crossing *each = cutter->crossings + n;
        const mak_four *wall = points + FIRST_WALL + each->wall;
        const mak_four at = on_wall(points + each->edge_start, points + each->edge_end, wall, each->axis);
        nearest = least_of(nearest, locate(cutter, FIRST_CROSSING + n, at, origin + OFF_WALL[each->axis]));
    }
    return is_clear(nearest);
}

static void join_chords(mak_cutter *cutter) {
    for (size_t n = 0, count = cutter->crossing_count; n < count; ++n) {
        const crossing each = cutter->crossings[n];
        cutter->chords[each.wall][each.leaving].start = FIRST_CROSSING + n;
        cutter->chords[each.wall][each.arriving].end = FIRST_CROSSING + n;
    }
}

/* Each line's piercings are found from the chords of the first of its two walls, which run along the next axis.
   False if there are too many, or if a degenerate face has two chords in one wall. */
static int list_piercings(mak_cutter *cutter) {
    const indices *voxels = cutter->voxels;
    piercing *next = cutter->piercings;
    size_t mismatch = 0;
    for (size_t first = 0, count = cutter->crossing_count; first < count; first += 64) {
        uint64_t pierced = 0;
        for (size_t n = first, stop = first + 64 < count ? first + 64 : count; n < stop; ++n) {
            crossing *each = cutter->crossings + n;
            const chord line = cutter->chords[each->wall][each->arriving];
            const size_t along = NEXT_AXIS[each->axis];
            mismatch |= line.end ^ (FIRST_CROSSING + n);
            pierced |= (uint64_t)(voxels[line.start][along] != voxels[line.end][along]) << n % 64;
            each->chord_start = line.start;
        }
        if (mismatch) return 0;
        for (; pierced; pierced &= pierced - 1) {
            const size_t n = first + __builtin_ctzll(pierced);
            const crossing each = cutter->crossings[n];
            const int along = NEXT_AXIS[each.axis];
            const int from = voxels[each.chord_start][along], to = voxels[FIRST_CROSSING + n][along];
            const int lowest = from < to ? from : to, highest = from + to - lowest;
            for (int layer = lowest + 1; layer <= highest; ++layer)
                *next++ = (piercing){FIRST_CROSSING + n, {each.chord_start, 0}, each.arriving,
                                     {each.wall, wall_at(along, layer)}, each.axis, to < from};
            if (next > cutter->piercings + MOST_PIERCINGS) return 0;
        }
    }
    cutter->piercing_count = next - cutter->piercings;
    return 1;
}

static int place_piercings(mak_cutter *cutter) {
    const mak_four *points = cutter->points, origin = cutter->origin;
    mak_four nearest = {1, 1, 1, 1};
    for (size_t n = 0, count = cutter->piercing_count; n < count; ++n) {
        piercing *each = cutter->piercings + n;
        const size_t axis = each->axis, along = NEXT_AXIS[axis];
        const chord other = cutter->chords[each->walls[1]][each->face];
        const mak_four *start = points + each->chord_starts[0], *end = points + each->crossing;
        const mak_four at = on_wall(start, end, points + FIRST_WALL + each->walls[1], along);
        /* The area that the two chords span across the line. The smaller it is, the less sure is the place on that. */
        const double area = ((*end)[along] - (*start)[along]) * (points[other.end][axis] - points[other.start][axis]);
        const mak_four distances = locate(cutter, FIRST_PIERCING + n, at, origin + OFF_WALL_AND_NEXT[axis]);
        nearest = least_of(nearest, fabs(area) * distances);
        each->chord_starts[1] = other.start;
    }
    return is_clear(nearest);
}

/* The moments */

INLINE void add_to(mak_moments *bin, mak_moments part) {
    bin->first += part.first;
    bin->squares += part.squares;
    bin->products += part.products;
}

INLINE void take_from(mak_moments *bin, mak_moments part) {
    bin->first -= part.first;
    bin->squares -= part.squares;
    bin->products -= part.products;
}

/* A point for each lane. Lanes beyond the end of a list read stale entries, which are still places in the table. */
#define POINTS(table, list, field) \
    points_at(table, (const char *)&(list)->field, sizeof(*(list)), sizeof((list)->field))

static void add_edges(mak_cutter *cutter, const mak_solid *solid) {
    const mak_four *points = cutter->points, *faces = points + FIRST_FACE;
    for (int first = 0, count = solid->edge_count; first < count; first += LANES) {
        const mak_edge *edges = solid->edges + first;
        fan sums = fan_around(POINTS(points, edges, end));
        add_wedge(&sums, POINTS(points, edges, start), POINTS(faces, edges, faces[0]), POINTS(faces, edges, faces[1]));
        const fan_moments found = moments_of(sums);
        mak_moments *bins[LANES];
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane) bins[lane] = cutter->bins + cutter->vertex_bins[edges[lane].end];
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane)
            if (first + lane < count) add_to(bins[lane], in_lane(&found, lane));
    }
}

static void add_crossings(mak_cutter *cutter) {
    const mak_four *points = cutter->points, *faces = points + FIRST_FACE, *walls = points + FIRST_WALL;
    const int x_stride = cutter->strides[0], y_stride = cutter->strides[1];
    for (int first = 0, count = cutter->crossing_count; first < count; first += LANES) {
        const crossing *list = cutter->crossings + first;
        const point arriving = POINTS(faces, list, arriving);
        fan sums = fan_around(points_from(points + FIRST_CROSSING + first));
        add_wedge(&sums, POINTS(points, list, edge_start), POINTS(faces, list, leaving), arriving);
        add_wedge(&sums, POINTS(points, list, chord_start), arriving, POINTS(walls, list, wall));
        const fan_moments found = moments_of(sums);
        ptrdiff_t above[LANES], below[LANES];
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane) {
            above[lane] = bin_of(cutter->voxels + FIRST_CROSSING + first + lane, x_stride, y_stride);
            below[lane] = above[lane] - cutter->strides[list[lane].axis];
        }
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane) {
            if (first + lane >= count) break;
            const mak_moments part = in_lane(&found, lane);
            take_from(cutter->bins + above[lane], part);
            add_to(cutter->bins + below[lane], part);
        }
    }
}

static void add_piercings(mak_cutter *cutter) {
    const mak_four *points = cutter->points, *faces = points + FIRST_FACE, *walls = points + FIRST_WALL;
    const int x_stride = cutter->strides[0], y_stride = cutter->strides[1];
    for (int first = 0, count = cutter->piercing_count; first < count; first += LANES) {
        const piercing *list = cutter->piercings + first;
        const point face = POINTS(faces, list, face);
        const point wall = POINTS(walls, list, walls[0]), other_wall = POINTS(walls, list, walls[1]);
        fan sums = fan_around(points_from(points + FIRST_PIERCING + first));
        add_wedge(&sums, POINTS(points, list, chord_starts[0]), face, wall);
        add_wedge(&sums, sum_of(wall, other_wall), wall, other_wall);
        add_wedge(&sums, POINTS(points, list, chord_starts[1]), other_wall, face);
        const fan_moments found = moments_of(sums);
        ptrdiff_t after[LANES], before[LANES], down[LANES]; /* above the first wall, on the way along its chord */
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane) {
            const ptrdiff_t highest = bin_of(cutter->voxels + FIRST_PIERCING + first + lane, x_stride, y_stride);
            const ptrdiff_t step = cutter->strides[NEXT_AXIS[list[lane].axis]];
            const ptrdiff_t fall = list[lane].is_falling * step;
            after[lane] = highest - fall;
            before[lane] = highest - step + fall;
            down[lane] = cutter->strides[list[lane].axis];
        }
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane) {
            if (first + lane >= count) break;
            const mak_moments part = in_lane(&found, lane);
            add_to(cutter->bins + after[lane], part);
            take_from(cutter->bins + after[lane] - down[lane], part);
            take_from(cutter->bins + before[lane], part);
            add_to(cutter->bins + before[lane] - down[lane], part);
        }
    }
}

INLINE void add_corner(mak_cutter *cutter, indices corner) {
    const ptrdiff_t x_stride = cutter->strides[0], y_stride = cutter->strides[1];
    const mak_moments box = box_moments(as_doubles(corner) - cutter->origin);
    mak_moments *highest = cutter->bins + bin_of(&corner, x_stride, y_stride);
#pragma GCC unroll 8
    for (int side = 0; side < 8; ++side) {
        mak_moments *bin = highest - (side >> 2) * x_stride - (side >> 1 & 1) * y_stride - (side & 1);
        if (__builtin_parity(side))
            add_to(bin, box);
        else
            take_from(bin, box);
    }
}

/* The corners on a line along z are those between its two piercings. Those piercings are the first in the list. */
static void add_corners(mak_cutter *cutter) {
    const indices *voxels = cutter->voxels + FIRST_PIERCING;
    int count = 0;
    for (; count < cutter->piercing_count && cutter->piercings[count].axis == 0; ++count)
        cutter->corners[voxels[count][0]][voxels[count][1]] ^= (2u << voxels[count][2]) - 1;
    for (int n = 0; n < count; ++n) {
        uint32_t *line = &cutter->corners[voxels[n][0]][voxels[n][1]];
        for (uint32_t bits = *line; bits; bits &= bits - 1)
            add_corner(cutter, (indices){voxels[n][0], voxels[n][1], __builtin_ctz(bits), 0});
        *line = 0;
    }
}

/* Notes the voxels of the bins that have any volume. The others can hold only rounding errors. */
static size_t list_filled_bins(mak_cutter *cutter) {
    const uint64_t x_stride = cutter->strides[0], y_stride = cutter->strides[1];
    const uint64_t per_x = (1u << 31) / (uint32_t)x_stride + 1, per_y = (1u << 31) / (uint32_t)y_stride + 1;
    size_t count = 0;
    for (size_t first = 0, bins = cutter->span[0] * x_stride; first < bins; first += 64) {
        uint64_t filled = 0;
        for (size_t bin = first + 64 < bins ? first + 64 : bins; bin-- > first;) {
            uint64_t volume_bits;
            memcpy(&volume_bits, (const double *)&cutter->bins[bin].first + 3, sizeof(volume_bits));
            filled = 2 * filled + (volume_bits != 0);
        }
        for (; filled; filled &= filled - 1, ++count) {
            const uint64_t bin = first + __builtin_ctzll(filled);
            const uint64_t x = bin * per_x >> 31, in_layer = bin - x * x_stride; /* exact for such small numbers */
            const uint64_t y = in_layer * per_y >> 31, z = in_layer - y * y_stride;
            cutter->filled[count] = bin;
            *(indices *)cutter->pieces[count].voxel = (indices){x, y, z, 0};
        }
    }
    return count;
}

/* Empties the bins into the pieces, and moves each one's moments to its voxel's centre. */
static int collect_pieces(mak_cutter *cutter) {
    const indices lowest = cutter->lowest;
    const mak_four origin = cutter->origin - (mak_four){0.5, 0.5, 0.5, 0};
    const mak_moments units = cutter->units;
    const mak_four zero = {0};
    const size_t count = list_filled_bins(cutter);
    for (size_t n = 0; n < count; ++n) {
        mak_moments *bin = cutter->bins + cutter->filled[n];
        mak_piece *piece = cutter->pieces + n;
        const indices voxel = *(indices *)piece->voxel;
        const mak_moments sums = {units.first * bin->first, units.squares * bin->squares,
                                  units.products * bin->products};
        const mak_moments centred = moments_about(sums, as_doubles(voxel) - origin);
        piece->moments.first = centred.first; /* one by one, or GCC copies them in halves */
        piece->moments.squares = centred.squares;
        piece->moments.products = centred.products;
        *(indices *)piece->voxel = lowest + voxel;
        bin->first = bin->squares = bin->products = zero;
    }
    return count;
}

int mak_cut(mak_cutter *cutter, const mak_solid *solid, const double *site, const mak_piece **pieces) {
    if (!place_vertices(cutter, solid, site)) return 0;
    prepare_edges(cutter, solid);
    if (!list_crossings(cutter, solid) || !place_crossings(cutter)) return 0;
    join_chords(cutter);
    if (!list_piercings(cutter) || !place_piercings(cutter)) return 0;
    add_edges(cutter, solid);
    add_crossings(cutter);
    add_piercings(cutter);
    add_corners(cutter);
    *pieces = cutter->pieces;
    return collect_pieces(cutter);
}
