/* Which of a wheel's builds of the kernels this CPU can run. */

#ifdef __x86_64__
#include <cpuid.h>

INLINE bool has_all(unsigned flags, unsigned wanted) {
    return (flags & wanted) == wanted;
}

/* The levels are those of the x86-64 psABI: v3 has AVX2, and v4 has AVX-512, to which one build adds bf16.
 * Python asks the baseline build. */
const char *best_build(void) {
    const unsigned v2 = bit_SSE3 | bit_SSSE3 | bit_SSE4_1 | bit_SSE4_2 | bit_POPCNT | bit_CMPXCHG16B;
    const unsigned v3 = v2 | bit_AVX | bit_FMA | bit_F16C | bit_MOVBE | bit_OSXSAVE;
    const unsigned v4 = bit_AVX512F | bit_AVX512BW | bit_AVX512CD | bit_AVX512DQ | bit_AVX512VL;
    const unsigned avx512_bf16 = 1 << 5; /* This is bit_AVX512BF16, which older compilers lack. */
    const unsigned ymm_state = 0x06, zmm_state = 0xe6;

    unsigned basic = 0, structured = 0, further = 0, extended = 0, saved_state, unused[3];
    __get_cpuid(1, unused, unused + 1, &basic, unused + 2);
    __get_cpuid_count(7, 0, unused, &structured, unused + 1, unused + 2);
    __get_cpuid_count(7, 1, &further, unused, unused + 1, unused + 2);
    __get_cpuid(0x80000001, unused, unused + 1, &extended, unused + 2);
    if (!has_all(basic, v3) || !has_all(structured, bit_AVX2 | bit_BMI | bit_BMI2) || !has_all(extended, bit_LZCNT)) {
        return "baseline";
    }
    /* The operating system must also save the wide registers when it switches threads. */
    __asm__ volatile("xgetbv" : "=a"(saved_state), "=d"(unused[0]) : "c"(0));
    if (has_all(structured, v4) && has_all(saved_state, zmm_state)) {
        return has_all(further, avx512_bf16) ? "avx512_bf16" : "avx512";
    }
    return has_all(saved_state, ymm_state) ? "avx2" : "baseline";
}

#else

const char *best_build(void) {
    return "baseline";
}

#endif
