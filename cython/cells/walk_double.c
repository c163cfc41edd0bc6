#define FINDS_CENTROIDS 1
#define ENTRY(name) name##_double
#include "measured_walk.h"
