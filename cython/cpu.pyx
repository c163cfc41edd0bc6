"""What the processor can run."""

cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GNUC__)
    #define MAK_HAS_AVX2 (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") \
                          && __builtin_cpu_supports("bmi2"))
    #define MAK_HAS_AVX512 (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") \
                            && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
    #else
    #define MAK_HAS_AVX512 0
    #define MAK_HAS_AVX2 0
    #endif
    """
    bint MAK_HAS_AVX2, MAK_HAS_AVX512


def instruction_sets():
    """The builds that it runs, fastest first."""
    runs = {"avx512": MAK_HAS_AVX2 and MAK_HAS_AVX512, "avx2": MAK_HAS_AVX2, "portable": True}
    return [name for name in runs if runs[name]]
