/* Functions of a vector. The coefficients are minimax fits: in fp32 each is within 4e-7, and NaN goes through. */

/* terms[0] + terms[1]·x + terms[2]·x² + ... */
INLINE vec polynomial(vec x, const float *terms, const int count) {
    vec sum = splat(terms[count - 1]);
#pragma GCC unroll 16
    for (int i = count - 2; i >= 0; i--) {
        sum = sum * x + terms[i];
    }
    return sum;
}

/* For x up to 0, as 2 to a whole power times the exponential of what is left. */
INLINE vec exponential(vec x) {
    static const float taylor[] = {1, 1, 1.f / 2, 1.f / 6, 1.f / 24, 1.f / 120, 1.f / 720};
    const float rounder = 12582912.f; /* 1.5·2²³: a sum with it is a whole number, held in its lowest bits */
    const float log2_e = 1.44269504f;
    const float ln2_high = 0.693359375f;
    const float ln2_low = -2.12194440e-4f;

    x = larger(splat(-60), x); /* keeps denormals out, which multiply slowly */
    vec shifted = x * log2_e + rounder;
    vec whole = shifted - rounder;
    vec rest = x - whole * ln2_high - whole * ln2_low;
    vec power = (vec)((((bits)shifted + 127) & 255) << 23);
    return polynomial(rest, taylor, 7) * power;
}

/* For x from -1 to 1. */
INLINE vec small_exponential(vec x) {
    static const float terms[] = {0.999999802f,  0.999999978f,   0.500006337f,   0.166667368f,
                                  0.0416350385f, 0.00832983183f, 0.00143925672f, 0.00020399358f};
    return polynomial(x, terms, 8);
}

INLINE vec tangent(vec x) {
    static const float above[] = {0.999999988f, 0.134132446f, 0.00353402413f, 2.12510011e-5f, 1.42691713e-8f};
    static const float below[] = {1, 0.467465673f, 0.0260227409f, 0.000334886041f, 8.14509952e-7f};
    x = within(x, 8.5f);
    return x * polynomial(x * x, above, 5) / polynomial(x * x, below, 5);
}

/* erf(x/√2) */
INLINE vec normal_erf(vec x) {
    static const float above[] = {0.797884551f,   0.066058826f,   0.00925793314f,
                                  3.21390898e-4f, 1.26474511e-5f, 4.7182023e-8f};
    static const float below[] = {1, 0.249458924f, 0.0281801212f, 0.00183865727f, 7.11730616e-5f, 1.21982467e-6f};
    x = within(x, 5.4f);
    return x * polynomial(x * x, above, 6) / polynomial(x * x, below, 6);
}

INLINE vec silu(vec x) {
    vec half = 0.5f * x;
    return half + half * tangent(half);
}

INLINE vec gelu(vec x) {
    vec half = 0.5f * x;
    return half + half * normal_erf(x);
}

INLINE vec silu_slope(vec x) {
    vec half = 0.5f * x;
    vec rise = tangent(half);
    return 0.5f * (1 + rise + half * (1 - rise * rise));
}

INLINE vec gelu_slope(vec x) {
    const float peak = 0.398942280f; /* of the normal density */
    return 0.5f + 0.5f * normal_erf(x) + x * peak * exponential(-0.5f * x * x);
}

/* In place, over `count` scores. */
INLINE void softmax(float *scores, size count) {
    vec peak = load(scores);
    for (size i = LANES; i < count; i += LANES) {
        peak = larger(peak, load(scores + i));
    }
    peak = largest_lane(peak);

    vec total = splat(0);
    for (size i = 0; i < count; i += LANES) {
        vec weight = exponential(load(scores + i) - peak);
        store(scores + i, weight);
        total += weight;
    }
    vec share = 1 / sum_of_lanes(total);
    for (size i = 0; i < count; i += LANES) {
        store(scores + i, load(scores + i) * share);
    }
}
