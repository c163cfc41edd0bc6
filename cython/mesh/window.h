/* What one polygon of a solid's surface adds to the weights of the mesh's nodes around it.

Within a voxel, at the offset v from its centre, the triangular-shaped cloud (TSC) gives the nodes before, at and after
that centre the weights (1, 4, 1) / 6 + v (-1, 0, 1) / 2 + (v^2 - 1/12) (1, -2, 1) / 2. Of the product of three axes we
keep the ten terms of degree 2 or less. They are what suppresses aliases to third order; the other seventeen would
double the deposit's time, and change the response by under 0.1% below half the Nyquist frequency.

By the divergence theorem, a solid's weight is the integral, over its surface as projected along z, of the window's
running integral in z. That differs between consecutive nodes at only four places. So a polygon adds to 3 x 3 x 4
differences, whose sums from the top of each column are the weights.
*/
#ifndef MAK_WINDOW_H
#define MAK_WINDOW_H
#include <stddef.h>

typedef double mak_four __attribute__((vector_size(32), aligned(8), may_alias));

/* Integrals of the terms in x and y, each times the four differences of the terms in z that its degree leaves room for. */
typedef struct {
    mak_four one, x, y, xx, xy, yy;
} mak_moments;

static inline void mak_add_triangle(mak_moments *sums, const double *a, const double *b, const double *c,
                                    const double *floor) {
    /* Strang and Fix's four points integrate a cubic exactly. The weights are for twice the area. */
    const mak_four towards_b = {1. / 3, 0.6, 0.2, 0.2}, towards_c = {1. / 3, 0.2, 0.6, 0.2};
    const mak_four rule = {-27. / 96, 25. / 96, 25. / 96, 25. / 96};
    const mak_four weight = rule * ((b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0]));
    const mak_four x = (a[0] - floor[0] - 0.5) + towards_b * (b[0] - a[0]) + towards_c * (c[0] - a[0]);
    const mak_four y = (a[1] - floor[1] - 0.5) + towards_b * (b[1] - a[1]) + towards_c * (c[1] - a[1]);
    const mak_four z = (a[2] - floor[2]) + towards_b * (b[2] - a[2]) + towards_c * (c[2] - a[2]);
    const mak_four linear_integral = 0.5 * (z * z - z), square_integral = linear_integral * (2. / 3 * z - 1. / 3);
    /* In memory, from where a lane spreads over a vector without using an arithmetic unit. */
    const mak_four table[9] = {z, linear_integral, square_integral, weight, weight * x, weight * y,
                               weight * (x * x - 1. / 12), weight * x * y, weight * (y * y - 1. / 12)};
#pragma GCC unroll 1
    for (int point = 0; point < 4; ++point) {
        const double *value = (const double *)table + point;
        const mak_four degree_0 = (mak_four){1. / 6, 4. / 6, 1. / 6, 0} + value[0] * (mak_four){-1. / 6, -.5, .5, 1. / 6};
        const mak_four degree_1 = degree_0 + value[4] * (mak_four){0.5, -0.5, -0.5, 0.5};
        const mak_four degree_2 = degree_1 + value[8] * (mak_four){-0.5, 1.5, -1.5, 0.5};
        sums->one += value[12] * degree_2;
        sums->x += value[16] * degree_1;
        sums->y += value[20] * degree_1;
        sums->xx += value[24] * degree_0;
        sums->xy += value[28] * degree_0;
        sums->yy += value[32] * degree_0;
    }
}

/* Adds to the three nodes of a row along y. */
static inline void mak_add_row(double *row, ptrdiff_t step, const mak_four *one, const mak_four *y, const mak_four *yy) {
    const mak_four even = 1. / 6 * *one + 0.5 * *yy;
    *(mak_four *)row += even - 0.5 * *y;
    *(mak_four *)(row + step) += *one - 2 * even;
    *(mak_four *)(row + 2 * step) += even + 0.5 * *y;
}

/* For a convex polygon, `count` corners of x, y and z, within the unit voxel whose lowest corner is `floor`.
   `differences` points at the node that lies (1, 1, 2) before that voxel's own. */
static inline void mak_add_polygon(double *differences, const ptrdiff_t *stride, const double *corners, int count,
                                   const double *floor) {
    const mak_four zero = {0};
    mak_moments sums = {zero, zero, zero, zero, zero, zero};
    for (int n = 2; n < count; ++n) mak_add_triangle(&sums, corners, corners + 3 * (n - 1), corners + 3 * n, floor);
    const double constant[3] = {1. / 6, 4. / 6, 1. / 6}, linear[3] = {-0.5, 0, 0.5}, square[3] = {0.5, -1, 0.5};
    const ptrdiff_t x_step = stride[0], y_step = stride[1];
    for (int i = 0; i < 3; ++i) {
        const mak_four one = constant[i] * sums.one + linear[i] * sums.x + square[i] * sums.xx;
        const mak_four y = constant[i] * sums.y + linear[i] * sums.xy, yy = constant[i] * sums.yy;
        mak_add_row(differences + i * x_step, y_step, &one, &y, &yy);
    }
}

#endif
