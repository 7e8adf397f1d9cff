/* Vectors of the machine's own width. */

#include <math.h>
#include <stddef.h>
#include <string.h>
#ifdef __AVX__
#include <immintrin.h>
#endif

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
#endif

#define INLINE static inline __attribute__((always_inline))

typedef ptrdiff_t size;
typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int bits __attribute__((vector_size(4 * LANES)));

INLINE size least(size a, size b) {
    return a < b ? a : b;
}

INLINE size most(size a, size b) {
    return a > b ? a : b;
}

INLINE size divide_up(size count, size group) {
    return (count + group - 1) / group;
}

INLINE vec load(const float *place) {
    return *(const vec *)place;
}

INLINE void store(float *place, vec value) {
    *(vec *)place = value;
}

INLINE vec splat(float x) {
    return x - (vec){0};
}

INLINE vec pick(bits first, vec a, vec b) {
    return (vec)((first & (bits)a) | (~first & (bits)b));
}

/* This and `smaller` give `b` if it is NaN. */
INLINE vec larger(vec a, vec b) {
#if LANES == 16 && defined(__AVX512F__)
    return _mm512_max_ps(a, b);
#elif LANES == 8 && defined(__AVX__)
    return _mm256_max_ps(a, b);
#else
    return pick(a > b, a, b);
#endif
}

INLINE vec smaller(vec a, vec b) {
#if LANES == 16 && defined(__AVX512F__)
    return _mm512_min_ps(a, b);
#elif LANES == 8 && defined(__AVX__)
    return _mm256_min_ps(a, b);
#else
    return pick(a < b, a, b);
#endif
}

INLINE vec within(vec x, float limit) {
    return smaller(splat(limit), larger(splat(-limit), x));
}

/* Each lane changes places with the one `distance` away. Folding by halves so leaves a result in every lane. */
INLINE vec swapped(vec x, int distance) {
    vec result;
#pragma GCC unroll 16
    for (int lane = 0; lane < LANES; lane++) {
        result[lane] = x[lane ^ distance];
    }
    return result;
}

INLINE vec largest_lane(vec x) {
#pragma GCC unroll 16
    for (int distance = LANES / 2; distance; distance /= 2) {
        x = larger(x, swapped(x, distance));
    }
    return x;
}

INLINE vec sum_of_lanes(vec x) {
#pragma GCC unroll 16
    for (int distance = LANES / 2; distance; distance /= 2) {
        x += swapped(x, distance);
    }
    return x;
}
