/* Linear and full attention. */

#define HEADS 4
#define HEAD 32              /* One head has so many channels. */
#define SLOTS (HEADS * HEAD) /* All the heads together have so many channels. */

/* The maximum of `peak` and of `count` pixels' scores, for one vector of slots. Two accumulators hide the latency. */
INLINE vec running_maximum(const float *scores, size count, vec peak) {
    vec other = peak;
    for (size pixel = 0; pixel < (count + 1) / 2; pixel++) {
        peak = maximum(peak, load(scores + pixel * SLOTS));
        other = maximum(other, load(scores + (count - 1 - pixel) * SLOTS));
    }
    return maximum(peak, other);
}

/* One block of an online softmax: turns each score into exp(score − the slot's running maximum), in place.
 * Whenever a maximum rises, the `sums` so far, [1+depth,SLOTS], are rescaled to match. */
INLINE void online_softmax(float *scores, size count, float *peaks, float *sums, size depth) {
    for (size slot = 0; slot < SLOTS; slot += VECTOR_SIZE) {
        vec before = load(peaks + slot);
        vec peak = running_maximum(scores + slot, count, before);
        if (reduce_max(peak - before)[0] > 0) {
            vec decay = exponential(before - peak);
            for (size row = 0; row <= depth; row++) {
                store(sums + row * SLOTS + slot, load(sums + row * SLOTS + slot) * decay);
            }
        }
        vec total = splat(0);
        for (size pixel = 0; pixel < count; pixel++) {
            vec weight = exponential(load(scores + pixel * SLOTS + slot) - peak);
            store(scores + pixel * SLOTS + slot, weight);
            total += weight;
        }
        store(peaks + slot, peak);
        store(sums + slot, load(sums + slot) + total);
    }
}

typedef struct {
    const float *x;
    Weights keys; /* Their depth is the channels of `x`. */
    size chunk;
    size normalise; /* whether the pixels first pass a channel norm */
} GatherArguments;

static void gather_chunk(const Call *call, const void *arguments, size start, size pixels) {
    const GatherArguments *args = arguments;
    size depth = args->keys.depth;
    float *peaks = call->out + start / args->chunk * (2 + depth) * SLOTS;
    float *sums = peaks + SLOTS;
    float *scores = kernel_scratch(call);
    memset(sums, 0, (1 + depth) * SLOTS * sizeof(float));
    for (size slot = 0; slot < SLOTS; slot++) {
        peaks[slot] = -INFINITY;
    }
    for (size first = start; first < start + pixels; first += BLOCK) {
        size count = min_size(BLOCK, start + pixels - first);
        const float *block = args->x + first * depth;
        if (args->normalise) {
            channel_norm(scores + BLOCK * SLOTS, block, count, depth);
            block = scores + BLOCK * SLOTS;
        }
        apply_weights(scores, block, args->keys, count, SLOTS, NO_ADDEND);
        for (size i = 0; i < min_size(BLOCK, start + pixels - first - count) * depth; i += PANEL) {
            __builtin_prefetch(args->x + (first + count) * depth + i, 0, 2);
        }
        online_softmax(scores, count, peaks, sums, depth);
        Left transposed = {block, 1, depth};
        multiply(sums + SLOTS, SLOTS, transposed, (Right){scores, SLOTS, PANEL}, depth, count, SLOTS, ACCUMULATE);
    }
}

/* Linear attention's first pass, an online softmax over the pixels. For each chunk of pixels, `out` gets
 * [2+depth,SLOTS]: the largest score, the sum of the weights, and the weighted sum of each channel. */
void gather_pixels(const Call *call, const float *x, const Weights *keys, size pixels, size chunk, size normalise) {
    parallel_for(call, gather_chunk, &(GatherArguments){x, *keys, chunk, normalise}, pixels, chunk);
}

/* The softmax within each head of one pixel's scores, in place. The heads are interleaved, so that each keeps to its
 * own elements of every vector, and all are reduced at once. */
INLINE void interleaved_softmax(float *scores) {
    enum {
        VECTORS = SLOTS / VECTOR_SIZE
    };
    vec weights[VECTORS], peak = load(scores), total = splat(0);
#pragma GCC unroll 32
    for (int i = 1; i < VECTORS; i++) {
        peak = maximum(peak, load(scores + i * VECTOR_SIZE));
    }
#pragma GCC unroll 2
    for (int distance = VECTOR_SIZE / 2; distance >= HEADS; distance /= 2) {
        peak = maximum(peak, swapped(peak, distance));
    }
#pragma GCC unroll 8
    for (int i = 0; i < VECTORS; i++) {
        weights[i] = exponential(load(scores + i * VECTOR_SIZE) - peak);
        total += weights[i];
    }
#pragma GCC unroll 2
    for (int distance = VECTOR_SIZE / 2; distance >= HEADS; distance /= 2) {
        total += swapped(total, distance);
    }
    vec reciprocal = 1 / total;
#pragma GCC unroll 8
    for (int i = 0; i < VECTORS; i++) {
        store(scores + i * VECTOR_SIZE, weights[i] * reciprocal);
    }
}

typedef struct {
    const float *x;
    Weights queries;
    Weights context;
    size normalise;
} ContextArguments;

static void spread_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const ContextArguments *args = arguments;
    size depth = call->channels;
    float *scores = kernel_scratch(call);
    const float *block = args->x + first * depth;
    if (args->normalise) {
        channel_norm(y, block, count, depth);
        block = y;
    }
    apply_weights(scores, block, args->queries, count, SLOTS, NO_ADDEND);
    for (size pixel = 0; pixel < count; pixel++) {
        prefetch_pixels(call, args->x, depth, first + count + pixel, 1);
        prefetch_pixels(call, call->out, depth, first + count + pixel, 1);
        interleaved_softmax(scores + pixel * SLOTS);
    }
    apply_weights(y, scores, args->context, count, depth, NO_ADDEND);
}

/* Linear attention's second pass: the softmax of each pixel's queries within each head, times the context.
 * The slots of both matrices are interleaved. */
void spread_context(const Call *call, const float *x, const Weights *queries, const Weights *context, size normalise) {
    in_blocks(call, spread_block, &(ContextArguments){x, *queries, *context, normalise});
}

typedef struct {
    const float *queries;
    const float *keys;   /* for each head, [HEAD,padded], packed */
    const float *values; /* for each head, [padded,HEAD], packed */
    size padded;         /* the pixels, rounded up to whole panels */
} Attention;

static void attend_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Attention *args = arguments;
    size pixels = call->height * call->width;
    size step = args->padded | PANEL;
    float *scores = kernel_scratch(call);
    for (size head = 0; head < HEADS; head++) {
        Left queries = row_major(args->queries + first * SLOTS + head * HEAD, SLOTS);
        Right keys = packed(args->keys + head * HEAD * args->padded, HEAD);
        Right values = packed(args->values + head * HEAD * args->padded, args->padded);
        multiply(scores, step, queries, keys, count, HEAD, args->padded, REPLACE);
        for (size pixel = 0; pixel < count; pixel++) {
            for (size i = pixels; i < args->padded; i++) {
                scores[pixel * step + i] = -INFINITY;
            }
            softmax(scores + pixel * step, args->padded);
        }
        multiply(y + head * HEAD, SLOTS, row_major(scores, step), values, count, args->padded, HEAD, REPLACE);
    }
}

/* Full attention. */
void attend(const Call *call, const float *queries, const float *keys, const float *values, size padded) {
    in_blocks(call, attend_block, &(Attention){queries, keys, values, padded});
}
