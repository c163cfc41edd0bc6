/* The walk that measures its cells: their volumes, centroids and couplings. Each walk_*.c compiles it in one way. */
#include "walk.h"

const int ENTRY(mak_lanes) = LANES;

/* A vertex's share of the cell is six signed tetrahedra, each from the origin through its nearest points on a plane
   and on an edge. So no vertex needs to know another. */
INLINE void measure_vertex(batch *cells, int step, mask walking, const plane *p) {
    const vertex v = vertex_of(p);
    cells->failed |= walking & ~less(all(FLATTEST_VERTEX), v.turn);
    lanes areas[3] = {0};
    point moment = {0};
#pragma GCC unroll 3
    for (int n = 0; n < 3; ++n) {
        const int j = (n + 1) % 3, k = (n + 2) % 3;
        const lanes length = dot(v.at, v.edges[n]) / dot(v.edges[n], v.edges[n]);
        const lanes cosine = dot(p[j].normal, p[k].normal);
        const lanes in_j = length * (p[k].offset - cosine * p[j].offset);
        const lanes in_k = length * (p[j].offset - cosine * p[k].offset);
        areas[j] += in_j;
        areas[k] += in_k;
        moment = moved(moment, -length * (in_j * p[j].offset + in_k * p[k].offset), v.edges[n]);
    }
    lanes volume = all(0);
#pragma GCC unroll 3
    for (int n = 0; n < 3; ++n) {
        const lanes pyramid = areas[n] * p[n].offset;
        volume += pyramid;
        moment = moved(moment, pyramid * p[n].offset, p[n].normal);
        cells->shares[step][n] = pick(walking, areas[n], all(0));
    }
    moment = moved(moment, 2 * volume, v.at);
    cells->volume += pick(walking, volume, all(0));
    if (FINDS_CENTROIDS) cells->moment = moved(cells->moment, all(1), where(walking, moment));
    cells->extent = widened(cells->extent, moved(cells->origin, all(1), where(walking, v.at)));
}

static void walk(batch *cells, words edge) {
    words open[MOST_VERTICES + 1];
    open[0] = both_ways(edge);
    cells->vertex_count = all_words(0);
    cells->volume = all(0);
    cells->moment = cells->extent = (point){0};
    mask walking = ~same(edge, all_words(0));
    plane sides[2] = {plane_at(cells, edge >> 8), plane_at(cells, edge & 0xFF)};
    line path = line_between(sides[0], sides[1]);
    int step = 0;
    for (; step < MOST_VERTICES && bits_of(walking); ++step) {
        const words a = edge >> 8, b = edge & 0xFF, c = end_of(cells, path);
        const plane planes[3] = {sides[0], sides[1], plane_at(cells, c)};
        edge = next_edge(open, step, walking, a, b, c);
        /* The next step waits for these, so they are started before this step's vertex is measured. */
        sides[0] = plane_at(cells, edge >> 8);
        sides[1] = plane_at(cells, edge & 0xFF);
        path = line_between(sides[0], sides[1]);
        measure_vertex(cells, step, walking, planes);
        cells->corners[step] = a | b << 8 | c << 16;
        cells->vertex_count = pick_words(walking, all_words(step + 1), cells->vertex_count);
        walking = ~same(edge, all_words(0)) & ~cells->failed;
    }
    cells->steps = step;
    cells->failed |= walking;
}

/* The answers */

/* Adds up each facet's shares. The lanes take turns, so that no sum waits for the one before it. */
static void sum_areas(batch *cells) {
    memset(cells->areas, 0, cells->count * sizeof(lanes));
    lanes surface = all(0);
    for (int step = 0; step < cells->steps; ++step)
#pragma GCC unroll 3
        for (int n = 0; n < 3; ++n) {
            add_to_rows(cells->areas, cells->corners[step] >> 8 * n & 0xFF, &cells->shares[step][n]);
            surface += cells->shares[step][n];
        }
    cells->surface = surface;
}

/* Turns the areas into couplings, marks those that are worth keeping, and checks that V = 2 F - 4. */
static void find_couplings(batch *cells) {
    const lanes smallest = SMALLEST_FACET * cells->surface;
    words facets = all_words(0);
    memset(cells->kept, 0, sizeof(cells->kept));
    for (int first = 0; first < cells->count; first += WORD_BITS) {
        words kept = all_words(0), bit = all_words(1);
        for (int place = first; place < cells->count && place < first + WORD_BITS; ++place, bit += bit) {
            const lanes area = absolute(cells->areas[place]);
            facets += only(less(all(0), area), all_words(1));
            kept |= only(less(smallest, area), bit);
            cells->couplings[place] *= area;
        }
        cells->kept[first / WORD_BITS] = kept;
    }
    cells->failed |= ~same(cells->vertex_count + 4, facets + facets);
}

INLINE uint64_t kept_among_64(const batch *cells, int lane, int part) {
    if (WORD_BITS == 64) return cells->kept[part][lane];
    return cells->kept[2 * part][lane] | (uint64_t)cells->kept[2 * part + 1][lane] << 32;
}

INLINE void write_facet(const batch *cells, int lane, size_t place, double unit, const mak_request *request,
                        mak_answer *answer, size_t entry) {
    answer->neighbours[entry] = request->candidates[place];
    answer->couplings[entry] = unit / 2 * cells->couplings[place][lane];
}

/* The facets of the first vertex come first, to start the next search for one. */
static void collect_facets(const batch *cells, int lane, double unit, const mak_request *request, mak_answer *answer) {
    uint64_t kept[MAK_MOST_CANDIDATES / 64];
    size_t degree = 0;
    int last_used = 0;
    for (int part = 0; part < MAK_MOST_CANDIDATES / 64; ++part) {
        kept[part] = kept_among_64(cells, lane, part);
        if (kept[part]) last_used = 64 * part + 63 - __builtin_clzll(kept[part]);
    }
    for (int k = 0; k < 3; ++k) {
        const size_t place = cells->corners[0][lane] >> 8 * k & 0xFF;
        write_facet(cells, lane, place, unit, request, answer, degree);
        degree += kept[place / 64] >> place % 64 & 1;
        kept[place / 64] &= ~((uint64_t)1 << place % 64);
    }
    for (int part = 0; part < MAK_MOST_CANDIDATES / 64; ++part)
        for (uint64_t bits = kept[part]; bits; bits &= bits - 1)
            write_facet(cells, lane, 64 * part + __builtin_ctzll(bits), unit, request, answer, degree++);
    answer->degree = degree;
    answer->last_used = last_used;
}

void ENTRY(mak_walk)(const double *sites, const double *box, const mak_request *requests, int count,
                     mak_answer *answers) {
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
    sum_areas(&cells);
    find_couplings(&cells);

    const mask is_sound = and_less(~cells.failed, all(0), cells.volume);
    const mask is_right = and_beyond_images(is_sound, &cells, box, unit);
    const point centroid = moved(cells.origin, 1 / (4 * cells.volume), cells.moment);
    const unsigned answered = bits_of(is_right);
    for (int lane = 0; lane < count; ++lane) {
        mak_answer *answer = answers + lane;
        answer->degree = 0;
        if (!(answered >> lane & 1)) continue;
        collect_facets(&cells, lane, unit, requests + lane, answer);
        answer->volume = unit * unit * unit / 6 * cells.volume[lane];
        answer->centroid[0] = unit * centroid.x[lane];
        answer->centroid[1] = unit * centroid.y[lane];
        answer->centroid[2] = unit * centroid.z[lane];
    }
}
