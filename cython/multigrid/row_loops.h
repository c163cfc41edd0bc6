/* The multigrid's loops over one row. They take four entries a step, since a loop's end is hard to predict. */
#ifndef MAK_ROW_LOOPS_H
#define MAK_ROW_LOOPS_H
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { MAK_ROW_STEP = 4 };

typedef double mak_pair __attribute__((vector_size(16)));
typedef double mak_four_doubles __attribute__((vector_size(32)));
typedef float mak_four_floats __attribute__((vector_size(16)));
typedef int32_t mak_four_ints __attribute__((vector_size(16)));

/* A row's entries. A step may read beyond `length`, where the columns must still be places in a vector. */
typedef struct {
    int *columns;
    float *weights;
    int length;
} mak_row;

/* Asks for what stands some 20 rows ahead. The processor's own prefetcher stops at each page. */
static inline void mak_prefetch_rows(mak_row row, int direction) {
    for (int ahead = 384; ahead <= 400; ahead += 16) {
        __builtin_prefetch(row.columns + direction * ahead);
        __builtin_prefetch(row.weights + direction * ahead);
    }
}

/* All bits are set for those entries of the step at n that belong to the row. */
static inline mak_four_ints mak_within(mak_row row, ptrdiff_t n) {
    return (mak_four_ints){0, 1, 2, 3} < row.length - (int)n;
}

static inline mak_four_ints mak_select(mak_four_ints mask, mak_four_ints if_set, mak_four_ints otherwise) {
    return (mask & if_set) | (~mask & otherwise);
}

/* The weights of the step at n, as two pairs. Unless the row is `padded` with zeros, those beyond it are cleared. */
static inline void mak_step_weights(mak_row row, ptrdiff_t n, int padded, mak_pair *low, mak_pair *high) {
    mak_four_ints bits;
    memcpy(&bits, row.weights + n, sizeof bits);
    if (!padded) bits &= mak_within(row, n);
    const mak_four_doubles weights = __builtin_convertvector((mak_four_floats)bits, mak_four_doubles);
    *low = (mak_pair){weights[0], weights[1]};
    *high = (mak_pair){weights[2], weights[3]};
}

static inline mak_pair mak_pair_at(const double *x, const int *columns) {
    return (mak_pair){x[(unsigned)columns[0]], x[(unsigned)columns[1]]};
}

static inline void mak_add_pair_at(double *sums, const int *columns, mak_pair values) {
    sums[(unsigned)columns[0]] += values[0];
    sums[(unsigned)columns[1]] += values[1];
}

/* The sum of weight * (x[column] - origin). */
static inline double mak_pull(mak_row row, int padded, const double *x, double origin) {
    mak_pair low_sum = {0}, high_sum = {0}, low, high;
    for (ptrdiff_t n = 0; n < row.length; n += MAK_ROW_STEP) {
        mak_step_weights(row, n, padded, &low, &high);
        low_sum += low * (mak_pair_at(x, row.columns + n) - origin);
        high_sum += high * (mak_pair_at(x, row.columns + n + 2) - origin);
    }
    low_sum += high_sum;
    return low_sum[0] + low_sum[1];
}

/* Adds weight * value to sums[column], and returns the sum of the weights. */
static inline double mak_push(mak_row row, int padded, double value, double *sums) {
    mak_pair total = {0}, low, high;
    for (ptrdiff_t n = 0; n < row.length; n += MAK_ROW_STEP) {
        mak_step_weights(row, n, padded, &low, &high);
        mak_add_pair_at(sums, row.columns + n, low * value);
        mak_add_pair_at(sums, row.columns + n + 2, high * value);
        total += low + high;
    }
    return total[0] + total[1];
}

/* A weight and its column as one number, so that the strongest coupling is a maximum, found without a branch.
   Floats that are not negative have the order of their bits. */
static inline uint64_t mak_link(float weight, int column) {
    uint32_t bits;
    memcpy(&bits, &weight, sizeof bits);
    return (uint64_t)bits << 32 | (uint32_t)column;
}

typedef struct {
    float total;        /* of the weights */
    float foreign;      /* of those to ghosts */
    int names_ghosts;
    uint64_t strongest; /* link, with the ghosts' weights scaled down */
} mak_row_summary;

/* Pads the row of `site` to whole steps with weights of 0, and sums it up. Columns from `first_ghost` on are ghosts. */
static inline mak_row_summary mak_pad_and_sum(mak_row row, int site, int first_ghost, float ghost_strength) {
    mak_four_floats total = {0}, foreign = {0};
    mak_four_ints ghosts = {0}, strongest = {0}, columns, bits;
    const mak_four_ints own = {site, site, site, site};
    mak_four_ints best = own;
    for (ptrdiff_t n = 0; n < row.length; n += MAK_ROW_STEP) {
        memcpy(&columns, row.columns + n, sizeof columns);
        memcpy(&bits, row.weights + n, sizeof bits);
        columns = mak_select(mak_within(row, n), columns, own);
        bits &= mak_within(row, n);
        memcpy(row.columns + n, &columns, sizeof columns);
        memcpy(row.weights + n, &bits, sizeof bits);

        const mak_four_ints is_ghost = columns >= first_ghost;
        const mak_four_floats weights = (mak_four_floats)bits, to_ghosts = (mak_four_floats)(bits & is_ghost);
        total += weights;
        foreign += to_ghosts;
        ghosts |= is_ghost;
        const mak_four_ints strength = (mak_four_ints)(weights - (1 - ghost_strength) * to_ghosts);
        const mak_four_ints is_stronger = strength > strongest;
        strongest = mak_select(is_stronger, strength, strongest);
        best = mak_select(is_stronger, columns, best);
    }
    mak_row_summary summary = {0};
    for (int lane = 0; lane < MAK_ROW_STEP; ++lane) {
        const uint64_t link = (uint64_t)strongest[lane] << 32 | (uint32_t)best[lane];
        summary.total += total[lane];
        summary.foreign += foreign[lane];
        summary.names_ghosts |= ghosts[lane];
        summary.strongest = link > summary.strongest ? link : summary.strongest;
    }
    return summary;
}

#endif
