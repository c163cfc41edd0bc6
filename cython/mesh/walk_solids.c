/* The walk's cells as solids. It finds their vertices several times faster than the clipper does. */
#define FINDS_CENTROIDS 0
#define ENTRY(name) name##_solids
#include "solid.h"
#include "walk.h"

/* The end of the walk's certificate: V = 2 F - 4, and no second periodic image can cut. */
static mask is_certain(const batch *cells, const double *box, double unit) {
    words used = all_words(0), facets;
    for (int step = 0; step < cells->steps; ++step) {
        const words corners = cells->corners[step], one = all_words(1);
        const words places = one << (corners & 0xFF) | one << (corners >> 8 & 0xFF) | one << (corners >> 16);
        used |= places & (words)(all_words(step) < cells->vertex_count);
    }
    for (int lane = 0; lane < LANES; ++lane) facets[lane] = __builtin_popcountll(used[lane]);
    mask is_right = ~cells->failed & same(cells->vertex_count + 4, facets + facets);
    is_right = and_less(is_right, cells->extent.x + cells->reach.x, all(box[0] / unit / 2));
    is_right = and_less(is_right, cells->extent.y + cells->reach.y, all(box[1] / unit / 2));
    return and_less(is_right, cells->extent.z + cells->reach.z, all(box[2] / unit / 2));
}

static void write_vertices(const batch *cells, double unit, mak_solid *solids) {
    for (int step = 0; step < cells->steps; ++step) {
        const words corners = cells->corners[step];
        const plane planes[3] = {plane_at(cells, corners & 0xFF), plane_at(cells, corners >> 8 & 0xFF),
                                 plane_at(cells, corners >> 16)};
        const point at = scaled(all(unit), moved(cells->origin, all(1), vertex_of(planes).at));
        const quad records = transposed((quad){{at.x, at.y, at.z, all(0)}});
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; ++lane)
            for (int half = 0; half < 4; half += 2)
                memcpy(solids[lane].vertices[step] + half, (const real *)&records + record_place(lane, half), 16);
    }
}

/* The vertex (a, b, c) ends the edges (a, b), (b, c) and (c, a), each with its first face on its left. */
static void write_edges(const batch *cells, int lane, mak_solid *solid) {
    uint8_t ends[MAK_MOST_FACETS][64];
    const int vertices = cells->vertex_count[lane];
    size_t count = 0;
    for (int vertex = 0; vertex < vertices; ++vertex) {
        const uint32_t corners = cells->corners[vertex][lane];
#pragma GCC unroll 3
        for (int n = 0; n < 3; ++n) {
            const uint8_t left = corners >> 8 * n, right = corners >> 8 * ((n + 1) % 3);
            ends[left][right] = vertex;
            solid->edges[count].left = left;
            solid->edges[count].right = right;
            count += left < right;
        }
    }
    for (mak_edge *edge = solid->edges; edge < solid->edges + count; ++edge) {
        edge->start = ends[edge->right][edge->left];
        edge->end = ends[edge->left][edge->right];
    }
    solid->vertex_count = vertices;
    solid->edge_count = count;
}

void mak_find_solids(const double *sites, const double *box, const mak_request *requests, int count,
                     mak_solid *solids) {
    const double unit = fmax(box[0], fmax(box[1], box[2])) / UNITS_A_BOX;
    const mak_request *in_lane[LANES];
    batch cells;
    cells.count = 0;
    for (int lane = 0; lane < LANES; ++lane) {
        in_lane[lane] = requests + (lane < count ? lane : 0);
        if (in_lane[lane]->count > cells.count) cells.count = (in_lane[lane]->count + 1) & ~1;
    }
    read_sites(&cells, sites, box, unit, in_lane);
    make_planes(&cells, in_lane);
    walk(&cells, find_first_edge(&cells));
    write_vertices(&cells, unit, solids);
    const unsigned answered = bits_of(is_certain(&cells, box, unit));
    for (int lane = 0; lane < count; ++lane) {
        solids[lane].vertex_count = 0;
        if (answered >> lane & 1) write_edges(&cells, lane, solids + lane);
    }
}
