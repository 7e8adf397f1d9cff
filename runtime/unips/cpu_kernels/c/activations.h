/* Activations on vectors. The coefficients are minimax fits, each within 4e-7 in fp32. NaN in gives NaN out. */

/* terms[0] + terms[1]·x + terms[2]·x² + ... */
INLINE vec polynomial(vec x, const float *terms, const int count) {
    vec sum = splat(terms[count - 1]);
#pragma GCC unroll 16
    for (int i = count - 2; i >= 0; i--) {
        sum = sum * x + terms[i];
    }
    return sum;
}

/* exp(x) for x up to 0, as an integer power of 2 times 2 to the power of the remainder. */
INLINE vec exponential(vec x) {
    static const float terms[] = {1, 0.693146978f, 0.240222421f, 0.0555073374f, 0.00967151281f, 0.00132647272f};
    const float rounder = 12582912.f; /* adding 1.5·2²³ rounds to an integer, which lands in the lowest bits */
    const float log2_e = 1.44269504f;

    x = maximum(splat(-60), x); /* keeps denormals out, which multiply slowly */
    vec shifted = x * log2_e + rounder;
    vec whole = shifted - rounder;
    vec of_rest = polynomial(x * log2_e - whole, terms, 6);
#if VECTOR_SIZE == 16 && defined(__AVX512F__)
    return _mm512_scalef_ps(of_rest, whole);
#else
    return of_rest * (vec)((((bits)shifted + 127) & 255) << 23);
#endif
}

/* exp(x) for x from -1 to 1. */
INLINE vec small_exponential(vec x) {
    static const float terms[] = {0.999999802f,  0.999999978f,   0.500006337f,   0.166667368f,
                                  0.0416350385f, 0.00832983183f, 0.00143925672f, 0.00020399358f};
    return polynomial(x, terms, 8);
}

INLINE vec vector_tanh(vec x) {
    static const float numerator[] = {0.999999988f, 0.134132446f, 0.00353402413f, 2.12510011e-5f, 1.42691713e-8f};
    static const float denominator[] = {1, 0.467465673f, 0.0260227409f, 0.000334886041f, 8.14509952e-7f};
    x = clamp(x, 8.5f);
    return x * polynomial(x * x, numerator, 5) / polynomial(x * x, denominator, 5);
}

/* erf(x/√2) */
INLINE vec normal_erf(vec x) {
    static const float numerator[] = {0.797884551f,   0.066058826f,   0.00925793314f,
                                      3.21390898e-4f, 1.26474511e-5f, 4.7182023e-8f};
    static const float denominator[] = {1, 0.249458924f, 0.0281801212f, 0.00183865727f, 7.11730616e-5f, 1.21982467e-6f};
    x = clamp(x, 5.4f);
    return x * polynomial(x * x, numerator, 6) / polynomial(x * x, denominator, 6);
}

INLINE vec silu(vec x) {
    vec half = 0.5f * x;
    return half + half * vector_tanh(half);
}

/* SiLU of x · gains + offsets, which have one value for each channel. `y` may be `x`. */
INLINE void scaled_silu(float *y, const float *x, const float *gains, const float *offsets, size pixels,
                        size channels) {
    for (size i = 0; i < pixels * channels; i += channels) {
        for (size c = 0; c < channels; c += VECTOR_SIZE) {
            store(y + i + c, silu(load(x + i + c) * load(gains + c) + load(offsets + c)));
        }
    }
}

INLINE vec gelu(vec x) {
    vec half = 0.5f * x;
    return half + half * normal_erf(x);
}

INLINE vec silu_derivative(vec x) {
    vec half = 0.5f * x;
    vec t = vector_tanh(half);
    return 0.5f * (1 + t + half * (1 - t * t));
}

INLINE vec gelu_derivative(vec x) {
    const float peak = 0.398942280f; /* of the normal density */
    return 0.5f + 0.5f * normal_erf(x) + x * peak * exponential(-0.5f * x * x);
}

INLINE vec unit_clamp(vec x) {
    return clamp(x, 1);
}

INLINE vec unit_clamp_derivative(vec x) {
    return pick(unit_clamp(x) == x, splat(1), splat(0));
}

/* The softmax of `count` scores, in place. */
INLINE void softmax(float *scores, size count) {
    vec peak = load(scores);
    for (size i = VECTOR_SIZE; i < count; i += VECTOR_SIZE) {
        peak = maximum(peak, load(scores + i));
    }
    peak = reduce_max(peak);

    vec total = splat(0);
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        vec weight = exponential(load(scores + i) - peak);
        store(scores + i, weight);
        total += weight;
    }
    vec reciprocal = 1 / reduce_sum(total);
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        store(scores + i, load(scores + i) * reciprocal);
    }
}
