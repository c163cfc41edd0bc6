#define MAK_SINGLE
#define FINDS_CENTROIDS 1
#define ENTRY(name) name##_centred
#include "measured_walk.h"
