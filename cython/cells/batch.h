/* Cells that are built together, one per SIMD lane. walk.h has the method. */
#ifndef MAK_BATCH_H
#define MAK_BATCH_H

enum { MAK_MOST_LANES = 16, MAK_MOST_CANDIDATES = 128, MAK_MOST_FACETS = 48 };

typedef struct {
    int site, count;
    int candidates[MAK_MOST_CANDIDATES];
} mak_request;

typedef struct {
    int degree;    /* 0 if the walk has given the cell up */
    int last_used; /* the last place among the candidates that has a facet */
    double volume, centroid[3]; /* no centroid from mak_walk_single */
    int neighbours[MAK_MOST_FACETS];
    float couplings[MAK_MOST_FACETS];
} mak_answer;

/* Each takes up to its `mak_lanes` requests, of four candidates or more. The second is the first with centroids. */
void mak_walk_single(const double *sites, const double *box, const mak_request *requests, int count,
                     mak_answer *answers);
void mak_walk_centred(const double *sites, const double *box, const mak_request *requests, int count,
                      mak_answer *answers);
void mak_walk_double(const double *sites, const double *box, const mak_request *requests, int count,
                     mak_answer *answers);
extern const int mak_lanes_single, mak_lanes_double;

#endif
