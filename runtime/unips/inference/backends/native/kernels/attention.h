/* Linear and full attention. */

#define HEADS 4
#define HEAD 32              /* a head's width */
#define SLOTS (HEADS * HEAD) /* all the heads side by side */

/* The largest of one vector of slots, over `count` pixels and `peak`. Two chains hide the comparison's latency. */
INLINE vec peak_of(const float *scores, size count, vec peak) {
    vec other = peak;
    for (size pixel = 0; pixel < (count + 1) / 2; pixel++) {
        peak = larger(peak, load(scores + pixel * SLOTS));
        other = larger(other, load(scores + (count - 1 - pixel) * SLOTS));
    }
    return larger(peak, other);
}

/* Turns a block's scores into weights below each slot's running peak. `sums` [1+depth,SLOTS] shrink as a peak rises. */
INLINE void weigh_block(float *scores, size count, float *peaks, float *sums, size depth) {
    for (size slot = 0; slot < SLOTS; slot += LANES) {
        vec before = load(peaks + slot);
        vec peak = peak_of(scores + slot, count, before);
        if (largest_lane(peak - before)[0] > 0) {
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

/* Linear attention's softmax over the pixels, taken as it goes. For each run of pixels, `out` gets [2+depth,SLOTS]:
 * the largest score, the sum of the exponentials below it, and their products with the pixels. */
void gather_pixels(const Call *call, const float *x, size depth, const float *keys, size pixels, size run) {
#pragma omp parallel for schedule(dynamic) num_threads(call->threads)
    for (size start = 0; start < pixels; start += run) {
        float *peaks = call->out + start / run * (2 + depth) * SLOTS;
        float *sums = peaks + SLOTS;
        float *scores = kernel_scratch(call);
        memset(sums, 0, (1 + depth) * SLOTS * sizeof(float));
        for (size slot = 0; slot < SLOTS; slot++) {
            peaks[slot] = -INFINITY;
        }
        size end = least(start + run, pixels);
        for (size first = start; first < end; first += BLOCK) {
            size count = least(BLOCK, end - first);
            const float *block = x + first * depth;
            multiply(scores, SLOTS, row_major(block, depth), packed(keys, depth), count, depth, SLOTS, REPLACE);
            weigh_block(scores, count, peaks, sums, depth);
            Left transposed = {block, 1, depth};
            multiply(sums + SLOTS, SLOTS, transposed, (Right){scores, SLOTS, PANEL}, depth, count, SLOTS, ACCUMULATE);
        }
    }
}

typedef struct {
    const float *x;
    const float *queries;
    const float *context;
} Spreading;

static void spread_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Spreading *of = arguments;
    size depth = call->channels;
    float *scores = kernel_scratch(call);
    multiply(scores, SLOTS, row_major(of->x + first * depth, depth), packed(of->queries, depth), count, depth, SLOTS,
             REPLACE);
    for (size head = 0; head < count * HEADS; head++) {
        softmax(scores + head * HEAD, HEAD);
    }
    multiply(y, depth, row_major(scores, SLOTS), packed(of->context, SLOTS), count, SLOTS, depth, REPLACE);
}

/* Linear attention's second half: each pixel's softmax over each head, times the context. */
void spread_context(const Call *call, const float *x, const float *queries, const float *context) {
    in_blocks(call, spread_block, &(Spreading){x, queries, context});
}

typedef struct {
    const float *queries;
    const float *keys;   /* for each head, [HEAD,padded], packed */
    const float *values; /* for each head, [padded,HEAD], packed */
    size padded;         /* the pixels, rounded up to whole panels */
} Attention;

static void attend_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const Attention *of = arguments;
    size pixels = call->height * call->width;
    size step = of->padded | PANEL;
    float *scores = kernel_scratch(call);
    for (size head = 0; head < HEADS; head++) {
        Left queries = row_major(of->queries + first * SLOTS + head * HEAD, SLOTS);
        Right keys = packed(of->keys + head * HEAD * of->padded, HEAD);
        Right values = packed(of->values + head * HEAD * of->padded, of->padded);
        multiply(scores, step, queries, keys, count, HEAD, of->padded, REPLACE);
        for (size pixel = 0; pixel < count; pixel++) {
            for (size i = pixels; i < of->padded; i++) {
                scores[pixel * step + i] = -INFINITY;
            }
            softmax(scores + pixel * step, of->padded);
        }
        multiply(y + head * HEAD, SLOTS, row_major(scores, step), values, count, of->padded, HEAD, REPLACE);
    }
}

/* Full attention. */
void attend(const Call *call, const float *queries, const float *keys, const float *values, size padded) {
    in_blocks(call, attend_block, &(Attention){queries, keys, values, padded});
}
