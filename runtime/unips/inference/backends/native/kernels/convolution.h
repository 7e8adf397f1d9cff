/* Any convolution, as a product with each pixel's window. */

typedef struct {
    const float *x;
    size depth; /* the channels of `x` */
    const float *weights;
    size side;
    size stride;
} Convolution;

/* One row of a window, whose first pixel is at `row` and `left` of the input. Outside the image are zeros. */
INLINE void gather_row(float *target, const Convolution *of, size height, size width, size row, size left) {
    size length = of->side * of->depth;
    size from = most(-left, 0);
    size to = row < 0 || row >= height ? 0 : least(of->side, width - left);
    size source = (row * width + left) * of->depth;
    if (to - from == of->side && length % LANES == 0) { /* too short to repay a call */
        for (size i = 0; i < length; i += LANES) {
            store(target + i, load(of->x + source + i));
        }
        return;
    }
    memset(target, 0, length * sizeof(float));
    if (to > from) {
        memcpy(target + from * of->depth, of->x + source + from * of->depth, (to - from) * of->depth * sizeof(float));
    }
}

static void gather_windows(float *windows, const Call *call, const Convolution *of, size first, size count) {
    for (size pixel = first; pixel < first + count; pixel++) {
        size top = pixel / call->width * of->stride - of->side / 2;
        size left = pixel % call->width * of->stride - of->side / 2;
        for (size row = top; row < top + of->side; row++) {
            gather_row(windows, of, call->height * of->stride, call->width * of->stride, row, left);
            windows += of->side * of->depth;
        }
    }
}

static void convolve_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Convolution *of = arguments;
    size length = of->side * of->side * of->depth;
    const float *windows = of->x + first * of->depth;
    if (of->side > 1) {
        gather_windows(kernel_scratch(call), call, of, first, count);
        windows = kernel_scratch(call);
    }
    multiply(y, call->channels, row_major(windows, length), packed(of->weights, length), count, length, call->channels,
             REPLACE);
}

void convolve(const Call *call, const float *x, size depth, const float *weights, size side, size stride) {
    in_blocks(call, convolve_block, &(Convolution){x, depth, weights, side, stride});
}
