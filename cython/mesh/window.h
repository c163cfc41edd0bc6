/* The window through which the mesh's nodes see the mass in a voxel.

Within a voxel, at the offset v from its centre, the triangular-shaped cloud (TSC) gives the nodes before, at and after
that centre the weights (1, 4, 1) / 6 + v (-1, 0, 1) / 2 + (v^2 - 1/12) (1, -2, 1) / 2. Of the product of three axes we
keep the ten terms of degree 2 or less. They are what suppresses aliases to third order; the other seventeen would
double the deposit's time, and change the response by under 0.1% below half the Nyquist frequency.
*/
#ifndef MAK_WINDOW_H
#define MAK_WINDOW_H
#include <stddef.h>

typedef double mak_four __attribute__((vector_size(32), aligned(8), may_alias));

/* All that the window needs to know of some mass: the integrals of ten terms. */
typedef struct {
    mak_four first;    /* x, y, z and 1 */
    mak_four squares;  /* x^2, y^2 and z^2 */
    mak_four products; /* x y, y z and z x */
} mak_moments;

static inline void mak_add_moments(mak_moments *sum, const mak_moments *part) {
    sum->first += part->first;
    sum->squares += part->squares;
    sum->products += part->products;
}

/* Adds to three rows along y of three nodes along z, given the terms that are left once x is dealt with. */
static inline void mak_add_layer(double *nodes, ptrdiff_t step, const mak_four *one, const mak_four *y,
                                 const mak_four *yy) {
    const mak_four even = 1. / 6 * *one + 0.5 * *yy;
    *(mak_four *)nodes += even - 0.5 * *y;
    *(mak_four *)(nodes + step) += *one - 2 * even;
    *(mak_four *)(nodes + 2 * step) += even + 0.5 * *y;
}

/* The terms in x and y, each as its four weights along z. */
typedef struct {
    mak_four one, x, y, xx, xy, yy;
} mak_columns;

/* Adds to 3 x 3 x 4 nodes. */
static inline void mak_add_columns(double *nodes, const ptrdiff_t *stride, const mak_columns *terms) {
    const double constant[3] = {1. / 6, 4. / 6, 1. / 6}, linear[3] = {-0.5, 0, 0.5}, square[3] = {0.5, -1, 0.5};
    const ptrdiff_t x_step = stride[0], y_step = stride[1];
    for (int i = 0; i < 3; ++i) {
        const mak_four one = constant[i] * terms->one + linear[i] * terms->x + square[i] * terms->xx;
        const mak_four y = constant[i] * terms->y + linear[i] * terms->xy, yy = constant[i] * terms->yy;
        mak_add_layer(nodes + i * x_step, y_step, &one, &y, &yy);
    }
}

/* For two voxels in a row along z, and their moments about their centres. `nodes` points at the node that lies
   (1, 1, 1) before the first voxel's own. */
static inline void mak_add_two_voxels(double *nodes, const ptrdiff_t *stride, const mak_moments *voxels) {
    const mak_four constant[2] = {{1. / 6, 4. / 6, 1. / 6, 0}, {0, 1. / 6, 4. / 6, 1. / 6}};
    const mak_four linear[2] = {{-0.5, 0, 0.5, 0}, {0, -0.5, 0, 0.5}};
    const mak_four square[2] = {{0.5, -1, 0.5, 0}, {0, 0.5, -1, 0.5}};
    const mak_four zero = {0};
    mak_columns terms = {zero, zero, zero, zero, zero, zero};
    for (int n = 0; n < 2; ++n) {
        const double *first = (const double *)&voxels[n].first, *squares = (const double *)&voxels[n].squares;
        const double *products = (const double *)&voxels[n].products;
        const double mass = first[3];
        terms.one += mass * (constant[n] - square[n] / 12) + first[2] * linear[n] + squares[2] * square[n];
        terms.x += first[0] * constant[n] + products[2] * linear[n];
        terms.y += first[1] * constant[n] + products[1] * linear[n];
        terms.xx += squares[0] * constant[n] - mass * (constant[n] / 12);
        terms.xy += products[0] * constant[n];
        terms.yy += squares[1] * constant[n] - mass * (constant[n] / 12);
    }
    mak_add_columns(nodes, stride, &terms);
}

#endif
