/* SIMD vectors of the CPU's own width. VECTOR_SIZE is the number of floats in one. */

#include <math.h>
#include <stddef.h>
#include <string.h>
#ifdef __AVX__
#include <immintrin.h>
#endif

#ifndef VECTOR_SIZE
#if defined(__AVX512F__)
#define VECTOR_SIZE 16
#elif defined(__AVX__)
#define VECTOR_SIZE 8
#else
#define VECTOR_SIZE 4
#endif
#endif

#define INLINE static inline __attribute__((always_inline))

typedef ptrdiff_t size;
typedef float vec __attribute__((vector_size(4 * VECTOR_SIZE), aligned(4), may_alias));
typedef int bits __attribute__((vector_size(4 * VECTOR_SIZE)));

INLINE size min_size(size a, size b) {
    return a < b ? a : b;
}

INLINE size max_size(size a, size b) {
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

/* A vector with `x` in every element. */
INLINE vec splat(float x) {
    return x - (vec){0};
}

/* `a` where the mask is set, and `b` elsewhere. */
INLINE vec pick(bits mask, vec a, vec b) {
    return (vec)((mask & (bits)a) | (~mask & (bits)b));
}

/* `maximum` and `minimum` return `b` if it is NaN. */
INLINE vec maximum(vec a, vec b) {
#if VECTOR_SIZE == 16 && defined(__AVX512F__)
    return _mm512_max_ps(a, b);
#elif VECTOR_SIZE == 8 && defined(__AVX__)
    return _mm256_max_ps(a, b);
#else
    return pick(a > b, a, b);
#endif
}

INLINE vec minimum(vec a, vec b) {
#if VECTOR_SIZE == 16 && defined(__AVX512F__)
    return _mm512_min_ps(a, b);
#elif VECTOR_SIZE == 8 && defined(__AVX__)
    return _mm256_min_ps(a, b);
#else
    return pick(a < b, a, b);
#endif
}

INLINE vec square_root(vec x) {
#if VECTOR_SIZE == 16 && defined(__AVX512F__)
    return _mm512_sqrt_ps(x);
#elif VECTOR_SIZE == 8 && defined(__AVX__)
    return _mm256_sqrt_ps(x);
#else
    for (int i = 0; i < VECTOR_SIZE; i++) {
        x[i] = sqrtf(x[i]);
    }
    return x;
#endif
}

/* Limits `x` to ±limit. */
INLINE vec clamp(vec x, float limit) {
    return minimum(splat(limit), maximum(splat(-limit), x));
}

/* Swaps each element with the one `distance` away. The reductions below so leave their result in every element. */
INLINE vec swapped(vec x, int distance) {
    vec result;
#pragma GCC unroll 16
    for (int i = 0; i < VECTOR_SIZE; i++) {
        result[i] = x[i ^ distance];
    }
    return result;
}

INLINE vec reduce_max(vec x) {
#pragma GCC unroll 16
    for (int distance = VECTOR_SIZE / 2; distance; distance /= 2) {
        x = maximum(x, swapped(x, distance));
    }
    return x;
}

INLINE vec reduce_sum(vec x) {
#pragma GCC unroll 16
    for (int distance = VECTOR_SIZE / 2; distance; distance /= 2) {
        x += swapped(x, distance);
    }
    return x;
}
