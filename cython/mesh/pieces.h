/* The pieces into which the voxels' walls cut a solid, and their moments. pieces.c has the method. */
#ifndef MAK_PIECES_H
#define MAK_PIECES_H
#include "solid.h"
#include "window.h"

enum { MAK_WIDEST_SOLID = 24 }; /* in voxels. Rounding errors grow as the fifth power of the width. */
enum { MAK_MOST_PIECES = 1000 }; /* the voxels in the box around a solid. Beyond this, the slicer is faster. */

typedef struct {
    mak_moments moments; /* about the voxel's centre */
    int32_t voxel[4];    /* its x, y and z, which are not wrapped into the mesh */
    int32_t padding[4];  /* to whole cache lines */
} mak_piece;

typedef struct mak_cutter mak_cutter;

/* For solids whose lengths are to be multiplied by `scale` to give voxels, and their moments by `density`.
   NULL if there is no memory. */
mak_cutter *mak_new_cutter(const double *scale, double density);
void mak_free_cutter(mak_cutter *cutter);

/* The number of pieces, or 0 if the solid is given up. `site` is in voxels, whose walls lie at whole numbers.
   The pieces last until the next call. */
int mak_cut(mak_cutter *cutter, const mak_solid *solid, const double *site, const mak_piece **pieces);

#endif
