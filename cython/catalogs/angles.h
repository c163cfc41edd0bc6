/* Between angles on the sky and Cartesian positions, several points at once. Results are within a few units in the
   last place of the C library's, whose sines and arctangents take ten times as long. */
#ifndef MAK_ANGLES_H
#define MAK_ANGLES_H
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVX2__
#define MAK_POINTS_AT_ONCE 4
#else
#define MAK_POINTS_AT_ONCE 2
#endif
typedef double mak_reals __attribute__((vector_size(8 * MAK_POINTS_AT_ONCE)));
typedef uint64_t mak_bits __attribute__((vector_size(8 * MAK_POINTS_AT_ONCE)));

#define MAK_PI 3.14159265358979323846
#define MAK_SIGN_BIT (1ULL << 63)
#define MAK_LARGEST_ANGLE 1000.0 /* in radians, up to which mak_sine_and_cosine keeps its precision */
#define MAK_DROPPED_BITS 29      /* of a double, when it is rounded to single precision */
#define MAK_DOUBTFUL_UNITS 64    /* in the last place, which is well above our error */
#define MAK_EACH_POINT for (int point = 0; point < MAK_POINTS_AT_ONCE; ++point)
#define MAK_WHERE(condition, yes, no) \
    ((mak_reals)(((mak_bits)(condition) & (mak_bits)(yes)) | (~(mak_bits)(condition) & (mak_bits)(no))))

static inline mak_reals mak_all(double value) { return (mak_reals){0} + value; }

static inline mak_reals mak_loaded(const double *values) {
    mak_reals loaded;
    memcpy(&loaded, values, sizeof loaded);
    return loaded;
}

static inline mak_reals mak_magnitude(mak_reals x) { return (mak_reals)((mak_bits)x & ~MAK_SIGN_BIT); }

static inline mak_reals mak_root(mak_reals x) {
    MAK_EACH_POINT x[point] = sqrt(x[point]);
    return x;
}

/* The coefficients begin with that of the highest power. */
static inline mak_reals mak_polynomial(mak_reals x, const double *coefficients, int count) {
    mak_reals sum = mak_all(coefficients[0]);
    for (int n = 1; n < count; ++n) sum = sum * x + coefficients[n];
    return sum;
}

/* Taylor's series about the nearest multiple of a right angle. */
static inline void mak_sine_and_cosine(mak_reals angle, mak_reals *sine, mak_reals *cosine) {
    static const double odd_terms[] = {1 / 355687428096000., -1 / 1307674368000., 1 / 6227020800., -1 / 39916800.,
                                       1 / 362880., -1 / 5040., 1 / 120., -1 / 6.};
    static const double even_terms[] = {1 / 20922789888000., -1 / 87178291200., 1 / 479001600., -1 / 3628800.,
                                        1 / 40320., -1 / 720., 1 / 24., -1 / 2.};
    /* pi / 2 in parts. The first two are short, so that their multiples are exact. */
    static const double right_angle[] = {0x1.921fb544p0, 0x1.0b4611a6p-34, 0x1.3198a2e037073p-69};
    const double rounder = 0x1.8p52; /* a sum with it has the nearest integer in its last bits */

    const mak_reals rounded = angle * (2 / MAK_PI) + rounder;
    const mak_reals turns = rounded - rounder;
    const mak_reals rest = angle - turns * right_angle[0] - turns * right_angle[1] - turns * right_angle[2];
    const mak_reals square = rest * rest;
    const mak_reals odd = rest + rest * square * mak_polynomial(square, odd_terms, 8);
    const mak_reals even = 1 + square * mak_polynomial(square, even_terms, 8);

    const mak_bits quadrant = (mak_bits)rounded;
    const mak_bits is_turned = -(quadrant & 1);
    *sine = (mak_reals)((mak_bits)MAK_WHERE(is_turned, even, odd) ^ (quadrant & 2) << 62);
    *cosine = (mak_reals)((mak_bits)MAK_WHERE(is_turned, odd, even) ^ ((quadrant + 1) & 2) << 62);
}

/* atan2 in degrees. Within an octant, atan(t) = atan(c) + atan((t - c) / (1 + t c)) for the nearest quarter c. */
static inline mak_reals mak_direction(mak_reals y, mak_reals x) {
    static const double terms[] = {1 / 17., -1 / 15., 1 / 13., -1 / 11., 1 / 9., -1 / 7., 1 / 5., -1 / 3.};
    static const double angle_of_quarters[] = {0, 14.036243467926479, 26.565051177077990, 36.869897645844021, 45};

    const mak_bits is_steep = (mak_bits)(mak_magnitude(y) > mak_magnitude(x));
    const mak_reals rise = mak_magnitude(MAK_WHERE(is_steep, x, y));
    mak_reals run = mak_magnitude(MAK_WHERE(is_steep, y, x));
    run = MAK_WHERE(run == 0, mak_all(1), run);

    mak_reals slope = mak_all(0);
    mak_reals angle = mak_all(0);
    for (int quarters = 1; quarters <= 4; ++quarters) {
        const mak_bits is_reached = (mak_bits)(rise > run * ((quarters - 0.5) / 4));
        slope = MAK_WHERE(is_reached, mak_all(quarters / 4.), slope);
        angle = MAK_WHERE(is_reached, mak_all(angle_of_quarters[quarters]), angle);
    }
    const mak_reals rest = (rise - slope * run) / (run + slope * rise);
    const mak_reals square = rest * rest;
    angle += (rest + rest * square * mak_polynomial(square, terms, 8)) * (180 / MAK_PI);
    angle = MAK_WHERE(is_steep, 90 - angle, angle);
    angle = MAK_WHERE(x < 0, 180 - angle, angle);
    return (mak_reals)((mak_bits)angle | ((mak_bits)y & MAK_SIGN_BIT));
}

/* Whether a small error could change how the value rounds to single precision. */
static inline mak_bits mak_is_near_tie(mak_reals value) {
    const uint64_t dropped = (1ULL << MAK_DROPPED_BITS) - 1;
    const uint64_t window_start = (1ULL << (MAK_DROPPED_BITS - 1)) - MAK_DOUBTFUL_UNITS;
    const mak_bits from_window = ((mak_bits)value - window_start) & dropped;
    return (from_window - 2 * MAK_DOUBTFUL_UNITS) & MAK_SIGN_BIT;
}

__attribute__((noinline, cold))
static void mak_to_cartesian_slowly(double longitude, double latitude, double distance, double *position) {
    const double around = longitude * (MAK_PI / 180);
    const double up = latitude * (MAK_PI / 180);
    const double across = distance * cos(up);
    position[0] = across * cos(around);
    position[1] = across * sin(around);
    position[2] = distance * sin(up);
}

/* A checkpoint knows its points by a hash of their positions in single precision. So the one point in a million whose
   rounding is in doubt takes the C library's sines, and the hash is the same from every build and every release. */
__attribute__((always_inline))
static inline void mak_to_cartesian(const double *longitude, const double *latitude, const double *distance,
                                    double *positions) {
    /* Adding 0 keeps the products from being fused, unrounded, into the next operation. */
    const mak_reals around = mak_loaded(longitude) * (MAK_PI / 180) + 0.0;
    const mak_reals up = mak_loaded(latitude) * (MAK_PI / 180) + 0.0;
    const mak_reals radius = mak_loaded(distance);
    mak_reals sin_around, cos_around, sin_up, cos_up;
    mak_sine_and_cosine(around, &sin_around, &cos_around);
    mak_sine_and_cosine(up, &sin_up, &cos_up);
    const mak_reals x = radius * cos_up * cos_around;
    const mak_reals y = radius * cos_up * sin_around;
    const mak_reals z = radius * sin_up;
    const mak_bits is_too_large = (mak_bits)(mak_magnitude(around) + mak_magnitude(up) > MAK_LARGEST_ANGLE);
    const mak_bits has_signed_zero = (mak_bits)(y * z == 0);
    const mak_bits is_doubtful =
        is_too_large | has_signed_zero | mak_is_near_tie(x) | mak_is_near_tie(y) | mak_is_near_tie(z);
    uint64_t has_doubts = 0;
    MAK_EACH_POINT {
        positions[3 * point] = x[point];
        positions[3 * point + 1] = y[point];
        positions[3 * point + 2] = z[point];
        has_doubts |= is_doubtful[point];
    }
    if (__builtin_expect(!has_doubts, 1)) return;
    MAK_EACH_POINT if (is_doubtful[point])
        mak_to_cartesian_slowly(longitude[point], latitude[point], distance[point], positions + 3 * point);
}

__attribute__((always_inline))
static inline void mak_to_sky(const double *positions, double *longitude, double *latitude, double *distance) {
    mak_reals x, y, z;
    MAK_EACH_POINT {
        x[point] = positions[3 * point];
        y[point] = positions[3 * point + 1];
        z[point] = positions[3 * point + 2];
    }
    const mak_reals across_squared = x * x + y * y;
    const mak_reals up = mak_direction(z, mak_root(across_squared));
    const mak_reals radius = mak_root(across_squared + z * z);
    mak_reals around = mak_direction(y, x);
    around = MAK_WHERE(around <= 0, around + 360, around);
    around = MAK_WHERE(around == 360, mak_all(0), around);
    MAK_EACH_POINT {
        longitude[point] = around[point];
        latitude[point] = up[point];
        distance[point] = radius[point];
    }
}
#endif
