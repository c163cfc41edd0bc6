/* The loops that are worth writing with intrinsics, each with a portable twin. */
#ifndef MAK_VECTOR_H
#define MAK_VECTOR_H
#include <stdint.h>
#include <string.h>
#ifdef __SSE2__
#include <immintrin.h>
#endif

/* Sets excess[v] = plane . vertex - plane[3] and lists the vertices where that is above the margin; if there are
   none, the list is left as it was. The arrays are padded to a multiple of 8, and unused slots hold NaN. */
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
    int any = 0;
    for (int v = 0; v < slots; ++v) any |= excess[v] > margin;
    for (int v = 0; any && v < slots; ++v) {
        beyond[count] = v;
        count += excess[v] > margin;
    }
#endif
    return count;
}

#ifdef __AVX2__
/* The planes of four sites, as x, y, z and offset; see laguerre.pxd. */
static inline void mak_four_planes(const double *sites, const int *which, const double *centre, const double *box,
                                   __m256d *reach, __m256d *plane) {
    __m256d row[4];
    for (int n = 0; n < 4; ++n)
        row[n] = _mm256_sub_pd(_mm256_loadu_pd(sites + 4 * (int64_t)which[n]), _mm256_loadu_pd(centre));
    const __m256d a = _mm256_unpacklo_pd(row[0], row[1]), b = _mm256_unpackhi_pd(row[0], row[1]);
    const __m256d c = _mm256_unpacklo_pd(row[2], row[3]), d = _mm256_unpackhi_pd(row[2], row[3]);
    plane[0] = _mm256_permute2f128_pd(a, c, 0x20);
    plane[1] = _mm256_permute2f128_pd(b, d, 0x20);
    plane[2] = _mm256_permute2f128_pd(a, c, 0x31);
    __m256d squares = _mm256_setzero_pd();
    for (int axis = 0; axis < 3; ++axis) {
        const __m256d sign = _mm256_set1_pd(-0.0), side = _mm256_set1_pd(box[axis]);
        const __m256d length = _mm256_andnot_pd(sign, plane[axis]);
        const __m256d wraps = _mm256_cmp_pd(_mm256_add_pd(length, length), side, _CMP_GT_OQ);
        const __m256d period = _mm256_or_pd(side, _mm256_and_pd(sign, plane[axis]));
        plane[axis] = _mm256_sub_pd(plane[axis], _mm256_and_pd(wraps, period));
        reach[axis] = _mm256_max_pd(reach[axis], _mm256_andnot_pd(sign, plane[axis]));
        squares = _mm256_fmadd_pd(plane[axis], plane[axis], squares);
    }
    plane[3] = _mm256_fmsub_pd(squares, _mm256_set1_pd(0.5), _mm256_permute2f128_pd(b, d, 0x31));
}
#endif

/* A bit for each of eight sites that may cut the cell. Widens `reach` to take in the ones that are ruled out. */
static inline unsigned mak_may_cut(const double *x, const double *y, const double *z, int slots, const double *sites,
                                   const int *which, const double *centre, const double *box, double *reach) {
#ifdef __AVX2__
    __m256d low[4], high[4], far[3];
    for (int axis = 0; axis < 3; ++axis) far[axis] = _mm256_set1_pd(reach[axis]);
    mak_four_planes(sites, which, centre, box, far, low);
    mak_four_planes(sites, which + 4, centre, box, far, high);
    for (int axis = 0; axis < 3; ++axis) {
        const __m128d pair = _mm_max_pd(_mm256_castpd256_pd128(far[axis]), _mm256_extractf128_pd(far[axis], 1));
        reach[axis] = _mm_cvtsd_f64(_mm_max_sd(pair, _mm_unpackhi_pd(pair, pair)));
    }
    __m256d most_low = low[3], most_high = high[3];
    for (int v = 0; v < slots; ++v) {
        const __m256d a = _mm256_set1_pd(x[v]), b = _mm256_set1_pd(y[v]), c = _mm256_set1_pd(z[v]);
        /* Given NaN, max returns its second argument. */
        most_low = _mm256_max_pd(
            _mm256_fmadd_pd(a, low[0], _mm256_fmadd_pd(b, low[1], _mm256_mul_pd(c, low[2]))), most_low);
        most_high = _mm256_max_pd(
            _mm256_fmadd_pd(a, high[0], _mm256_fmadd_pd(b, high[1], _mm256_mul_pd(c, high[2]))), most_high);
    }
    return _mm256_movemask_pd(_mm256_cmp_pd(most_low, low[3], _CMP_GT_OQ)) |
           _mm256_movemask_pd(_mm256_cmp_pd(most_high, high[3], _CMP_GT_OQ)) << 4;
#else
    return 0xFF;
#endif
}

static inline uint32_t mak_vote(uint32_t *votes, uint32_t base) {
    uint32_t tally = *votes;
    __asm__("" : "+r"(tally)); /* or GCC moves it to a vector register and back */
    return *votes = (tally > base ? tally : base) + 1;
}

/* Gives each named site a vote, on top of `base` at least, and lists those that thereby reach `elected`.
   Both `named` and the list need 16 entries to spare. Returns how many it listed.

   Many virtual machines make a load wait for the addresses of all earlier stores. So the names are loaded ahead of
   their votes, and the list, whose addresses depend on the votes, is written afterwards. */
static inline int mak_elect(uint32_t *votes, int *named, size_t count, uint32_t base, uint32_t elected, int *list) {
    uint32_t *tallies = (uint32_t *)list;
    size_t listed = 0, first = 0;
    for (; first + 4 <= count; first += 4) {
        const uint32_t *names = (const uint32_t *)named + first;
        const size_t a = names[0], b = names[1], c = names[2], d = names[3];
        tallies[first] = mak_vote(votes + a, base);
        tallies[first + 1] = mak_vote(votes + b, base);
        tallies[first + 2] = mak_vote(votes + c, base);
        tallies[first + 3] = mak_vote(votes + d, base);
    }
    for (; first < count; ++first) tallies[first] = mak_vote(votes + named[first], base);
#ifdef __AVX512F__
    for (first = 0; first < count; first += 16) {
        const __mmask16 present = _bzhi_u32(0xFFFF, count - first < 16 ? count - first : 16);
        const __mmask16 won = _mm512_mask_cmpeq_epi32_mask(present, _mm512_loadu_si512(tallies + first),
                                                           _mm512_set1_epi32(elected));
        _mm512_storeu_si512(named + listed, _mm512_maskz_compress_epi32(won, _mm512_loadu_si512(named + first)));
        listed += __builtin_popcount(won);
    }
    memcpy(list, named, listed * sizeof(int));
#else
    for (first = 0; first < count; first += 64) {
        const int length = count - first < 64 ? count - first : 64;
        uint64_t won = 0;
#ifdef __AVX2__
        for (int n = 0; n < length; n += 8) {
            const __m256i some = _mm256_loadu_si256((const __m256i *)(tallies + first + n));
            const __m256i equal = _mm256_cmpeq_epi32(some, _mm256_set1_epi32(elected));
            won |= (uint64_t)_mm256_movemask_ps(_mm256_castsi256_ps(equal)) << n;
        }
        won = _bzhi_u64(won, length);
#else
        for (int n = 0; n < length; ++n) won |= (uint64_t)(tallies[first + n] == elected) << n;
#endif
        for (; won; won &= won - 1) list[listed++] = named[first + __builtin_ctzll(won)];
    }
#endif
    return listed;
}

/* A bit for each of 24 entries that equals the value. */
static inline unsigned mak_matches(const int *entries, int value) {
    unsigned bits = 0;
#if defined(__AVX2__)
    for (int part = 0; part < 24; part += 8) {
        const __m256i some = _mm256_loadu_si256((const __m256i *)(entries + part));
        const __m256i equal = _mm256_cmpeq_epi32(some, _mm256_set1_epi32(value));
        bits |= (unsigned)_mm256_movemask_ps(_mm256_castsi256_ps(equal)) << part;
    }
#elif defined(__SSE2__)
    for (int part = 0; part < 24; part += 4) {
        const __m128i some = _mm_loadu_si128((const __m128i *)(entries + part));
        const __m128i equal = _mm_cmpeq_epi32(some, _mm_set1_epi32(value));
        bits |= (unsigned)_mm_movemask_ps(_mm_castsi128_ps(equal)) << part;
    }
#else
    for (int place = 0; place < 24; ++place) bits |= (unsigned)(entries[place] == value) << place;
#endif
    return bits;
}

/* Where the value stands among the first `length` entries, or -1. May read up to 24 entries past them. */
static inline int mak_find(const int *row, int length, int value) {
    for (int first = 0; first < length; first += 24) {
        const unsigned matches = mak_matches(row + first, value);
        if (matches) {
            const int place = first + __builtin_ctz(matches);
            return place < length ? place : -1;
        }
    }
    return -1;
}

/* Whether it is among them, without a branch on the answer. */
static inline int mak_holds(const int *row, int length, int value) {
    if (length <= 24) return (mak_matches(row, value) & ((1u << length) - 1)) != 0;
    return mak_find(row, length, value) >= 0;
}

/* The coupling that a row has to another site, or 0. Reads as far as `mak_find`, and one coupling past the row. */
static inline float mak_coupling(const int *row, const float *couplings, int length, int other) {
    if (length <= 24) { /* without a branch on whether it is there */
        const int place = __builtin_ctz(mak_matches(row, other) | 1u << length);
        uint32_t bits;
        float coupling;
        memcpy(&bits, couplings + place, sizeof(bits));
        bits &= -(uint32_t)(place < length);
        memcpy(&coupling, &bits, sizeof(bits));
        return coupling;
    }
    const int place = mak_find(row, length, other);
    return place < 0 ? 0 : couplings[place];
}

#endif
