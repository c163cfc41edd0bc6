/* Laguerre cells without branches, one per lane: find one vertex, and walk along the edges to all the others.

   The edge (a, b) runs along n_a x n_b, and ends at the first plane c that it meets. That vertex also ends (b, c) and
   (c, a). Each of those is either waiting for this end, or has its other end still to be found. A cell of K
   candidates and V vertices thus costs K V operations, and makes no vertex that it does not keep.

   Ties can mislead the walk, so a cell is answered only with a certificate: no edge is left open, V = 2 F - 4, and
   the normals at every vertex turn the same way, by a safe margin. The vertices' normal cones then cover the sphere
   exactly once, and as each vertex satisfies all planes, they are the cell's. Other cells are left to the clipper,
   as are empty ones and those that a second periodic image could cut. */
#include "batch.h"
#include "lanes.h"

#ifdef MAK_SINGLE
#define ROUNDING 4e-7f       /* of a triple product of unit normals */
#define FLATTEST_VERTEX 1e-4f /* the least triple product that places a vertex well enough */
#define SMALLEST_FACET 1e-7f /* as a share of the surface */
#else
#define ROUNDING 1e-15
#define FLATTEST_VERTEX 1e-5
#define SMALLEST_FACET 1e-13
#endif

enum { MOST_VERTICES = 2 * MAK_MOST_FACETS - 4, MOST_PIVOTS = 16, UNITS_A_BOX = 1 << 24 };
/* An edge is the places of its planes, a byte each, and 0 is none. A word holds the edges of this many vertices. */
enum { VERTICES_A_WORD = sizeof(word) / 4, WORD_BITS = 8 * sizeof(word) };

typedef struct {
    lanes x, y, z;
} point;

typedef struct {
    point normal;
    lanes offset; /* the inside has normal . q <= offset */
} plane;

/* Lengths are in a unit of the walk's own, in which no product overflows or is a slow, subnormal number. */
typedef struct {
    int count; /* of planes, even; a lane with fewer has copies of one that cuts nothing */
    plane planes[MAK_MOST_CANDIDATES];
    quad records[MAK_MOST_CANDIDATES]; /* the same, for `fetch` */
    lanes areas[MAK_MOST_CANDIDATES];    /* times 2 */
    lanes couplings[MAK_MOST_CANDIDATES]; /* times 2; until the areas are known, those of a unit area */
    words kept[MAK_MOST_CANDIDATES / WORD_BITS]; /* a bit for each place that has a facet */
    point reach;                         /* the largest distance to a candidate along each axis */
    point origin;                        /* relative to the site */
    mask failed;
    int steps;
    words vertex_count, corners[MOST_VERTICES]; /* the places of a vertex's three planes, a byte each */
    lanes shares[MOST_VERTICES][3];             /* twice its share in each of their facets */
    lanes surface;                              /* times 2 */
    lanes volume;                               /* times 6 */
    point moment;                               /* times 24 */
    point extent;                               /* the largest distance from the site along each axis */
} batch;

INLINE lanes dot(point a, point b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE point scaled(lanes s, point a) { return (point){s * a.x, s * a.y, s * a.z}; }
INLINE point moved(point from, lanes s, point a) { return (point){from.x + s * a.x, from.y + s * a.y, from.z + s * a.z}; }
INLINE point cross(point a, point b) { return (point){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
INLINE lanes slack(plane p, point q) { return p.offset - p.normal.x * q.x - p.normal.y * q.y - p.normal.z * q.z; }

INLINE point widened(point most, point a) {
    return (point){larger(most.x, absolute(a.x)), larger(most.y, absolute(a.y)), larger(most.z, absolute(a.z))};
}

INLINE point where(mask m, point a) { return (point){pick(m, a.x, all(0)), pick(m, a.y, all(0)), pick(m, a.z, all(0))}; }

INLINE plane pick_plane(mask m, plane yes, plane no) {
    const point normal = {pick(m, yes.normal.x, no.normal.x), pick(m, yes.normal.y, no.normal.y),
                          pick(m, yes.normal.z, no.normal.z)};
    return (plane){normal, pick(m, yes.offset, no.offset)};
}

INLINE plane plane_at(const batch *cells, words place) {
    const quad q = fetch(cells->records, place);
    return (plane){{q.part[0], q.part[1], q.part[2]}, q.part[3]};
}

INLINE void set_plane(batch *cells, int place, plane p) {
    cells->planes[place] = p;
    cells->records[place] = transposed((quad){{p.normal.x, p.normal.y, p.normal.z, p.offset}});
}

/* The planes */

typedef double site_vector __attribute__((vector_size(32), aligned(8), may_alias));

/* Each candidate's nearest image less the lane's own site, as records. Only this step needs double precision. */
static void read_sites(batch *cells, const double *sites, const double *box, double unit,
                       const mak_request *const *requests) {
    const double to_integer = 0x1.8p52;
    const site_vector period = {box[0], box[1], box[2], 0}, per_period = {1 / box[0], 1 / box[1], 1 / box[2], 0};
    const site_vector scale = {1 / unit, 1 / unit, 1 / unit, 1 / (unit * unit)};
    for (int lane = 0; lane < LANES; ++lane) {
        const mak_request *request = requests[lane];
        const site_vector centre = *(const site_vector *)(sites + 4 * (int64_t)request->site);
        const size_t own = request->count;
        real *first = (real *)cells->records + record_place(lane, 0);
        for (size_t place = 0, count = cells->count; place < count; ++place, first += 4 * LANES) {
            const int64_t other = request->candidates[place < own ? place : 0];
            site_vector apart = *(const site_vector *)(sites + 4 * other) - centre;
            apart = (apart - (apart * per_period + to_integer - to_integer) * period) * scale;
            for (int number = 0; number < 4; ++number) first[record_place(0, number)] = apart[number];
        }
    }
}

static void make_planes(batch *cells, const mak_request *const *requests) {
    lanes counts;
    point reach = {0};
    for (int lane = 0; lane < LANES; ++lane) counts[lane] = requests[lane]->count;
    for (int place = 0; place < cells->count; ++place) {
        const quad site = transposed(cells->records[place]);
        const point apart = {site.part[0], site.part[1], site.part[2]};
        const lanes squared = dot(apart, apart), nearness = 1 / root(squared);
        const plane bisector = {scaled(nearness, apart), (squared / 2 - site.part[3]) * nearness};
        set_plane(cells, place, pick_plane(less(all(place), counts), bisector, (plane){.offset = all(1)}));
        cells->couplings[place] = nearness;
        reach = widened(reach, apart);
    }
    cells->reach = reach;
}

/* The first vertex */

typedef struct {
    point at;
    point edges[3]; /* edge n is the one that plane n ends */
    lanes turn;     /* the normals' triple product */
} vertex;

INLINE vertex vertex_of(const plane *p) {
    vertex v = {.edges = {cross(p[1].normal, p[2].normal), cross(p[2].normal, p[0].normal),
                          cross(p[0].normal, p[1].normal)}};
    v.turn = dot(p[2].normal, v.edges[2]);
    const point sum = moved(moved(scaled(p[0].offset, v.edges[0]), p[1].offset, v.edges[1]), p[2].offset, v.edges[2]);
    v.at = scaled(1 / v.turn, sum);
    return v;
}

/* The plane that the point is furthest beyond. `beyond` is false where it is inside them all. */
INLINE words worst_plane(const batch *cells, point at, mask *beyond) {
    lanes least = all(0);
    words worst = all_words(0);
    for (int place = 0; place < cells->count; ++place) {
        const lanes room = slack(cells->planes[place], at);
        const mask is_worse = less(room, least);
        least = pick(is_worse, room, least);
        worst = pick_words(is_worse, all_words(place), worst);
    }
    *beyond = less(least, all(0));
    return worst;
}

/* The dual simplex method, from the first three candidates. In a row that the walk wrote, they met in a vertex.
   Moves the origin to the vertex that it finds, and returns an edge of it. */
static words find_first_edge(batch *cells) {
    const mask swap = less(dot(cells->planes[2].normal, cross(cells->planes[0].normal, cells->planes[1].normal)), all(0));
    plane basis[3] = {pick_plane(swap, cells->planes[1], cells->planes[0]),
                      pick_plane(swap, cells->planes[0], cells->planes[1]), cells->planes[2]};
    words places[3] = {pick_words(swap, all_words(1), all_words(0)), pick_words(swap, all_words(0), all_words(1)),
                       all_words(2)};
    const point goal = moved(moved(basis[0].normal, all(0.9), basis[1].normal), all(0.8), basis[2].normal);
    vertex v;
    mask moving, failed = less(all(0), all(0));
    for (int pivot = 0;; ++pivot) {
        v = vertex_of(basis);
        const words entering = worst_plane(cells, v.at, &moving);
        moving &= ~(failed | same(entering, places[0]) | same(entering, places[1]) | same(entering, places[2]));
        if (!bits_of(moving) || pivot == MOST_PIVOTS) break;
        const plane next = plane_at(cells, entering);
        lanes least = all(INFINITY), leaving = all(-1);
        for (int n = 0; n < 3; ++n) {
            const lanes share = dot(next.normal, v.edges[n]), ratio = dot(goal, v.edges[n]) / share;
            const mask is_less = and_less(and_less(moving, all(ROUNDING), share), ratio, least);
            least = pick(is_less, ratio, least);
            leaving = pick(is_less, all(n), leaving);
        }
        failed |= and_less(moving, leaving, all(0));
        for (int n = 0; n < 3; ++n) {
            const mask leaves = same((words)leaving, (words)all(n));
            basis[n] = pick_plane(leaves, next, basis[n]);
            places[n] = pick_words(leaves, entering, places[n]);
        }
    }
    cells->failed = failed | moving | ~less(all(FLATTEST_VERTEX), v.turn);
    cells->origin = v.at;
    for (int place = 0; place < cells->count; ++place)
        set_plane(cells, place, (plane){cells->planes[place].normal, slack(cells->planes[place], v.at)});
    return pick_words(cells->failed, all_words(0), places[0] << 8 | places[1]);
}

/* The walk */

typedef struct {
    point foot; /* its nearest point to the origin */
    point along;
} line;

INLINE line line_between(plane a, plane b) {
    const point along = cross(a.normal, b.normal);
    const point between = moved(scaled(a.offset, b.normal), -b.offset, a.normal);
    return (line){scaled(1 / dot(along, along), cross(between, along)), along};
}

/* Where a line meets a plane: it has this much room, which it uses up at this rate. A plane that it runs along or
   away from is never the earlier one. Dividing is the cheaper way to compare, except with AVX-512. */
#if VECTOR_BYTES == 64
typedef struct {
    lanes room, rate;
    words place;
} hit;

INLINE hit no_hit(void) { return (hit){.room = all(1)}; }
INLINE hit hit_at(lanes room, lanes rate, words place) { return (hit){room, rate, place}; }

INLINE hit earlier(hit next, hit best) {
    const mask is_earlier = and_less(less(all(ROUNDING), next.rate), next.room * best.rate, best.room * next.rate);
    return (hit){pick(is_earlier, next.room, best.room), pick(is_earlier, next.rate, best.rate),
                 pick_words(is_earlier, next.place, best.place)};
}
#else
typedef struct {
    lanes distance;
    words place;
} hit;

INLINE hit no_hit(void) { return (hit){.distance = all(INFINITY)}; }

INLINE hit hit_at(lanes room, lanes rate, words place) {
    const mask not_a_number = less(rate, all(ROUNDING));
    return (hit){(lanes)((words)(room / rate) | not_a_number), place};
}

INLINE hit earlier(hit next, hit best) {
    const mask is_earlier = less(next.distance, best.distance);
    return (hit){smaller(next.distance, best.distance), pick_words(is_earlier, next.place, best.place)};
}
#endif

/* The first plane that the line meets. If there is none, the place is that of a plane which makes no sound vertex. */
INLINE words end_of(const batch *cells, line edge) {
    hit best[2] = {no_hit(), no_hit()}; /* two, so that neither waits for its own last comparison */
    words even_place = all_words(0);
    for (const plane *p = cells->planes; p < cells->planes + cells->count; p += 2, even_place += 2)
        for (int n = 0; n < 2; ++n) {
            const hit next = hit_at(slack(p[n], edge.foot), dot(p[n].normal, edge.along), even_place);
            best[n] = earlier(next, best[n]);
        }
    best[1].place += 1;
    return earlier(best[1], best[0]).place;
}

INLINE shorts in_every_field(words edge) {
    edge |= edge << 16;
    if (VERTICES_A_WORD == 2) edge |= edge << 16 << 16;
    return (shorts)edge;
}

INLINE words lowest_field(words edges) {
    if (VERTICES_A_WORD == 2) edges = pick_words(same(edges & 0xFFFFFFFF, all_words(0)), edges >> 16 >> 16, edges);
    return pick_words(same(edges & 0xFFFF, all_words(0)), edges >> 16, edges) & 0xFFFF;
}

/* Records that vertex number `step` joins the planes a, b and c. Returns the oldest edge that is still open. */
INLINE words next_edge(words *open, int step, mask walking, words a, words b, words c) {
    const shorts walked = in_every_field(a << 8 | b);
    const shorts second = in_every_field(b << 8 | c), third = in_every_field(c << 8 | a);
    const words none = all_words(0);
    const int newest = (step + 1) / VERTICES_A_WORD;
    shorts second_was_open = {0}, third_was_open = {0};
    words oldest = none;
    /* A vertex opens two edges at most, and each step takes the oldest, so the first half is closed. */
    for (int slot = step / VERTICES_A_WORD; slot >= step / 2 / VERTICES_A_WORD; --slot) {
        const shorts edges = (shorts)open[slot];
        const shorts is_second = (shorts)(edges == second), is_third = (shorts)(edges == third);
        second_was_open |= is_second;
        third_was_open |= is_third;
        open[slot] = (words)(edges & ~(is_second | is_third | (shorts)(edges == walked)));
        oldest = pick_words(same(open[slot], none), oldest, open[slot]);
    }
    const words opened = pick_words(same((words)second_was_open, none), c << 8 | b, none) |
                         pick_words(same((words)third_was_open, none), (a << 8 | c) << 16, none);
    const int shift = (step + 1) % VERTICES_A_WORD * 32;
    open[newest] = (shift ? open[newest] : none) | opened << shift;
    return pick_words(walking, lowest_field(pick_words(same(oldest, none), opened, oldest)), none);
}

/* Both ends of the first edge are to be found. */
INLINE words both_ways(words edge) { return edge | (edge >> 8 | (edge & 0xFF) << 8) << 16; }

/* Those of these cells that no second periodic image of a candidate can cut. */
INLINE mask and_beyond_images(mask these, const batch *cells, const double *box, double unit) {
    these = and_less(these, cells->extent.x + cells->reach.x, all(box[0] / unit / 2));
    these = and_less(these, cells->extent.y + cells->reach.y, all(box[1] / unit / 2));
    return and_less(these, cells->extent.z + cells->reach.z, all(box[2] / unit / 2));
}
