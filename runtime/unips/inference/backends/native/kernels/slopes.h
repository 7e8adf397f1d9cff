/* The backward pass of the interaction block and of linear attention. `gradient` is that of the op's result. */

typedef struct {
    const float *gradient;
    const float *a;
    const float *w;
    const float *weights; /* from the result to the three terms that depend on `a`: u, the exponential, the geometric */
} InteractionSlope;

static void interaction_slope_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const InteractionSlope *of = arguments;
    size depth = call->channels;
    float *to_terms = kernel_scratch(call);
    multiply(to_terms, 3 * depth, row_major(of->gradient + first * depth, depth), packed(of->weights, depth), count,
             depth, 3 * depth, REPLACE);
    for (size pixel = 0; pixel < count; pixel++) {
        for (size c = 0; c < depth; c += LANES) {
            size place = pixel * depth + c;
            const float *own = to_terms + 3 * pixel * depth + c;
            vec u = tangent(load(of->a + first * depth + place));
            vec w = load(of->w + first * depth + place);
            vec geometric = 1 / (1 - BETA * u * w);
            vec to_product =
                load(own + depth) * small_exponential(u * w) + load(own + 2 * depth) * BETA * geometric * geometric;
            store(y + place, (load(own) + to_product * w) * (1 - u * u));
        }
    }
}

void interaction_slope(const Call *call, const float *gradient, const float *a, const float *w, const float *weights) {
    in_blocks(call, interaction_slope_block, &(InteractionSlope){gradient, a, w, weights});
}

/* In place: the gradient of one softmax's `shares` becomes that of its scores. */
INLINE void softmax_gradient(float *gradient, const float *shares, size count) {
    vec total = splat(0);
    for (size i = 0; i < count; i += LANES) {
        total += load(gradient + i) * load(shares + i);
    }
    total = sum_of_lanes(total);
    for (size i = 0; i < count; i += LANES) {
        store(gradient + i, load(shares + i) * (load(gradient + i) - total));
    }
}

/* Linear attention, back through the queries. `queries` and `context` are [depth,SLOTS], and `back` is the queries'
 * transpose. For each run of pixels, `to_context` gets its part of the context's gradient, as [depth,SLOTS]. */
void query_gradients(const Call *call, const float *gradient, const float *x, const float *queries,
                     const float *context, const float *back, float *to_context, size run) {
    size depth = call->channels;
    size pixels = call->height * call->width;
#pragma omp parallel for schedule(dynamic) num_threads(call->threads)
    for (size start = 0; start < pixels; start += run) {
        float *shares = kernel_scratch(call);
        float *to_scores = shares + BLOCK * SLOTS;
        float *sums = to_context + start / run * depth * SLOTS;
        size end = least(start + run, pixels);
        for (size first = start; first < end; first += BLOCK) {
            size count = least(BLOCK, end - first);
            const float *block = gradient + first * depth;
            multiply(shares, SLOTS, row_major(x + first * depth, depth), packed(queries, depth), count, depth, SLOTS,
                     REPLACE);
            multiply(to_scores, SLOTS, row_major(block, depth), packed(context, depth), count, depth, SLOTS, REPLACE);
            for (size head = 0; head < count * HEADS; head++) {
                softmax(shares + head * HEAD, HEAD);
                softmax_gradient(to_scores + head * HEAD, shares + head * HEAD, HEAD);
            }
            Left transposed = {block, 1, depth};
            Mode mode = first == start ? REPLACE : ACCUMULATE;
            multiply(sums, SLOTS, transposed, (Right){shares, SLOTS, PANEL}, depth, count, SLOTS, mode);
            multiply(call->out + first * depth, depth, row_major(to_scores, SLOTS), packed(back, SLOTS), count, SLOTS,
                     depth, REPLACE);
        }
    }
}

/* Each of these has two halves: for the keys' scores, and for the gradient of the pixels' shares in the means. */
typedef struct {
    const float *x;
    const float *forth;  /* [depth,2·SLOTS]: the keys, then the means' gradient */
    const float *levels; /* [2·SLOTS]: the log of each softmax's total, then each mean's product with its gradient */
    const float *back;   /* the transpose of `forth` */
} KeySlopes;

static void key_gradients_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const KeySlopes *of = arguments;
    size depth = call->channels;
    float *both = kernel_scratch(call);
    multiply(both, 2 * SLOTS, row_major(of->x + first * depth, depth), packed(of->forth, depth), count, depth,
             2 * SLOTS, REPLACE);
    for (size pixel = 0; pixel < count; pixel++) {
        for (size slot = 0; slot < SLOTS; slot += LANES) {
            float *own = both + 2 * SLOTS * pixel + slot;
            vec share = exponential(load(own) - load(of->levels + slot));
            store(own, share * (load(own + SLOTS) - load(of->levels + SLOTS + slot)));
            store(own + SLOTS, share);
        }
    }
    multiply(y, depth, row_major(both, 2 * SLOTS), packed(of->back, 2 * SLOTS), count, 2 * SLOTS, depth, REPLACE);
}

/* Linear attention, back through the keys and the means. */
void key_gradients(const Call *call, const float *x, const float *forth, const float *levels, const float *back) {
    in_blocks(call, key_gradients_block, &(KeySlopes){x, forth, levels, back});
}
