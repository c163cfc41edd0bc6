/* The walk's cells as solids. It finds their vertices several times faster than the clipper does. */
#include "solid.h"
#include "walk.h"

/* Each step of a walk waits for the last, so this many batches take turns. */
enum { BATCHES = 2 };

const int mak_solids_at_once = BATCHES * LANES;

typedef struct {
    batch cells;
    words open[MOST_VERTICES + 1], edge, end;
    words used; /* a bit for each place that has a vertex */
    mask walking;
    plane sides[2];
    line path;
} walker;

INLINE void follow_edge(walker *w) {
    w->sides[0] = plane_at(&w->cells, w->edge >> 8);
    w->sides[1] = plane_at(&w->cells, w->edge & 0xFF);
    w->path = line_between(w->sides[0], w->sides[1]);
}

/* For the requests from `first` on. Lanes beyond their count repeat the last. */
static void begin_walk(walker *w, const double *sites, const double *box, double unit, const mak_request *requests,
                       int first, int count) {
    batch *cells = &w->cells;
    const mak_request *in_lane[LANES];
    cells->count = 0;
    for (int lane = 0; lane < LANES; ++lane) {
        in_lane[lane] = requests + (first + lane < count ? first + lane : count - 1);
        if (in_lane[lane]->count > cells->count) cells->count = (in_lane[lane]->count + 1) & ~1;
    }
    read_sites(cells, sites, box, unit, in_lane);
    make_planes(cells, in_lane);
    w->edge = find_first_edge(cells);
    w->open[0] = both_ways(w->edge);
    w->used = cells->vertex_count = all_words(0);
    w->walking = ~same(w->edge, all_words(0));
    cells->extent = (point){0};
    follow_edge(w);
}

INLINE void write_vertex(walker *w, int step, const plane *planes, double unit, mak_solid *solids) {
    batch *cells = &w->cells;
    const vertex v = vertex_of(planes);
    const point at = moved(cells->origin, all(1), v.at), true_size = scaled(all(unit), at);
    const quad records = transposed((quad){{true_size.x, true_size.y, true_size.z, all(0)}});
    cells->failed |= w->walking & ~less(all(FLATTEST_VERTEX), v.turn);
    cells->extent = widened(cells->extent, where(w->walking, at));
#pragma GCC unroll 8
    for (int lane = 0; lane < LANES; ++lane)
        for (int half = 0; half < 4; half += 2)
            memcpy(solids[lane].vertices[step] + half, (const real *)&records + record_place(lane, half), 16);
}

/* As `walk` does, but it keeps the vertices and measures nothing. */
static void walk_together(walker *walkers, double unit, mak_solid *solids) {
    for (int step = 0; step < MOST_VERTICES; ++step) {
        unsigned walking = 0;
        for (int n = 0; n < BATCHES; ++n) walking |= bits_of(walkers[n].walking);
        if (!walking) return;
#pragma GCC unroll 4
        for (int n = 0; n < BATCHES; ++n) walkers[n].end = end_of(&walkers[n].cells, walkers[n].path);
#pragma GCC unroll 4
        for (int n = 0; n < BATCHES; ++n) {
            walker *w = walkers + n;
            const words a = w->edge >> 8, b = w->edge & 0xFF, c = w->end, one = all_words(1);
            w->edge = next_edge(w->open, step, w->walking, a, b, c);
            w->cells.corners[step] = a | b << 8 | c << 16;
            w->cells.vertex_count = pick_words(w->walking, all_words(step + 1), w->cells.vertex_count);
            w->used |= only(w->walking, one << a | one << b | one << c);
        }
#pragma GCC unroll 4
        for (int n = 0; n < BATCHES; ++n) {
            walker *w = walkers + n;
            const plane planes[3] = {w->sides[0], w->sides[1], plane_at(&w->cells, w->end)};
            follow_edge(w);
            write_vertex(w, step, planes, unit, solids + n * LANES);
            w->walking = ~same(w->edge, all_words(0)) & ~w->cells.failed;
        }
    }
}

/* The rest of the walk's certificate: no edge is open, V = 2 F - 4, and no second periodic image can cut. */
static mask is_certain(const walker *w, const double *box, double unit) {
    const batch *cells = &w->cells;
    words facets;
    for (int lane = 0; lane < LANES; ++lane) facets[lane] = __builtin_popcountll(w->used[lane]);
    const mask is_closed = ~(cells->failed | w->walking) & same(cells->vertex_count + 4, facets + facets);
    return and_beyond_images(is_closed, cells, box, unit);
}

/* The vertex (a, b, c) ends the edges (a, b), (b, c) and (c, a), each with its first face on its left. */
static void write_edges(const batch *cells, int lane, mak_solid *solid) {
    uint16_t pairs[MAK_SOLID_EDGES]; /* of faces: the left one in the low byte */
    uint8_t ends[MAK_MOST_FACETS << 8];
    const size_t vertices = cells->vertex_count[lane];
    size_t count = 0;
    uint32_t next = cells->corners[0][lane];
    solid->apexes[next & 0xFF] = 0; /* every other face is some vertex's third */
    solid->apexes[next >> 8 & 0xFF] = 0;
    for (size_t vertex = 0; vertex < vertices; ++vertex) {
        const uint32_t corners = next | next << 24;
        next = cells->corners[vertex + 1 < vertices ? vertex + 1 : 0][lane]; /* early, or it waits for the stores */
        solid->apexes[corners >> 16 & 0xFF] = vertex;
#pragma GCC unroll 3
        for (int n = 0; n < 3; ++n) {
            const uint16_t pair = corners >> 8 * n;
            ends[pair] = vertex;
            pairs[count] = pair;
            count += (pair & 0xFF) < pair >> 8;
        }
    }
    for (size_t n = 0; n < count; ++n) {
        const uint16_t pair = pairs[n];
        solid->edges[n].start = ends[__builtin_bswap16(pair)];
        solid->edges[n].end = ends[pair];
        solid->edges[n].faces[0] = pair & 0xFF;
        solid->edges[n].faces[1] = pair >> 8;
    }
    solid->vertex_count = vertices;
    solid->edge_count = count;
    solid->face_count = cells->count;
}

void mak_find_solids(const double *sites, const double *box, const mak_request *requests, int count,
                     mak_solid *solids) {
    const double unit = fmax(box[0], fmax(box[1], box[2])) / UNITS_A_BOX;
    walker walkers[BATCHES];
    for (int n = 0; n < BATCHES; ++n) begin_walk(walkers + n, sites, box, unit, requests, n * LANES, count);
    walk_together(walkers, unit, solids);
    unsigned answered = 0;
    for (int n = 0; n < BATCHES; ++n) answered |= bits_of(is_certain(walkers + n, box, unit)) << n * LANES;
    for (int n = 0; n < count; ++n) {
        solids[n].vertex_count = 0;
        if (answered >> n & 1) write_edges(&walkers[n / LANES].cells, n % LANES, solids + n);
    }
}
