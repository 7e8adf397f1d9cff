/* A lean UNet's last layer, which injects the PAN's detail into each channel of the latent.
 *
 * For each cell, one product gives an offset and an extra gain for every channel, and then one panel with an extra
 * detail for each place in the cell. They are combined at once, so none of them is ever an image.
 */

typedef struct {
    const float *x;
    size depth; /* the channels of `x` */
    const float *weights;
    const float *pan; /* for each place in a cell: the PAN, and its detail */
    const float *gains;
    size places;
} Injection;

#define LARGEST_GAIN 2.f /* as unips_model.unet has it */

static void inject_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Injection *of = arguments;
    size channels = call->channels;
    size latent = channels / of->places;
    size columns = 2 * channels + PANEL;
    float *products = kernel_scratch(call);
    multiply(products, columns, row_major(of->x + first * of->depth, of->depth), packed(of->weights, of->depth), count,
             of->depth, columns, REPLACE);

    for (size cell = 0; cell < count; cell++) {
        const float *offsets = products + cell * columns;
        const float *extra_gains = offsets + channels;
        const float *extra_details = extra_gains + channels;
        const float *gains = of->gains + (first + cell) * channels;
        for (size place = 0; place < of->places; place++) {
            float detail = of->pan[2 * ((first + cell) * of->places + place) + 1];
            float corrected = detail + extra_details[place];
            for (size c = place * latent; c < (place + 1) * latent; c += LANES) {
                vec extra = LARGEST_GAIN * detail * tangent(load(extra_gains + c));
                store(y + cell * channels + c, load(offsets + c) + extra + load(gains + c) * corrected);
            }
        }
    }
}

void inject(const Call *call, const float *x, size depth, const float *weights, const float *pan, const float *gains,
            size places) {
    in_blocks(call, inject_block, &(Injection){x, depth, weights, pan, gains, places});
}
