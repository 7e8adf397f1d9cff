/* Rounding to integers of 8 or 16 bits, as jobs/output/encoding.py defines it. */

typedef struct {
    float lowest;
    float highest;
    float nodata; /* NaN if there is none */
    float under;  /* what a valid value becomes if it would round to `nodata` and is not above it */
    float over;   /* the same, if it is above */
    float when_missing;
} Rounding;

INLINE int rounded(float value, Rounding to) {
    const float rounder = 12582912.f; /* adding 1.5·2²³ rounds to an integer, with ties to even */
    float whole = lesser(to.highest, greater(to.lowest, value)) + rounder - rounder;
    float beside = value <= to.nodata ? to.under : to.over;
    whole = whole == to.nodata ? beside : whole;
    return (int)(value == value ? whole : to.when_missing);
}

/* One band, whose rows lie `row_step` apart. Each integer of `out` has this many `bytes`. */
void round_band(void *out, size bytes, const float *band, size height, size width, size row_step,
                const Rounding *rounding) {
    const Rounding to = *rounding;
    for (size row = 0; row < height; row++) {
        const float *values = band + row * row_step;
        if (bytes == 1) {
#pragma omp simd
            for (size x = 0; x < width; x++) {
                ((unsigned char *)out)[row * width + x] = rounded(values[x], to);
            }
        } else {
#pragma omp simd
            for (size x = 0; x < width; x++) {
                ((unsigned short *)out)[row * width + x] = rounded(values[x], to);
            }
        }
    }
}
