/* Vectors with one cell per lane, as wide as the instruction set allows. MAK_SINGLE chooses their precision.

   Arithmetic is the compiler's vector extension. This file adds what that lacks: masks, and reading a different
   record in each lane. It avoids gather instructions, which are slow on Zen and on patched Intel processors. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef MAK_SINGLE
typedef float real;
typedef uint32_t word;
#define TYPED(name) name##_ps
#define TYPED_MASK(name) name##_ps_mask
#else
typedef double real;
typedef uint64_t word;
#define TYPED(name) name##_pd
#define TYPED_MASK(name) name##_pd_mask
#endif

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#define WIDE(name) _mm512_##name
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define WIDE(name) _mm256_##name
#elif defined(__SSE2__)
#define VECTOR_BYTES 16
#define WIDE(name) _mm_##name
#else
#define VECTOR_BYTES 16
#endif

#ifdef WIDE
#include <immintrin.h>
#endif

#define INLINE static inline __attribute__((always_inline))

/* A vector is PIECES pieces of 16 bytes. Shuffles are cheap only within a piece. */
enum { LANES = VECTOR_BYTES / sizeof(real), PIECES = VECTOR_BYTES / 16, PIECE_LANES = LANES / PIECES };

typedef real lanes __attribute__((vector_size(VECTOR_BYTES), may_alias));
typedef word words __attribute__((vector_size(VECTOR_BYTES), may_alias));
typedef uint16_t shorts __attribute__((vector_size(VECTOR_BYTES), may_alias));

INLINE lanes all(real value) { return value - (lanes){0}; }
INLINE words all_words(word value) { return value + (words){0}; }
INLINE lanes absolute(lanes x) { return (lanes)((words)x & ((word)-1 >> 1)); }

#if VECTOR_BYTES == 64
#ifdef MAK_SINGLE
typedef __mmask16 mask;
INLINE mask same(words a, words b) { return _mm512_cmpeq_epi32_mask((__m512i)a, (__m512i)b); }
#else
typedef __mmask8 mask;
INLINE mask same(words a, words b) { return _mm512_cmpeq_epi64_mask((__m512i)a, (__m512i)b); }
#endif
INLINE mask less(lanes a, lanes b) { return TYPED_MASK(_mm512_cmp)(a, b, _CMP_LT_OQ); }
INLINE mask and_less(mask m, lanes a, lanes b) { return TYPED_MASK(_mm512_mask_cmp)(m, a, b, _CMP_LT_OQ); }
INLINE lanes pick(mask m, lanes yes, lanes no) { return TYPED(_mm512_mask_blend)(m, no, yes); }
INLINE unsigned bits_of(mask m) { return m; }
INLINE words only(mask m, words value) { return (words)pick(m, (lanes)value, all(0)); }

INLINE lanes join(const real *const *piece) {
    __m512 joined = _mm512_broadcast_f32x4(_mm_load_ps((const float *)piece[0]));
    for (int n = 1; n < 4; ++n)
        joined = _mm512_mask_broadcast_f32x4(joined, 0xF << 4 * n, _mm_load_ps((const float *)piece[n]));
    return (lanes)joined;
}

#else
typedef words mask;
INLINE mask same(words a, words b) { return (mask)(a == b); }
INLINE mask less(lanes a, lanes b) { return (mask)(a < b); }
INLINE mask and_less(mask m, lanes a, lanes b) { return m & less(a, b); }
INLINE words only(mask m, words value) { return m & value; }

#if VECTOR_BYTES == 32
INLINE lanes pick(mask m, lanes yes, lanes no) { return TYPED(_mm256_blendv)(no, yes, (lanes)m); }
INLINE unsigned bits_of(mask m) { return TYPED(_mm256_movemask)((lanes)m); }

INLINE lanes join(const real *const *piece) {
    const __m256 low = _mm256_castps128_ps256(_mm_load_ps((const float *)piece[0]));
    return (lanes)_mm256_insertf128_ps(low, _mm_load_ps((const float *)piece[1]), 1);
}

#else
INLINE lanes pick(mask m, lanes yes, lanes no) { return (lanes)((m & (words)yes) | (~m & (words)no)); }
INLINE lanes join(const real *const *piece) { return *(const lanes *)piece[0]; }

#ifdef WIDE
INLINE unsigned bits_of(mask m) { return TYPED(_mm_movemask)((lanes)m); }
#else
INLINE unsigned bits_of(mask m) {
    unsigned bits = 0;
    for (int lane = 0; lane < LANES; ++lane) bits |= (m[lane] & 1) << lane;
    return bits;
}
#endif
#endif
#endif

INLINE words pick_words(mask m, words yes, words no) { return (words)pick(m, (lanes)yes, (lanes)no); }

#ifdef WIDE
#define WIDE_TYPED(name) EXPANDED_TYPED(WIDE(name))
#define EXPANDED_TYPED(name) TYPED(name)
INLINE lanes larger(lanes a, lanes b) { return WIDE_TYPED(max)(a, b); }
INLINE lanes smaller(lanes a, lanes b) { return WIDE_TYPED(min)(a, b); } /* b if either is NaN */
INLINE lanes root(lanes x) { return WIDE_TYPED(sqrt)(x); }
INLINE lanes mix_low(lanes a, lanes b) { return WIDE_TYPED(unpacklo)(a, b); }
INLINE lanes mix_high(lanes a, lanes b) { return WIDE_TYPED(unpackhi)(a, b); }
#else
INLINE lanes larger(lanes a, lanes b) { return pick(less(b, a), a, b); }
INLINE lanes smaller(lanes a, lanes b) { return pick(less(a, b), a, b); }

INLINE lanes root(lanes x) {
    for (int lane = 0; lane < LANES; ++lane) x[lane] = sqrt(x[lane]);
    return x;
}

#ifdef MAK_SINGLE
INLINE lanes mix_low(lanes a, lanes b) { return (lanes){a[0], b[0], a[1], b[1]}; }
INLINE lanes mix_high(lanes a, lanes b) { return (lanes){a[2], b[2], a[3], b[3]}; }
#else
INLINE lanes mix_low(lanes a, lanes b) { return (lanes){a[0], b[0]}; }
INLINE lanes mix_high(lanes a, lanes b) { return (lanes){a[1], b[1]}; }
#endif
#endif

/* Four numbers a lane, held either as one vector a number or, in a table, as one record a lane. */
typedef struct {
    lanes part[4];
} quad;

/* Turns vectors into records, and records into vectors. */
INLINE quad transposed(quad q) {
#ifdef MAK_SINGLE
    const lanes a = mix_low(q.part[0], q.part[2]), b = mix_high(q.part[0], q.part[2]);
    const lanes c = mix_low(q.part[1], q.part[3]), d = mix_high(q.part[1], q.part[3]);
    return (quad){{mix_low(a, c), mix_high(a, c), mix_low(b, d), mix_high(b, d)}};
#else
    return (quad){{mix_low(q.part[0], q.part[1]), mix_high(q.part[0], q.part[1]),
                   mix_low(q.part[2], q.part[3]), mix_high(q.part[2], q.part[3])}};
#endif
}

/* Where a number of a lane's record stands among the reals of a transposed quad. */
INLINE size_t record_place(size_t lane, size_t number) {
    const size_t vector = number - number % PIECE_LANES + lane % PIECE_LANES;
    return vector * LANES + lane - lane % PIECE_LANES + number % PIECE_LANES;
}

/* Each lane's record from its own row of a table of transposed quads. */
INLINE quad fetch(const quad *table, words row) {
    /* Through memory, since a load is cheaper than taking a lane out of a register. */
    volatile words offsets = row * sizeof(quad);
    const real *start[LANES];
    quad records;
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; ++lane)
        start[lane] = (const real *)((const char *)table + ((const volatile word *)&offsets)[lane]);
#pragma GCC unroll 4
    for (int vector = 0; vector < 4; ++vector) {
        const real *piece[PIECES];
#pragma GCC unroll 4
        for (int n = 0; n < PIECES; ++n)
            piece[n] = start[n * PIECE_LANES + vector % PIECE_LANES] + vector * LANES + n * PIECE_LANES;
        records.part[vector] = join(piece);
    }
    return transposed(records);
}

/* Adds each lane's value to that lane of its own row of a table. */
INLINE void add_to_rows(lanes *table, words row, const lanes *values) {
    volatile words offsets = row * sizeof(lanes);
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; ++lane) {
        real *sums = (real *)((char *)table + ((const volatile word *)&offsets)[lane]);
        sums[lane] += ((const real *)values)[lane];
    }
}
