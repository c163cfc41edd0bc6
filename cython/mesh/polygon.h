/* What one polygon of a solid's surface adds to the weights of the mesh's nodes around it, for window.h's window.

By the divergence theorem, a solid's weight is the integral, over its surface as projected along z, of the window's
running integral in z. That differs between consecutive nodes at only four places. So a polygon adds to 3 x 3 x 4
differences, whose sums from the top of each column are the weights.
*/
#ifndef MAK_POLYGON_H
#define MAK_POLYGON_H
#include "window.h"

/* Each term in x and y is multiplied by the four differences of the terms in z that its degree leaves room for. */
static inline void mak_add_triangle(mak_columns *sums, const double *a, const double *b, const double *c,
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
        const mak_four degree_0 =
            (mak_four){1. / 6, 4. / 6, 1. / 6, 0} + value[0] * (mak_four){-1. / 6, -.5, .5, 1. / 6};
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

/* For a convex polygon, `count` corners of x, y and z, within the unit voxel whose lowest corner is `floor`.
   `differences` points at the node that lies (1, 1, 2) before that voxel's own. */
static inline void mak_add_polygon(double *differences, const ptrdiff_t *stride, const double *corners, int count,
                                   const double *floor) {
    const mak_four zero = {0};
    mak_columns sums = {zero, zero, zero, zero, zero, zero};
    for (int n = 2; n < count; ++n) mak_add_triangle(&sums, corners, corners + 3 * (n - 1), corners + 3 * n, floor);
    mak_add_columns(differences, stride, &sums);
}

#endif
