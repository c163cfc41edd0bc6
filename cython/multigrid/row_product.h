/* The inner loop of the multigrid. Memory sets its pace, so one build serves all processors. */
#ifndef MAK_ROW_PRODUCT_H
#define MAK_ROW_PRODUCT_H
#include <stddef.h>

enum { MAK_ROW_STEP = 4 };

typedef double mak_pair __attribute__((vector_size(16)));

static inline mak_pair mak_two_products(const unsigned *columns, const float *weights, const double *x) {
    return (mak_pair){weights[0], weights[1]} * (mak_pair){x[columns[0]], x[columns[1]]};
}

/* Asks for what stands some 16 rows ahead. The processor's own prefetcher stops at each page. */
static inline void mak_prefetch_rows(const int *columns, const float *weights, int direction) {
    for (int ahead = 384; ahead <= 400; ahead += 16) {
        __builtin_prefetch(columns + direction * ahead);
        __builtin_prefetch(weights + direction * ahead);
    }
}

/* The sum of weights[n] x[columns[n]] over a row that is padded to whole steps. */
static inline double mak_row_product(const int *row, const float *weights, int length, const double *x) {
    const unsigned *columns = (const unsigned *)row;
    mak_pair low = {0}, high = {0};
    for (ptrdiff_t n = 0; n < length; n += MAK_ROW_STEP) {
        low += mak_two_products(columns + n, weights + n, x);
        high += mak_two_products(columns + n + 2, weights + n + 2, x);
    }
    low += high;
    return low[0] + low[1];
}

#endif
