/* Direct convolution. */

static void convolve_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Convolution *args = arguments;
    const float *windows = args->x + first * args->depth;
    if (args->side > 1) {
        gather_windows(kernel_scratch(call), call, *args, first, count);
        windows = kernel_scratch(call);
    }
    apply_weights(y, windows, args->weights, count, call->channels, NO_ADDEND);
}

void convolve(const Call *call, const float *x, size depth, const Weights *weights, size side, size stride) {
    in_blocks(call, convolve_block, &(Convolution){x, depth, *weights, side, stride});
}
