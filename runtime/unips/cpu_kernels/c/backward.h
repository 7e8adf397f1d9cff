/* The backward pass of the interaction block and of attention. `gradient` is that of the op's result. */

typedef struct {
    const float *gradient;
    const float *a;
    const float *w;
    Weights weights; /* transposed, for the terms that depend on `a`: u, the exponential and the geometric */
} InteractionBackward;

static void interaction_backward_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const InteractionBackward *args = arguments;
    size depth = call->channels;
    float *terms_gradient = kernel_scratch(call);
    apply_weights(terms_gradient, args->gradient + first * depth, args->weights, count, 3 * depth, NO_ADDEND);
    for (size pixel = 0; pixel < count; pixel++) {
        for (size c = 0; c < depth; c += VECTOR_SIZE) {
            size place = pixel * depth + c;
            const float *own = terms_gradient + 3 * pixel * depth + c;
            vec u = vector_tanh(load(args->a + first * depth + place));
            vec w = load(args->w + first * depth + place);
            vec geometric = 1 / (1 - BETA * u * w);
            vec product_gradient =
                load(own + depth) * small_exponential(u * w) + load(own + 2 * depth) * BETA * geometric * geometric;
            store(y + place, (load(own) + product_gradient * w) * (1 - u * u));
        }
    }
}

void interaction_backward(const Call *call, const float *gradient, const float *a, const float *w,
                          const Weights *weights) {
    in_blocks(call, interaction_backward_block, &(InteractionBackward){gradient, a, w, *weights});
}

typedef struct {
    const float *gradient;
    const float *u;
    const float *w;
} TermsBackward;

static void terms_backward_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const TermsBackward *args = arguments;
    size start = first * call->channels;
    interaction_series_backward(y, args->gradient + 3 * start, args->u + start, args->w + start, count, call->channels);
}

/* The backward pass of the paper's interaction terms. */
void terms_backward(const Call *call, const float *gradient, const float *u, const float *w) {
    in_blocks(call, terms_backward_block, &(TermsBackward){gradient, u, w});
}

/* A softmax's backward pass, in place: the gradient of its `probabilities` becomes that of its scores. */
INLINE void softmax_gradient(float *gradient, const float *probabilities, size count) {
    vec total = splat(0);
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        total += load(gradient + i) * load(probabilities + i);
    }
    total = reduce_sum(total);
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        store(gradient + i, load(probabilities + i) * (load(gradient + i) - total));
    }
}

typedef struct {
    const float *gradient;
    const float *x;
    const float *queries; /* [depth,SLOTS] */
    const float *context; /* [depth,SLOTS] */
    const float *transposed_queries;
    float *context_gradient; /* [depth,SLOTS] for each chunk of pixels, which is that chunk's part of the sum */
    size chunk;
} QueryGradients;

static void query_gradients_chunk(const Call *call, const void *arguments, size start, size pixels) {
    const QueryGradients *args = arguments;
    size depth = call->channels;
    float *probabilities = kernel_scratch(call);
    float *scores_gradient = probabilities + BLOCK * SLOTS;
    float *sums = args->context_gradient + start / args->chunk * depth * SLOTS;
    for (size first = start; first < start + pixels; first += BLOCK) {
        size count = min_size(BLOCK, start + pixels - first);
        const float *block = args->gradient + first * depth;
        multiply(probabilities, SLOTS, row_major(args->x + first * depth, depth), packed(args->queries, depth), count,
                 depth, SLOTS, REPLACE);
        multiply(scores_gradient, SLOTS, row_major(block, depth), packed(args->context, depth), count, depth, SLOTS,
                 REPLACE);
        for (size head = 0; head < count * HEADS; head++) {
            softmax(probabilities + head * HEAD, HEAD);
            softmax_gradient(scores_gradient + head * HEAD, probabilities + head * HEAD, HEAD);
        }
        Left transposed = {block, 1, depth};
        Mode mode = first == start ? REPLACE : ACCUMULATE;
        multiply(sums, SLOTS, transposed, (Right){probabilities, SLOTS, PANEL}, depth, count, SLOTS, mode);
        multiply(call->out + first * depth, depth, row_major(scores_gradient, SLOTS),
                 packed(args->transposed_queries, SLOTS), count, SLOTS, depth, REPLACE);
    }
}

/* Linear attention's backward pass through the queries. */
void query_gradients(const Call *call, const float *gradient, const float *x, const float *queries,
                     const float *context, const float *transposed_queries, float *context_gradient, size chunk) {
    QueryGradients arguments = {gradient, x, queries, context, transposed_queries, context_gradient, chunk};
    parallel_for(call, query_gradients_chunk, &arguments, call->height * call->width, chunk);
}

/* Two products are taken as one: the keys' scores, and the gradient of each pixel's weight in the means. */
typedef struct {
    const float *x;
    const float *weights; /* [depth,2·SLOTS]: the keys, then the means' gradient */
    const float *offsets; /* [2·SLOTS]: the log of each softmax's total, then each mean's product with its gradient */
    const float *transposed_weights; /* the transpose of `weights` */
} KeyGradients;

static void key_gradients_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const KeyGradients *args = arguments;
    size depth = call->channels;
    float *both = kernel_scratch(call);
    multiply(both, 2 * SLOTS, row_major(args->x + first * depth, depth), packed(args->weights, depth), count, depth,
             2 * SLOTS, REPLACE);
    for (size pixel = 0; pixel < count; pixel++) {
        for (size slot = 0; slot < SLOTS; slot += VECTOR_SIZE) {
            float *own = both + 2 * SLOTS * pixel + slot;
            vec probability = exponential(load(own) - load(args->offsets + slot));
            store(own, probability * (load(own + SLOTS) - load(args->offsets + SLOTS + slot)));
            store(own + SLOTS, probability);
        }
    }
    multiply(y, depth, row_major(both, 2 * SLOTS), packed(args->transposed_weights, 2 * SLOTS), count, 2 * SLOTS, depth,
             REPLACE);
}

/* Linear attention's backward pass through the keys and the means. */
void key_gradients(const Call *call, const float *x, const float *weights, const float *offsets,
                   const float *transposed_weights) {
    in_blocks(call, key_gradients_block, &(KeyGradients){x, weights, offsets, transposed_weights});
}

typedef struct {
    const float *gradient;
    const float *queries;
    const float *keys;            /* [padded,SLOTS] */
    const float *transposed_keys; /* for each head, [HEAD,padded], packed */
    const float *transposed_values;
    size pixels;
} AttentionGradients;

static void head_gradients(const Call *call, const void *arguments, size head, size unused) {
    const AttentionGradients *args = arguments;
    size padded = call->width;
    size step = padded | PANEL;
    float *probabilities = kernel_scratch(call);
    float *scores_gradient = probabilities + BLOCK * step;
    float *of_queries = call->out + head * HEAD;
    float *of_keys = of_queries + padded * SLOTS;
    float *of_values = of_keys + padded * SLOTS;
    Right keys = packed(args->transposed_keys + head * HEAD * padded, HEAD);
    Right values = packed(args->transposed_values + head * HEAD * padded, HEAD);
    for (size first = 0; first < args->pixels; first += BLOCK) {
        size count = min_size(BLOCK, args->pixels - first);
        const float *queries = args->queries + first * SLOTS + head * HEAD;
        const float *gradient = args->gradient + first * SLOTS + head * HEAD;
        multiply(probabilities, step, row_major(queries, SLOTS), keys, count, HEAD, padded, REPLACE);
        multiply(scores_gradient, step, row_major(gradient, SLOTS), values, count, HEAD, padded, REPLACE);
        for (size pixel = 0; pixel < count; pixel++) {
            for (size i = args->pixels; i < padded; i++) {
                probabilities[pixel * step + i] = -INFINITY;
            }
            softmax(probabilities + pixel * step, padded);
            softmax_gradient(scores_gradient + pixel * step, probabilities + pixel * step, padded);
        }
        Mode mode = first ? ACCUMULATE : REPLACE;
        multiply(of_queries + first * SLOTS, SLOTS, row_major(scores_gradient, step),
                 (Right){args->keys + head * HEAD, SLOTS, PANEL}, count, padded, HEAD, REPLACE);
        multiply(of_keys, SLOTS, (Left){scores_gradient, 1, step}, (Right){queries, SLOTS, PANEL}, args->pixels, count,
                 HEAD, mode);
        multiply(of_values, SLOTS, (Left){probabilities, 1, step}, (Right){gradient, SLOTS, PANEL}, args->pixels, count,
                 HEAD, mode);
    }
}

/* Full attention's backward pass, a head to a thread. `out` is [3,padded,SLOTS]: for the queries, keys and values. */
void attention_gradients(const Call *call, const float *gradient, const float *queries, const float *keys,
                         const float *transposed_keys, const float *transposed_values, size pixels) {
    AttentionGradients arguments = {gradient, queries, keys, transposed_keys, transposed_values, pixels};
    parallel_for(call, head_gradients, &arguments, HEADS, 1);
}
