/* A cell of ordinary size, as a list of its vertices and edges. Three edges meet at every vertex. */
#ifndef MAK_SOLID_H
#define MAK_SOLID_H
#include <stdint.h>

#include "batch.h"

enum { MAK_SOLID_VERTICES = 124, MAK_SOLID_EDGES = 192, MAK_SOLID_FACES = 128 }; /* edges have some spare room */

typedef struct {
    uint8_t start, end;
    uint8_t faces[2]; /* on its left and on its right, as seen from outside */
} mak_edge;

typedef struct {
    int vertex_count, edge_count, face_count;
    double vertices[MAK_SOLID_VERTICES][4]; /* x, y and z from the site, and 0 */
    mak_edge edges[MAK_SOLID_EDGES];
    uint8_t apexes[MAK_SOLID_FACES]; /* a vertex of each face that has any */
} mak_solid;

/* Takes up to `mak_solids_at_once` requests, of four to MAK_MOST_FACETS candidates, and needs room for as many solids.
   One that the walk gives up has no vertices. */
void mak_find_solids(const double *sites, const double *box, const mak_request *requests, int count,
                     mak_solid *solids);
extern const int mak_solids_at_once;

#endif
