/* The product of a block of pixels with packed weights, which are in fp32 or in bf16. */

#define BLOCK 48          /* So many pixels are multiplied, and go through the chain, together. */
#define ROUNDED_DEPTH 160 /* So many of a pixel's values are rounded to bf16 at a time. */

typedef struct {
    const float *data;
    size depth;
    size is_bf16;
} Weights;

static __attribute__((noinline)) void multiply_bf16(float *out, const float *x, Weights weights, size pixels,
                                                    size columns, Addend addend) {
    __attribute__((aligned(64))) float rounded[BLOCK][ROUNDED_DEPTH / 2];
    for (size done = 0; done < weights.depth; done += ROUNDED_DEPTH) {
        size part = min_size(ROUNDED_DEPTH, weights.depth - done);
        for (size pixel = 0; pixel < pixels; pixel++) {
            round_to_pairs(rounded[pixel], x + pixel * weights.depth + done, part);
        }
        Right right = packed(weights.data + done / 2 * PANEL, weights.depth / 2);
        strips(true, out, columns, row_major(rounded[0], ROUNDED_DEPTH / 2), right, pixels, part / 2, columns, addend);
        addend = (Addend){out, columns};
    }
}

/* out [pixels,columns] = x [pixels,depth] · weights + addend, for at most BLOCK pixels. */
INLINE void apply_weights(float *out, const float *x, Weights weights, size pixels, size columns, Addend addend) {
    if (weights.is_bf16) {
        multiply_bf16(out, x, weights, pixels, columns, addend);
    } else {
        multiply_add(out, columns, row_major(x, weights.depth), packed(weights.data, weights.depth), pixels,
                     weights.depth, columns, addend);
    }
}
