/* The moments of tetrahedra that have one vertex at the origin, one set of them per lane. pieces.c defines a wedge.

   With the other vertices a, b and c, and w = a . (b x c), the integrals are

       of 1      w / 6
       of x      w (a + b + c) / 24
       of x y    w (B_xy + B_yx) / 120,  where  B = a (a + b + c) + b (b + c) + c c  is a sum of outer products.

   The divisions are left to the caller. */
#include "lanes.h"
#include "window.h"

/* Without AVX, GCC warns of how vectors would be passed to these functions, but all of them are inlined. */
#pragma GCC diagnostic ignored "-Wpsabi"

enum { VOLUME_UNIT = 6, FIRST_UNIT = 24, SQUARE_UNIT = 60, PRODUCT_UNIT = 120 };

typedef struct {
    lanes x, y, z;
} point;

INLINE lanes dot(point a, point b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE point scaled(lanes s, point a) { return (point){s * a.x, s * a.y, s * a.z}; }
INLINE point sum_of(point a, point b) { return (point){a.x + b.x, a.y + b.y, a.z + b.z}; }

INLINE point moved(point from, lanes s, point a) {
    return (point){from.x + s * a.x, from.y + s * a.y, from.z + s * a.z};
}

INLINE point cross(point a, point b) {
    return (point){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

typedef int32_t indices __attribute__((vector_size(16), may_alias));

#ifdef __AVX2__
INLINE mak_four as_doubles(indices a) { return _mm256_cvtepi32_pd((__m128i)a); }
INLINE mak_four least_of(mak_four a, mak_four b) { return _mm256_min_pd(a, b); }
INLINE mak_four greatest_of(mak_four a, mak_four b) { return _mm256_max_pd(a, b); }
INLINE mak_four floor_of(mak_four a) { return _mm256_floor_pd(a); }
#else
INLINE mak_four as_doubles(indices a) { return __builtin_convertvector(a, mak_four); }

INLINE mak_four least_of(mak_four a, mak_four b) {
    for (int n = 0; n < 4; ++n) a[n] = a[n] < b[n] ? a[n] : b[n];
    return a;
}

INLINE mak_four greatest_of(mak_four a, mak_four b) { return -least_of(-a, -b); }

INLINE mak_four floor_of(mak_four a) {
    for (int n = 0; n < 4; ++n) a[n] = floor(a[n]);
    return a;
}
#endif

INLINE point from_records(const mak_four *const *records) {
    quad parts;
#pragma GCC unroll 4
    for (int vector = 0; vector < 4; ++vector) {
        const real *piece[PIECES];
#pragma GCC unroll 4
        for (int n = 0; n < PIECES; ++n) piece[n] = (const real *)records[2 * n + vector % 2] + vector / 2 * 2;
        parts.part[vector] = join(piece);
    }
    parts = transposed(parts);
    return (point){parts.part[0], parts.part[1], parts.part[2]};
}

INLINE point points_from(const mak_four *first) {
    const mak_four *records[LANES];
#pragma GCC unroll 8
    for (int lane = 0; lane < LANES; ++lane) records[lane] = first + lane;
    return from_records(records);
}

/* The places have one or two bytes each, and lie `stride` bytes apart. */
INLINE point points_at(const mak_four *table, const char *places, size_t stride, size_t size) {
    const mak_four *records[LANES];
#pragma GCC unroll 8
    for (int lane = 0; lane < LANES; ++lane, places += stride)
        records[lane] = table + (size == 1 ? *(const uint8_t *)places : *(const uint16_t *)places);
    return from_records(records);
}

/* Wedges that end at one tip. Their terms that hold the tip are added last, for all of them at once. */
typedef struct {
    point tip;
    lanes volume;
    point first, squares;
    point products, half_products; /* x y, y z and z x. The halves are of symmetric terms. */
} fan;

/* Adding to -0 changes no number, so the compiler can leave the first addition out. */
INLINE fan fan_around(point tip) {
    const point none = {all(-0.), all(-0.), all(-0.)};
    return (fan){tip, all(-0.), none, none, none, none};
}

INLINE void add_outer_product(fan *sums, point a, point b) {
    sums->squares.x += a.x * b.x;
    sums->squares.y += a.y * b.y;
    sums->squares.z += a.z * b.z;
    sums->products.x = sums->products.x + a.x * b.y + a.y * b.x;
    sums->products.y = sums->products.y + a.y * b.z + a.z * b.y;
    sums->products.z = sums->products.z + a.z * b.x + a.x * b.z;
}

INLINE void add_square(fan *sums, point a, point multiple) {
    sums->squares.x += a.x * multiple.x;
    sums->squares.y += a.y * multiple.y;
    sums->squares.z += a.z * multiple.z;
    sums->half_products.x += a.x * multiple.y;
    sums->half_products.y += a.y * multiple.z;
    sums->half_products.z += a.z * multiple.x;
}

/* For the edge from `start` to the tip, between the planes that have these apexes. */
INLINE void add_wedge(fan *sums, point start, point left, point right) {
    const point normal = cross(start, sums->tip);
    const lanes left_volume = dot(left, normal), right_volume = -dot(right, normal);
    const lanes volume = left_volume + right_volume;
    const point left_part = scaled(left_volume, left), right_part = scaled(right_volume, right);
    const point first = moved(sum_of(left_part, right_part), volume, start);
    add_square(sums, left, left_part);
    add_square(sums, right, right_part);
    add_outer_product(sums, start, first);
    sums->first = sum_of(sums->first, first);
    sums->volume += volume;
}

/* The three vectors of each lane's mak_moments, as transposed quads. */
typedef struct {
    quad first, squares, products;
} fan_moments;

INLINE fan_moments moments_of(fan sums) {
    const point first = moved(sums.first, sums.volume, sums.tip);
    add_outer_product(&sums, sums.tip, first);
    const point squares = sums.squares, products = moved(sums.products, all(2), sums.half_products);
    return (fan_moments){transposed((quad){{first.x, first.y, first.z, sums.volume}}),
                         transposed((quad){{squares.x, squares.y, squares.z, all(0)}}),
                         transposed((quad){{products.x, products.y, products.z, all(0)}})};
}

INLINE mak_four record_in(const quad *records, int lane) {
    const lanes low = records->part[lane % 2], high = records->part[2 + lane % 2];
    const int place = lane - lane % 2;
#if VECTOR_BYTES == 32
    return place ? _mm256_permute2f128_pd(low, high, 0x31) : _mm256_permute2f128_pd(low, high, 0x20);
#else
    return (mak_four){low[place], low[place + 1], high[place], high[place + 1]};
#endif
}

INLINE mak_moments in_lane(const fan_moments *found, int lane) {
    return (mak_moments){record_in(&found->first, lane), record_in(&found->squares, lane),
                         record_in(&found->products, lane)};
}

INLINE mak_four rotated(mak_four a) { return (mak_four){a[1], a[2], a[0], a[3]}; }

/* Of the box between the origin and this corner, in the wedges' units. */
INLINE mak_moments box_moments(mak_four corner) {
    const double volume = corner[0] * corner[1] * corner[2];
    return (mak_moments){volume * (FIRST_UNIT / 2. * corner + (mak_four){0, 0, 0, VOLUME_UNIT}),
                         volume * (SQUARE_UNIT / 3.) * corner * corner,
                         volume * (PRODUCT_UNIT / 4.) * corner * rotated(corner)};
}

/* The same moments, about another point. */
INLINE mak_moments moments_about(mak_moments old, mak_four centre) {
    const mak_four first = old.first - old.first[3] * centre;
    return (mak_moments){first, old.squares - centre * (old.first + first),
                         old.products - centre * rotated(old.first) - rotated(centre) * first};
}
