/* Direct convolution, as a matrix product with each pixel's window (im2col). */

typedef struct {
    const float *x;
    size depth; /* the channels of `x` */
    const float *weights;
    size side;
    size stride;
} Convolution;

/* Copies one row of a window, which starts at (`row`, `left`) of the input, with zeros outside the image. */
INLINE void gather_row(float *target, const Convolution *args, size height, size width, size row, size left) {
    size length = args->side * args->depth;
    size from = max_size(-left, 0);
    size to = row < 0 || row >= height ? 0 : min_size(args->side, width - left);
    size source = (row * width + left) * args->depth;
    if (to - from == args->side && length % VECTOR_SIZE == 0) { /* too short to be worth calling memcpy */
        for (size i = 0; i < length; i += VECTOR_SIZE) {
            store(target + i, load(args->x + source + i));
        }
        return;
    }
    memset(target, 0, length * sizeof(float));
    if (to > from) {
        memcpy(target + from * args->depth, args->x + source + from * args->depth,
               (to - from) * args->depth * sizeof(float));
    }
}

static void gather_windows(float *windows, const Call *call, const Convolution *args, size first, size count) {
    for (size pixel = first; pixel < first + count; pixel++) {
        size top = pixel / call->width * args->stride - args->side / 2;
        size left = pixel % call->width * args->stride - args->side / 2;
        for (size row = top; row < top + args->side; row++) {
            gather_row(windows, args, call->height * args->stride, call->width * args->stride, row, left);
            windows += args->side * args->depth;
        }
    }
}

static void convolve_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Convolution *args = arguments;
    size length = args->side * args->side * args->depth;
    const float *windows = args->x + first * args->depth;
    if (args->side > 1) {
        gather_windows(kernel_scratch(call), call, args, first, count);
        windows = kernel_scratch(call);
    }
    multiply(y, call->channels, row_major(windows, length), packed(args->weights, length), count, length,
             call->channels, REPLACE);
}

void convolve(const Call *call, const float *x, size depth, const float *weights, size side, size stride) {
    in_blocks(call, convolve_block, &(Convolution){x, depth, weights, side, stride});
}
