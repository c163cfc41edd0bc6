#define MAK_SINGLE
#define FINDS_CENTROIDS 0
#define ENTRY(name) name##_single
#include "measured_walk.h"
