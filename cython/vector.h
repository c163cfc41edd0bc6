/* The two loops that are worth writing with intrinsics, each with a portable twin. */
#ifndef MAK_VECTOR_H
#define MAK_VECTOR_H
#include <stdint.h>
#ifdef __AVX2__
#include <immintrin.h>
#endif

/* Sets excess[v] = plane . vertex - plane[3] and lists the vertices where that is above the margin.
   The arrays are padded to a multiple of 8, and unused slots hold NaN, which is never above anything. */
static inline int mak_vertices_beyond(const double *x, const double *y, const double *z, int slots,
                                      const double *plane, double margin, double *excess, int *beyond) {
    int count = 0;
#ifdef __AVX2__
    const __m256d a = _mm256_set1_pd(plane[0]), b = _mm256_set1_pd(plane[1]), c = _mm256_set1_pd(plane[2]);
    const __m256d offset = _mm256_set1_pd(plane[3]), limit = _mm256_set1_pd(margin);
    for (int first = 0; first < slots; first += 64) {
        const int stop = slots < first + 64 ? slots : first + 64;
        uint64_t mask = 0;
        for (int v = first; v < stop; v += 8) {
            __m256d low = _mm256_fmsub_pd(a, _mm256_loadu_pd(x + v), offset);
            __m256d high = _mm256_fmsub_pd(a, _mm256_loadu_pd(x + v + 4), offset);
            low = _mm256_fmadd_pd(b, _mm256_loadu_pd(y + v), low);
            high = _mm256_fmadd_pd(b, _mm256_loadu_pd(y + v + 4), high);
            low = _mm256_fmadd_pd(c, _mm256_loadu_pd(z + v), low);
            high = _mm256_fmadd_pd(c, _mm256_loadu_pd(z + v + 4), high);
            _mm256_storeu_pd(excess + v, low);
            _mm256_storeu_pd(excess + v + 4, high);
            const uint64_t bits = _mm256_movemask_pd(_mm256_cmp_pd(low, limit, _CMP_GT_OQ)) |
                                  _mm256_movemask_pd(_mm256_cmp_pd(high, limit, _CMP_GT_OQ)) << 4;
            mask |= bits << (v - first);
        }
        for (; mask; mask &= mask - 1) beyond[count++] = first + __builtin_ctzll(mask);
    }
#else
    const double a = plane[0], b = plane[1], c = plane[2], offset = plane[3];
    for (int v = 0; v < slots; ++v) excess[v] = a * x[v] - offset + b * y[v] + c * z[v];
    for (int v = 0; v < slots; ++v) {
        beyond[count] = v;
        count += excess[v] > margin;
    }
#endif
    return count;
}

/* Where the value stands among the first `length` entries, or -1. May read up to a multiple of 24 entries. */
static inline int mak_find(const int *row, int length, int value) {
#ifdef __AVX2__
    const __m256i wanted = _mm256_set1_epi32(value);
    for (int first = 0; first < length; first += 24) {
        unsigned mask = 0;
        for (int part = 0; part < 24; part += 8) {
            const __m256i entries = _mm256_loadu_si256((const __m256i *)(row + first + part));
            mask |= (unsigned)_mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(entries, wanted))) << part;
        }
        if (mask) {
            const int place = first + __builtin_ctz(mask);
            return place < length ? place : -1;
        }
    }
#else
    for (int place = 0; place < length; ++place)
        if (row[place] == value) return place;
#endif
    return -1;
}

#endif
