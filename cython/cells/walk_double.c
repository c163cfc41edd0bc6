#define ENTRY(name) name##_double
#include "walk.h"
