/* The last layer of release 0.1.0's `nano`, which injects the PAN's detail into each channel of the latent.
 *
 * For each cell, one product gives an offset and an extra gain for every channel, and then one panel with an extra
 * detail for each pixel of the cell. They are combined at once, so none of them is ever stored as an image.
 */

typedef struct {
    const float *x;
    Weights weights;  /* Their depth is the channels of `x`. */
    const float *pan; /* for each pixel of a cell: the PAN, and its detail */
    const float *gains;
    size positions;
} Injection;

#define LARGEST_GAIN 2.f /* unips_model/legacy/unet.py has the same constant. */

static void inject_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Injection *args = arguments;
    size channels = call->channels;
    size latent = channels / args->positions;
    size columns = 2 * channels + PANEL;
    float *products = kernel_scratch(call);
    apply_weights(products, args->x + first * args->weights.depth, args->weights, count, columns, NO_ADDEND);

    for (size cell = 0; cell < count; cell++) {
        const float *offsets = products + cell * columns;
        const float *extra_gains = offsets + channels;
        const float *extra_details = extra_gains + channels;
        const float *gains = args->gains + (first + cell) * channels;
        for (size position = 0; position < args->positions; position++) {
            float detail = args->pan[2 * ((first + cell) * args->positions + position) + 1];
            float corrected = detail + extra_details[position];
            for (size c = position * latent; c < (position + 1) * latent; c += VECTOR_SIZE) {
                vec extra = LARGEST_GAIN * detail * vector_tanh(load(extra_gains + c));
                store(y + cell * channels + c, load(offsets + c) + extra + load(gains + c) * corrected);
            }
        }
    }
}

void inject(const Call *call, const float *x, const Weights *weights, const float *pan, const float *gains,
            size positions) {
    in_blocks(call, inject_block, &(Injection){x, *weights, pan, gains, positions});
}
