/* Vectors of the machine's own width, the functions on them, and the matrix product. For GCC and Clang. */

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

#define PANEL 16               /* columns in one pass of the product. Every channel count divides by it */
#define ACROSS (PANEL / LANES) /* vectors in a panel's row */
#define DOWN (12 / ACROSS)     /* rows in one pass, which keeps twelve sums in registers */

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 16")
#define LEAST(a, b) ((a) < (b) ? (a) : (b))
#define AT(pointer) (*(vec *)(pointer))

typedef ptrdiff_t size;
typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int bits __attribute__((vector_size(4 * LANES)));

INLINE vec splat(float x) { return x - (vec){0}; }

/* Both give `b` if it is NaN. */
#if LANES == 16 && defined(__AVX512F__)
INLINE vec larger(vec a, vec b) { return _mm512_max_ps(a, b); }
INLINE vec smaller(vec a, vec b) { return _mm512_min_ps(a, b); }
#elif LANES == 8 && defined(__AVX__)
INLINE vec larger(vec a, vec b) { return _mm256_max_ps(a, b); }
INLINE vec smaller(vec a, vec b) { return _mm256_min_ps(a, b); }
#else
INLINE vec pick(bits first, vec a, vec b) { return (vec)((first & (bits)a) | (~first & (bits)b)); }
INLINE vec larger(vec a, vec b) { return pick(a > b, a, b); }
INLINE vec smaller(vec a, vec b) { return pick(a < b, a, b); }
#endif

INLINE vec within(vec x, float limit) { return smaller(splat(limit), larger(splat(-limit), x)); }

/* Folding by halves leaves the result in every lane. */
INLINE vec swapped(vec x, int distance) {
    vec result;
    UNROLLED for (int lane = 0; lane < LANES; lane++) result[lane] = x[lane ^ distance];
    return result;
}

INLINE vec largest_lane(vec x) {
    UNROLLED for (int distance = LANES / 2; distance; distance /= 2) x = larger(x, swapped(x, distance));
    return x;
}

INLINE vec sum_of_lanes(vec x) {
    UNROLLED for (int distance = LANES / 2; distance; distance /= 2) x += swapped(x, distance);
    return x;
}

/* For x up to 0. The floor keeps denormals out, which multiply slowly, and lets NaN through. */
INLINE vec exponential(vec x) {
    x = larger(splat(-60), x);
    vec shifted = x * 1.44269504f + 12582912.f, whole = shifted - 12582912.f; /* 1.5·2²³ rounds to a whole number */
    vec r = x - whole * 0.693359375f + whole * 2.12194440e-4f;
    vec sum = 1 + r * (1 + r * (1.f / 2 + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
    return sum * (vec)((((bits)shifted + 127) & 255) << 23);
}

#define SERIES(x, ...) series(x, (const float[]){__VA_ARGS__}, sizeof((float[]){__VA_ARGS__}) / sizeof(float))

INLINE vec series(vec x, const float *terms, const int count) {
    vec sum = splat(terms[count - 1]);
    UNROLLED for (int i = count - 2; i >= 0; i--) sum = sum * x + terms[i];
    return sum;
}

/* The coefficients below are minimax fits. In fp32 each function is within 4e-7, and NaN goes through. */

INLINE vec small_exponential(vec x) { /* from -1 to 1 */
    return SERIES(x, 0.999999802f, 0.999999978f, 0.500006337f, 0.166667368f, 0.0416350385f, 0.00832983183f,
                  0.00143925672f, 0.00020399358f);
}

INLINE vec tangent(vec x) {
    x = within(x, 8.5f);
    return x * SERIES(x * x, 0.999999988f, 0.134132446f, 0.00353402413f, 2.12510011e-5f, 1.42691713e-8f) /
           SERIES(x * x, 1, 0.467465673f, 0.0260227409f, 0.000334886041f, 8.14509952e-7f);
}

INLINE vec normal_erf(vec x) { /* erf(x/√2) */
    x = within(x, 5.4f);
    return x * SERIES(x * x, 0.797884551f, 0.066058826f, 0.00925793314f, 3.21390898e-4f, 1.26474511e-5f, 4.7182023e-8f) /
           SERIES(x * x, 1, 0.249458924f, 0.0281801212f, 0.00183865727f, 7.11730616e-5f, 1.21982467e-6f);
}

INLINE vec silu(vec x) { return 0.5f * x + 0.5f * x * tangent(0.5f * x); }

INLINE vec gelu(vec x) { return 0.5f * x + 0.5f * x * normal_erf(x); }

/* The left factor, with any strides. */
typedef struct {
    const float *data;
    size row, column;
} Left;

/* The right factor, in panels. Weights are packed so that a panel is contiguous. */
typedef struct {
    const float *data;
    size row, panel;
} Right;

INLINE Right packed(const float *data, size depth) { return (Right){data, PANEL, depth * PANEL}; }

INLINE void pass(const int rows, float *c, size stride, Left a, const float *b, size step, size depth, int add) {
    vec sums[DOWN][ACROSS];
    UNROLLED for (int i = 0; i < rows; i++) UNROLLED for (int j = 0; j < ACROSS; j++) sums[i][j] = splat(0);
    for (const float *end = b + depth * step; b != end; b += step, a.data += a.column)
        UNROLLED for (int i = 0; i < rows; i++)
            UNROLLED for (int j = 0; j < ACROSS; j++) sums[i][j] += a.data[i * a.row] * AT(b + j * LANES);
    UNROLLED for (int i = 0; i < rows; i++) UNROLLED for (int j = 0; j < ACROSS; j++) {
        float *place = c + i * stride + j * LANES;
        if (add) sums[i][j] += AT(place);
        AT(place) = sums[i][j];
    }
}

/* c [rows,columns] = a·b, or with `add`, c += a·b. */
static __attribute__((noinline)) void multiply(
    float *c, size stride, Left a, Right b, size rows, size depth, size columns, int add) {
    for (size column = 0; column < columns; column += PANEL, b.data += b.panel) {
        size i = 0;
#define PASSES(count)                       \
    for (; i + (count) <= rows; i += (count)) \
    pass(count, c + i * stride + column, stride, (Left){a.data + i * a.row, a.row, a.column}, b.data, b.row, depth, add)
        PASSES(DOWN);
        PASSES(2);
        PASSES(1);
    }
}
