/* The second rings of a group of cells, from one election.

   Cells that follow each other along the curve share most of their neighbours. So each neighbour's row is read once
   for the whole group, and votes for all the cells beside it at once, in a vector with a byte for each cell. */
#ifndef MAK_RING_H
#define MAK_RING_H
#include <stdint.h>
#include <string.h>
#ifdef __SSE2__
#include <immintrin.h>
#endif
#include "batch.h"

enum { MAK_GROUP = 32, MAK_MOST_SEATS = 2 * MAK_GROUP * MAK_MOST_CANDIDATES };

typedef uint8_t mak_tally __attribute__((vector_size(MAK_GROUP), aligned(16), may_alias));

/* Each site that a group's election meets gets a *seat*. All tallies are 0 between elections. */
typedef struct {
    mak_tally taken[MAK_MOST_SEATS]; /* 1 for each cell that is this site, or has it in its row */
    mak_tally votes[MAK_MOST_SEATS];
    int sites[MAK_MOST_SEATS + 1];
} mak_seats;

typedef struct {
    const int64_t *first;
    const int *degree, *neighbours;
} mak_rows;

/* A site's mark is its seat plus `base`. Marks below that are left from before, and mean that it has none. */
static inline size_t mak_seat_of(mak_seats *seats, uint32_t *marks, uint32_t base, uint32_t site, uint32_t *count) {
    const uint32_t old_seat = marks[site] - base;
    const uint32_t seat = old_seat < *count ? old_seat : *count;
    marks[site] = base + seat;
    seats->sites[seat] = site;
    *count += seat == *count;
    return seat;
}

/* A bit for each cell that has enough votes for the site, and has not taken it yet. */
static inline uint32_t mak_winners(const mak_tally *votes, const mak_tally *taken, uint8_t needed) {
    const mak_tally won = (mak_tally)(*votes >= needed) & (*taken - 1);
#if defined(__AVX2__)
    return _mm256_movemask_epi8((__m256i)won);
#elif defined(__SSE2__)
    const __m128i *halves = (const __m128i *)&won;
    return _mm_movemask_epi8(halves[0]) | (uint32_t)_mm_movemask_epi8(halves[1]) << 16;
#else
    uint32_t bits = 0;
    for (int cell = 0; cell < MAK_GROUP; cell += 8) {
        uint64_t bytes;
        memcpy(&bytes, (const uint8_t *)&won + cell, 8);
        bits |= (uint32_t)((bytes & 0x8040201008040201) * 0x0101010101010101 >> 56) << cell;
    }
    return bits;
#endif
}

/* Each request holds its cell's row. Adds the sites that `needed` of its neighbours name, as far as there is room.
   Returns the number of seats, by which the marks have risen above `base`. */
static inline uint32_t mak_elect_rings(mak_seats *seats, uint32_t *marks, uint32_t base, mak_rows rows,
                                       mak_request *requests, int cells, int needed) {
    uint32_t count = 0;
    for (int cell = 0; cell < cells; ++cell) {
        const mak_request *request = requests + cell;
        ((uint8_t *)(seats->taken + mak_seat_of(seats, marks, base, request->site, &count)))[cell] = 1;
        for (int n = 0, degree = request->count; n < degree; ++n)
            ((uint8_t *)(seats->taken + mak_seat_of(seats, marks, base, request->candidates[n], &count)))[cell] = 1;
    }
    const uint32_t voters = count;
    for (uint32_t voter = 0; voter < voters; ++voter) {
        const int site = seats->sites[voter];
        __builtin_prefetch(rows.neighbours + rows.first[site]);
        __builtin_prefetch(rows.neighbours + rows.first[site] + 15);
        __builtin_prefetch(rows.degree + site);
    }
    for (uint32_t voter = 0; voter < voters; ++voter) {
        const int *row = rows.neighbours + rows.first[seats->sites[voter]];
        const int degree = rows.degree[seats->sites[voter]];
        const mak_tally ballot = seats->taken[voter];
        if (count + degree > MAK_MOST_SEATS) continue;
        for (int n = 0; n < degree; ++n) seats->votes[mak_seat_of(seats, marks, base, row[n], &count)] += ballot;
    }
    for (uint32_t seat = 0; seat < count; ++seat) {
        const int site = seats->sites[seat];
        for (uint32_t won = mak_winners(seats->votes + seat, seats->taken + seat, needed); won; won &= won - 1) {
            mak_request *request = requests + __builtin_ctz(won);
            if (request->count < MAK_MOST_CANDIDATES) request->candidates[request->count++] = site;
        }
    }
    memset(seats->taken, 0, voters * sizeof(mak_tally));
    memset(seats->votes, 0, count * sizeof(mak_tally));
    return count;
}

#endif
