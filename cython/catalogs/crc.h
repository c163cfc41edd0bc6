/* Folds a message into 64 bytes that have the same CRC-32 (Gopal et al. 2009, "Fast CRC computation for generic
   polynomials using PCLMULQDQ instruction"). Bytes that are followed by 512 bits count as their product with x^512,
   which modulo the CRC's polynomial is short enough to be added to those later bits. */
#ifndef MAK_CRC_H
#define MAK_CRC_H
#include <stddef.h>
#include <stdint.h>

#define MAK_FOLDED_BYTES 64

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

static inline int mak_can_fold(void) { return __builtin_cpu_supports("pclmul"); }

__attribute__((target("pclmul")))
static void mak_fold(const uint8_t *data, size_t pieces, uint32_t remainder, uint8_t *folded) {
    /* x^480 and x^544, for the later and the earlier half of 128 bits, in the CRC's reversed order of bits. */
    const __m128i powers = _mm_set_epi64x(0x1c6e41596, 0x154442bd4);
    const __m128i *words = (const __m128i *)data;
    __m128i sums[4];
    for (int n = 0; n < 4; ++n) sums[n] = _mm_loadu_si128(words + n);
    sums[0] = _mm_xor_si128(sums[0], _mm_cvtsi32_si128((int)remainder));
    for (size_t piece = 1; piece < pieces; ++piece) {
        for (int n = 0; n < 4; ++n) {
            const __m128i earlier = _mm_clmulepi64_si128(sums[n], powers, 0x00);
            const __m128i later = _mm_clmulepi64_si128(sums[n], powers, 0x11);
            sums[n] = _mm_xor_si128(_mm_xor_si128(earlier, later), _mm_loadu_si128(words + 4 * piece + n));
        }
    }
    for (int n = 0; n < 4; ++n) _mm_storeu_si128((__m128i *)folded + n, sums[n]);
}
#else
static inline int mak_can_fold(void) { return 0; }

static inline void mak_fold(const uint8_t *data, size_t pieces, uint32_t remainder, uint8_t *folded) {}
#endif
#endif
