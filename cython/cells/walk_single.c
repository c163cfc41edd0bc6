#define MAK_SINGLE
#define ENTRY(name) name##_single
#include "walk.h"
