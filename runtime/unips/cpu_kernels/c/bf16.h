/* Products of bf16 values, summed in fp32. A pair of neighbours along the depth takes the place of one float.
 *
 * Without AVX-512 BF16 the same is worked out slowly, so that the tests can run on any CPU.
 */

#if VECTOR_SIZE == 16 && defined(__AVX512BF16__)
#define HAS_BF16 1
#else
#define HAS_BF16 0
#endif

typedef unsigned Pair __attribute__((may_alias)); /* The first value is in the low half. */
typedef unsigned pairs __attribute__((vector_size(4 * VECTOR_SIZE)));

int has_bf16(void) {
    return HAS_BF16;
}

/* Adds the dot product of the pair at `a` with each pair in `b`. */
INLINE vec add_pair_products(vec sums, const float *a, vec b) {
    pairs left = (pairs){0} + *(const Pair *)a, right = (pairs)b;
#if HAS_BF16
    return _mm512_dpbf16_ps(sums, (__m512bh)right, (__m512bh)left);
#else
    return sums + (vec)(left & 0xffff0000) * (vec)(right & 0xffff0000) + (vec)(left << 16) * (vec)(right << 16);
#endif
}

/* Rounds an even `count` of floats to the nearest bf16, with ties to even. It may write zeros up to a whole vector. */
INLINE void round_to_pairs(float *target, const float *x, size count) {
#if HAS_BF16
    size i = 0;
    for (; i + 32 <= count; i += 32) {
        store(target + i / 2, (vec)_mm512_cvtne2ps_pbh(load(x + i + 16), load(x + i)));
    }
    if (i < count) {
        unsigned present = (1u << (count - i)) - 1;
        vec low = _mm512_maskz_loadu_ps(present, x + i), high = _mm512_maskz_loadu_ps(present >> 16, x + i + 16);
        store(target + i / 2, (vec)_mm512_cvtne2ps_pbh(high, low));
    }
#else
    for (size i = 0; i < count; i++) {
        unsigned word = ((const Pair *)x)[i];
        unsigned short half = isnan(x[i]) ? 0x7fc0 : (word + 0x7fff + (word >> 16 & 1)) >> 16;
        memcpy((char *)target + 2 * i, &half, 2);
    }
#endif
}
