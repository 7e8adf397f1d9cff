/* Direct convolution. */

static void convolve_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Convolution *args = arguments;
    size length = args->side * args->side * args->depth;
    const float *windows = args->x + first * args->depth;
    if (args->side > 1) {
        gather_windows(kernel_scratch(call), call, *args, first, count);
        windows = kernel_scratch(call);
    }
    multiply(y, call->channels, row_major(windows, length), packed(args->weights, length), count, length,
             call->channels, REPLACE);
}

void convolve(const Call *call, const float *x, size depth, const float *weights, size side, size stride) {
    in_blocks(call, convolve_block, &(Convolution){x, depth, weights, side, stride});
}
