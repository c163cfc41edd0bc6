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
   must agree on which side of a wall things lie, so a solid is given up if rounding could decide that. */
#include "pieces.h"

#include <stdlib.h>
#ifdef __SSE2__
#include <emmintrin.h>
#endif

#include "wedges.h"

#define CLEARANCE 1e-9 /* the least distance from a wall that leaves no doubt, in voxels */

enum { MOST_VOXELS = MAK_WIDEST_SOLID * MAK_WIDEST_SOLID * MAK_WIDEST_SOLID, MOST_WALLS = 3 * MAK_WIDEST_SOLID };
enum { MOST_CROSSINGS = 1024, MOST_PIERCINGS = 2 * 3 * MAK_WIDEST_SOLID * MAK_WIDEST_SOLID };
/* The places in the table of points: vertices, the apexes of faces and walls, crossings and piercings. */
enum {
    FIRST_FACE = MAK_SOLID_VERTICES,
    FIRST_WALL = FIRST_FACE + MAK_SOLID_FACES,
    FIRST_CROSSING = FIRST_WALL + MOST_WALLS,
    FIRST_PIERCING = FIRST_CROSSING + MOST_CROSSINGS + MAK_SOLID_EDGES,
    MOST_POINTS = FIRST_PIERCING + MOST_PIERCINGS + MAK_WIDEST_SOLID + LANES
};

typedef int32_t indices __attribute__((vector_size(16)));
typedef int8_t bytes __attribute__((vector_size(16), may_alias));

/* Points are named by their places in the table. Bins are the voxels of the box around the solid. */
typedef struct {
    uint16_t edge_start, wall;
    uint16_t leaving, arriving; /* the faces whose chords start and end here, on their way round the piece below */
    uint16_t chord_start;       /* of the one that ends here */
    int16_t bin, step;          /* above the wall, and from there to the bin below */
    uint16_t axis;
} crossing;

typedef struct {
    uint16_t face, walls[2], chord_starts[2];
    int16_t bin, steps[2]; /* one of the two bins that take its moments as they are, and the ways to the others */
} piercing;

struct mak_cutter {
    mak_four scale;
    mak_moments units; /* what turns the wedges' sums into moments */
    mak_four origin;   /* a corner near the solid's middle, from the lowest corner of the box */
    indices lowest, span, strides;
    int crossing_count, piercing_count;
    _Alignas(64) mak_four points[MOST_POINTS]; /* from the origin */
    indices voxels[MOST_POINTS];  /* of those points, within the box. On a wall, the one above it. */
    int vertex_bins[MAK_SOLID_VERTICES];
    bytes start_layers[3][MAK_SOLID_EDGES / 16], end_layers[3][MAK_SOLID_EDGES / 16];
    uint16_t chord_starts[MOST_WALLS][MAK_SOLID_FACES], chord_ends[MOST_WALLS][MAK_SOLID_FACES];
    crossing crossings[MOST_CROSSINGS + MAK_SOLID_EDGES];
    piercing piercings[MOST_PIERCINGS + MAK_WIDEST_SOLID + LANES];
    uint32_t corners[MAK_WIDEST_SOLID][MAK_WIDEST_SOLID]; /* a bit for each on a line along z; 0 between solids */
    _Alignas(64) mak_moments bins[MOST_VOXELS]; /* 0 between solids */
    uint16_t filled[MOST_VOXELS + 1];
    _Alignas(64) mak_piece pieces[MOST_VOXELS];
    void *memory;
};

static const mak_four UNIT[3] = {{1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0}};
static const int NEXT_AXIS[3] = {1, 2, 0};

mak_cutter *mak_new_cutter(const double *scale, double density) {
    enum { ALIGNMENT = _Alignof(mak_cutter) };
    void *memory = calloc(1, sizeof(mak_cutter) + ALIGNMENT); /* most of it is never touched */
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

INLINE int bin_of(indices voxel, indices strides) { return voxel[0] * strides[0] + voxel[1] * strides[1] + voxel[2]; }
INLINE int wall_at(int axis, int layer) { return axis * MAK_WIDEST_SOLID + layer; }

/* Half a voxel, along the fourth axis and any on whose walls a point lies, keeps it clear of those walls. */
INLINE mak_four clear_origin(const mak_cutter *cutter) { return cutter->origin + (mak_four){0, 0, 0, 0.5}; }

/* Notes the point and its voxel. Returns about its distance from the nearest wall along each axis. */
INLINE mak_four locate(mak_cutter *cutter, int place, mak_four at, mak_four origin) {
    const indices voxel = __builtin_convertvector(at + origin, indices);
    const mak_four within = at + origin - __builtin_convertvector(voxel, mak_four);
    cutter->points[place] = at;
    cutter->voxels[place] = voxel;
    return within - within * within;
}

INLINE int is_clear(mak_four distances) {
    return (distances[0] > CLEARANCE) & (distances[1] > CLEARANCE) & (distances[2] > CLEARANCE);
}

/* Finds the box around the solid, and its vertices' places in that. False if it is too wide. */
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
    cutter->lowest = __builtin_convertvector(lowest, indices);
    cutter->span = span;
    cutter->strides = strides;
    cutter->origin = __builtin_convertvector(span >> 1, mak_four);

    const mak_four offset = shift - cutter->origin, origin = clear_origin(cutter);
    mak_four nearest = {1, 1, 1, 1};
    for (int vertex = 0; vertex < solid->vertex_count; ++vertex) {
        nearest = least_of(nearest, locate(cutter, vertex, offset + scale * vertices[vertex], origin));
        cutter->vertex_bins[vertex] = bin_of(cutter->voxels[vertex], strides);
    }
    return is_clear(nearest);
}

/* Gives each face one of its vertices as its apex, and notes the layers of voxels in which each edge starts and ends. */
static void prepare_edges(mak_cutter *cutter, const mak_solid *solid) {
    for (int n = 0, count = solid->edge_count; n < count; ++n) {
        const mak_edge edge = solid->edges[n];
        cutter->points[FIRST_FACE + edge.left] = cutter->points[edge.start];
        cutter->points[FIRST_FACE + edge.right] = cutter->points[edge.start];
        for (int axis = 0; axis < 3; ++axis) {
            ((int8_t *)cutter->start_layers[axis])[n] = cutter->voxels[edge.start][axis];
            ((int8_t *)cutter->end_layers[axis])[n] = cutter->voxels[edge.end][axis];
        }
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

/* A bit for each of 64 edges, from `first` on, that crosses the wall below this layer. */
INLINE uint64_t edges_across(const mak_cutter *cutter, int axis, int8_t layer, int first, int count) {
    const bytes *starts = cutter->start_layers[axis] + first / 16, *ends = cutter->end_layers[axis] + first / 16;
    uint64_t bits = 0;
    for (int n = 0; n < 4; ++n) bits |= bits_of_bytes((bytes)((starts[n] < layer) ^ (ends[n] < layer))) << 16 * n;
    return count - first < 64 ? bits & (((uint64_t)1 << (count - first)) - 1) : bits;
}

static int list_crossings(mak_cutter *cutter, const mak_solid *solid) {
    const mak_four *points = cutter->points;
    const indices strides = cutter->strides;
    mak_four nearest = {1, 1, 1, 1};
    int count = 0;
    for (int axis = 0; axis < 3; ++axis) {
        const mak_four origin = clear_origin(cutter) + 0.5 * UNIT[axis];
        const int step = -cutter->strides[axis];
        for (int layer = 1; layer < cutter->span[axis]; ++layer) {
            const int wall = wall_at(axis, layer);
            const double level = layer - cutter->origin[axis];
            cutter->points[FIRST_WALL + wall] = level * UNIT[axis];
            for (int first = 0; first < solid->edge_count; first += 64)
                for (uint64_t bits = edges_across(cutter, axis, layer, first, solid->edge_count); bits;
                     bits &= bits - 1, ++count) {
                    const mak_edge edge = solid->edges[first + __builtin_ctzll(bits)];
                    const double from = points[edge.start][axis], to = points[edge.end][axis];
                    const mak_four along = points[edge.end] - points[edge.start];
                    const mak_four at = points[edge.start] + (level - from) / (to - from) * along;
                    const int place = FIRST_CROSSING + count;
                    const int swap = (edge.left ^ edge.right) & -(cutter->voxels[edge.end][axis] < layer);
                    crossing *found = cutter->crossings + count;
                    nearest = least_of(nearest, locate(cutter, place, at, origin));
                    cutter->chord_starts[wall][edge.left ^ swap] = place;
                    cutter->chord_ends[wall][edge.right ^ swap] = place;
                    found->edge_start = edge.start;
                    found->wall = wall;
                    found->leaving = edge.left ^ swap;
                    found->arriving = edge.right ^ swap;
                    found->bin = bin_of(cutter->voxels[place], strides);
                    found->step = step;
                    found->axis = axis;
                }
            if (count > MOST_CROSSINGS) return 0;
        }
    }
    cutter->crossing_count = count;
    return is_clear(nearest);
}

/* Where the chord that ends at this crossing meets the wall below a layer of the next axis. False if that is in doubt. */
INLINE int note_piercing(mak_cutter *cutter, int count, int end, int layer) {
    const mak_four *points = cutter->points;
    const crossing *chord = cutter->crossings + end;
    const int axis = chord->axis, second = NEXT_AXIS[axis], third = NEXT_AXIS[second];
    const int wall = wall_at(second, layer), place = FIRST_PIERCING + count;
    const int start = chord->chord_start, other_start = cutter->chord_starts[wall][chord->arriving];
    const double way = points[FIRST_WALL + wall][second] - points[start][second];
    const double length = points[FIRST_CROSSING + end][second] - points[start][second];
    const double other_length = points[cutter->chord_ends[wall][chord->arriving]][axis] - points[other_start][axis];
    const mak_four at = points[start] + way / length * (points[FIRST_CROSSING + end] - points[start]);
    const mak_four origin = cutter->origin + 0.5 - 0.5 * UNIT[third];
    const mak_four distances = locate(cutter, place, at, origin);
    const int step = cutter->strides[second], is_falling = length < 0;
    cutter->piercings[count] = (piercing){
        .face = chord->arriving,
        .walls = {chord->wall, wall},
        .chord_starts = {start, other_start},
        .bin = bin_of(cutter->voxels[place], cutter->strides) - (step & -is_falling),
        .steps = {chord->step, (2 * is_falling - 1) * step},
    };
    /* The two lengths are short if the face nearly contains the line, and then the place on the line is less sure. */
    return fabs(length * other_length * distances[third]) > CLEARANCE;
}

/* Each line's piercings are found from the chords of just one of its two walls. */
static int list_piercings(mak_cutter *cutter) {
    struct {
        uint16_t end;
        uint8_t layer, last_layer;
    } queue[MOST_CROSSINGS + MOST_PIERCINGS + 1];
    int count = 0, is_sure = 1;
    for (int end = 0; end < cutter->crossing_count; ++end) {
        crossing *chord = cutter->crossings + end;
        const uint16_t *starts = cutter->chord_starts[chord->wall];
        const int second = NEXT_AXIS[chord->axis];
        const int from = cutter->voxels[starts[chord->arriving]][second];
        const int to = cutter->voxels[FIRST_CROSSING + end][second];
        is_sure &= starts[chord->leaving] == FIRST_CROSSING + end; /* or a degenerate face has two chords in a wall */
        chord->chord_start = starts[chord->arriving];
        queue[count].end = end;
        queue[count].layer = (from < to ? from : to) + 1;
        queue[count].last_layer = from < to ? to : from;
        count += from != to;
    }
    if (!is_sure) return 0;
    for (int n = 0; n < count; ++n) {
        if (n == MOST_PIERCINGS) return 0;
        is_sure &= note_piercing(cutter, n, queue[n].end, queue[n].layer);
        queue[count] = queue[n];
        queue[count].layer += 1;
        count += queue[n].layer < queue[n].last_layer;
    }
    cutter->piercing_count = count;
    return is_sure;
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
        add_wedge(&sums, POINTS(points, edges, start), POINTS(faces, edges, left), POINTS(faces, edges, right));
        const fan_moments found = moments_of(sums);
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane)
            if (first + lane < count) add_to(cutter->bins + cutter->vertex_bins[edges[lane].end], in_lane(&found, lane));
    }
}

static void add_crossings(mak_cutter *cutter) {
    const mak_four *points = cutter->points, *faces = points + FIRST_FACE, *walls = points + FIRST_WALL;
    for (int first = 0, count = cutter->crossing_count; first < count; first += LANES) {
        const crossing *list = cutter->crossings + first;
        const point arriving = POINTS(faces, list, arriving);
        fan sums = fan_around(points_from(points + FIRST_CROSSING + first));
        add_wedge(&sums, POINTS(points, list, edge_start), POINTS(faces, list, leaving), arriving);
        add_wedge(&sums, POINTS(points, list, chord_start), arriving, POINTS(walls, list, wall));
        const fan_moments found = moments_of(sums);
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane) {
            if (first + lane >= count) break;
            const mak_moments part = in_lane(&found, lane);
            mak_moments *above = cutter->bins + list[lane].bin;
            take_from(above, part);
            add_to(above + list[lane].step, part);
        }
    }
}

static void add_piercings(mak_cutter *cutter) {
    const mak_four *points = cutter->points, *faces = points + FIRST_FACE, *walls = points + FIRST_WALL;
    for (int first = 0, count = cutter->piercing_count; first < count; first += LANES) {
        const piercing *list = cutter->piercings + first;
        const point face = POINTS(faces, list, face);
        const point wall = POINTS(walls, list, walls[0]), other_wall = POINTS(walls, list, walls[1]);
        fan sums = fan_around(points_from(points + FIRST_PIERCING + first));
        add_wedge(&sums, POINTS(points, list, chord_starts[0]), face, wall);
        add_wedge(&sums, sum_of(wall, other_wall), wall, other_wall);
        add_wedge(&sums, POINTS(points, list, chord_starts[1]), other_wall, face);
        const fan_moments found = moments_of(sums);
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane) {
            if (first + lane >= count) break;
            const mak_moments part = in_lane(&found, lane);
            mak_moments *bin = cutter->bins + list[lane].bin;
            const int step = list[lane].steps[0], other_step = list[lane].steps[1];
            add_to(bin, part);
            take_from(bin + step, part);
            take_from(bin + other_step, part);
            add_to(bin + step + other_step, part);
        }
    }
}

/* The corners on a line along z are those between its two piercings. */
static void add_corners(mak_cutter *cutter) {
    const indices *voxels = cutter->voxels + FIRST_PIERCING;
    const indices strides = cutter->strides;
    indices corners[MOST_PIERCINGS / 2];
    uint32_t layers[MOST_PIERCINGS / 2];
    for (int n = 0; n < cutter->piercing_count; ++n) {
        const uint32_t is_upright = cutter->piercings[n].walls[0] < wall_at(1, 0);
        cutter->corners[voxels[n][0]][voxels[n][1]] ^= ((2u << voxels[n][2]) - 1) & -is_upright;
    }
    int count = 0;
    for (int n = 0; n < cutter->piercing_count; ++n) {
        uint32_t *line = &cutter->corners[voxels[n][0]][voxels[n][1]];
        corners[count] = voxels[n];
        layers[count] = *line;
        count += *line != 0;
        *line = 0;
    }
    for (int n = 0; n < count; ++n)
        for (uint32_t bits = layers[n]; bits; bits &= bits - 1) {
            const indices corner = {corners[n][0], corners[n][1], __builtin_ctz(bits), 0};
            const mak_moments box = box_moments(__builtin_convertvector(corner, mak_four) - cutter->origin);
            mak_moments *above = cutter->bins + bin_of(corner, strides);
#pragma GCC unroll 8
            for (int side = 0; side < 8; ++side) {
                const indices down = {side >> 2, side >> 1 & 1, side & 1, 0};
                mak_moments *bin = above - bin_of(down, strides);
                if (__builtin_parity(side))
                    add_to(bin, box);
                else
                    take_from(bin, box);
            }
        }
}

/* Empties the bins into the pieces, and moves each one's moments to its voxel's centre. */
static int collect_pieces(mak_cutter *cutter) {
    const indices span = cutter->span, strides = cutter->strides, lowest = cutter->lowest;
    const mak_four origin = cutter->origin - (mak_four){0.5, 0.5, 0.5, 0};
    const mak_moments units = cutter->units;
    int count = 0;
    for (int bin = 0, bins = span[0] * strides[0]; bin < bins; ++bin) {
        uint64_t volume_bits; /* a bin without volume can hold only rounding errors */
        memcpy(&volume_bits, (const double *)&cutter->bins[bin].first + 3, sizeof(volume_bits));
        cutter->filled[count] = bin;
        count += volume_bits != 0;
    }
    const mak_four per_stride = 1 / (mak_four){strides[0], strides[1], 1, INFINITY};
    const mak_four wraps = {0, span[1], span[2], 0};
    for (int n = 0; n < count; ++n) {
        mak_moments *bin = cutter->bins + cutter->filled[n];
        const mak_four counts = floor_of((cutter->filled[n] + 0.5) * per_stride);
        const mak_four voxel = counts - wraps * (mak_four){counts[0], counts[0], counts[1], counts[0]};
        const mak_moments sums = {units.first * bin->first, units.squares * bin->squares,
                                  units.products * bin->products};
        const indices in_mesh = lowest + __builtin_convertvector(voxel, indices);
        cutter->pieces[n].moments = moments_about(sums, voxel - origin);
        memcpy(cutter->pieces[n].voxel, &in_mesh, sizeof(in_mesh));
        *bin = (mak_moments){0};
    }
    return count;
}

int mak_cut(mak_cutter *cutter, const mak_solid *solid, const double *site, const mak_piece **pieces) {
    if (!place_vertices(cutter, solid, site)) return 0;
    prepare_edges(cutter, solid);
    if (!list_crossings(cutter, solid) || !list_piercings(cutter)) return 0;
    add_edges(cutter, solid);
    add_crossings(cutter);
    add_piercings(cutter);
    add_corners(cutter);
    *pieces = cutter->pieces;
    return collect_pieces(cutter);
}
