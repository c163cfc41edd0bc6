"""What the processor can run."""

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    #define MAK_HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") \
                          && __builtin_cpu_supports("bmi2"))
    #else
    #define MAK_HAS_AVX2 0
    #endif
    """
    bint MAK_HAS_AVX2


def has_avx2():
    return MAK_HAS_AVX2
