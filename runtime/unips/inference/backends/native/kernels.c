/* The UNet's ops on one channels-last fp32 image. Each works in blocks that stay in the cache, and ends by applying
 * a chain of pixelwise ops to the block. No result depends on the number of threads.
 *
 * `scratch` holds `room` floats for each thread, of which the chain has the first 4·BLOCK·channels if it multiplies
 * by a matrix, and the kernel all from `spare` on. ops.py works those out, beside each call.
 */

#include <math.h>
#include <omp.h>

#include "vectors.h"

#define BLOCK 48 /* pixels in a block */
#define HEADS 4
#define HEAD 32
#define SLOTS (HEADS * HEAD)
#define BETA 0.99f
#define PARALLEL _Pragma("omp parallel for schedule(dynamic) num_threads(job->threads)")

enum { END, ADD_IMAGE, MUL_IMAGE, ADD_CHANNELS, MUL_CHANNELS, SILU, GELU, TANH, PROJECT, ADD_PROJECTED, INTERACT };

typedef struct {
    size kind;
    const float *operand, *weights;
    size depth; /* of `weights` */
} Link;

typedef struct {
    float *out;
    size height, width, channels; /* of `out` */
    const Link *chain;
    size threads;
    float *scratch;
    size room, spare;
} Job;

INLINE float *own_scratch(const Job *job) { return job->scratch + omp_get_thread_num() * job->room + job->spare; }

/* The interaction block's four terms, which exist only for one block at a time. `w` has had its tanh. */
static void interact(float *terms, float *a, const float *w, size count, size width) {
    for (size i = 0; i < count * width; i += LANES) AT(a + i) = tangent(AT(a + i));
    for (size p = 0; p < count; p++) for (size c = 0; c < width; c += LANES) {
        vec u = AT(a + p * width + c), v = AT(w + p * width + c);
        float *own = terms + 4 * p * width + c;
        AT(own) = u, AT(own + width) = v;
        AT(own + 2 * width) = small_exponential(u * v), AT(own + 3 * width) = 1 / (1 - BETA * u * v);
    }
}

/* The chain, on up to BLOCK pixels. */
static void finish(const Job *job, size first, size pixels) {
    size channels = job->channels, count = pixels * channels;
    float *y = job->out + first * channels, *left = own_scratch(job) - job->spare;
    for (const Link *link = job->chain; link->kind != END; link++) {
        const float *operand = link->operand;
#define EACH(update)                                \
    for (size i = 0; i < count; i += LANES) update; \
    break
#define EACH_PIXEL(update)                                                                        \
    for (size i = 0; i < count; i += channels) for (size c = 0; c < channels; c += LANES) update; \
    break
#define TIMES_WEIGHTS(x, add)                                                                                      \
    multiply(y, channels, (Left){x, link->depth, 1}, packed(link->weights, link->depth), pixels, link->depth, channels, add); \
    break
        switch (link->kind) {
        case ADD_IMAGE: EACH(AT(y + i) += AT(operand + first * channels + i));
        case MUL_IMAGE: EACH(AT(y + i) *= AT(operand + first * channels + i));
        case ADD_CHANNELS: EACH_PIXEL(AT(y + i + c) += AT(operand + c));
        case MUL_CHANNELS: EACH_PIXEL(AT(y + i + c) *= AT(operand + c));
        case SILU: EACH(AT(y + i) = silu(AT(y + i)));
        case GELU: EACH(AT(y + i) = gelu(AT(y + i)));
        case TANH: EACH(AT(y + i) = tangent(AT(y + i)));
        case PROJECT: memcpy(left, y, count * sizeof(float)); TIMES_WEIGHTS(left, 0);
        case ADD_PROJECTED: TIMES_WEIGHTS(operand + first * link->depth, 1);
        case INTERACT: interact(left, y, operand + first * channels, pixels, channels); TIMES_WEIGHTS(left, 0);
        }
    }
}

/* Runs the statements on each block of `count` pixels from `first`, whose results are at `y`. */
#define IN_BLOCKS(...)                                                                        \
    size pixels = job->height * job->width;                                                   \
    PARALLEL for (size start = 0; start < pixels; start += 8 * BLOCK)                         \
        for (size first = start; first < LEAST(start + 8 * BLOCK, pixels); first += BLOCK) { \
        size count = LEAST(BLOCK, pixels - first);                                            \
        float *y = job->out + first * job->channels;                                          \
        __VA_ARGS__;                                                                          \
        finish(job, first, count);                                                            \
    }

/* The chain alone, on `x`, or on zeros if that is null. */
void copy(const Job *job, const float *x) {
    size bytes = job->channels * sizeof(float);
    IN_BLOCKS(x ? memcpy(y, x + first * job->channels, count * bytes) : memset(y, 0, count * bytes))
}

static void gather_windows(float *windows, const Job *job, const float *x, size depth, size side, size stride,
                           size first, size count) {
    size height = job->height * stride, width = job->width * stride, run = side * depth;
    for (size pixel = first; pixel < first + count; pixel++) {
        size top = pixel / job->width * stride - side / 2, left = pixel % job->width * stride - side / 2;
        for (size row = top; row < top + side; row++, windows += run) {
            size from = left < 0 ? -left : 0, to = row < 0 || row >= height ? 0 : LEAST(side, width - left);
            if (to - from == side && run % LANES == 0) { /* too short to repay a call */
                for (size i = 0; i < run; i += LANES) AT(windows + i) = AT(x + (row * width + left) * depth + i);
                continue;
            }
            memset(windows, 0, run * sizeof(float));
            if (to > from)
                memcpy(windows + from * depth, x + (row * width + left + from) * depth, (to - from) * depth * sizeof(float));
        }
    }
}

/* Any convolution, as a product with each pixel's window. */
void convolve(const Job *job, const float *x, size depth, const float *weights, size side, size stride) {
    size length = side * side * depth;
    IN_BLOCKS(
        if (side > 1) gather_windows(own_scratch(job), job, x, depth, side, stride, first, count);
        Left windows = {side > 1 ? own_scratch(job) : x + first * depth, length, 1};
        multiply(y, job->channels, windows, packed(weights, length), count, length, job->channels, 0))
}

/* out = matrix · in, for a matrix that is known when compiling, so that its zeros and ones cost nothing. */
INLINE void transform(const int rows, const int columns, const float *matrix, const vec *in, int stride, vec *out) {
    UNROLLED for (int i = 0; i < rows; i++) {
        vec sum = splat(-0.f);
        UNROLLED for (int j = 0; j < columns; j++) if (matrix[i * columns + j]) sum += matrix[i * columns + j] * in[j * stride];
        out[i] = sum;
    }
}

/* Winograd's convolution of `count` tiles of m×m pixels, each from n×n: see winograd.py. */
INLINE void winograd(const int m, const int n, const float *spread, const float *collect, const Job *job,
                     const float *x, size depth, const float *weights, size first, size count) {
    size height = job->height, width = job->width, channels = job->channels, across = (width + m - 1) / m;
    /* An odd number of cache lines apart, or a tile's points would all fall in one set of the cache. */
    size in_step = count * depth | PANEL, out_step = count * channels | PANEL;
    float *points = own_scratch(job), *products = points + n * n * in_step, *edge = products + n * n * out_step;
    vec line[n], half[n * n], whole[n];

    for (size tile = 0; tile < count; tile++) {
        size top = (first + tile) / across * m - (n - m) / 2, left = (first + tile) % across * m - (n - m) / 2;
        const float *source = edge;
        size row_step = n * depth;
        if (top >= 0 && left >= 0 && top + n <= height && left + n <= width) {
            source = x + (top * width + left) * depth, row_step = width * depth;
        } else {
            size from = left < 0 ? -left : 0, to = LEAST(n, width - left);
            memset(edge, 0, n * n * depth * sizeof(float));
            for (size i = top < 0 ? -top : 0; i < LEAST(n, height - top); i++)
                memcpy(edge + (i * n + from) * depth, x + ((top + i) * width + left + from) * depth,
                       (to - from) * depth * sizeof(float));
        }
        for (size c = 0; c < depth; c += LANES) {
            for (int i = 0; i < n; i++) {
                UNROLLED for (int j = 0; j < n; j++) line[j] = AT(source + i * row_step + j * depth + c);
                transform(n, n, spread, line, 1, half + i * n);
            }
            for (int j = 0; j < n; j++) {
                transform(n, n, spread, half + j, n, whole);
                UNROLLED for (int i = 0; i < n; i++) AT(points + (i * n + j) * in_step + tile * depth + c) = whole[i];
            }
        }
    }
    for (size point = 0; point < n * n; point++)
        multiply(products + point * out_step, channels, (Left){points + point * in_step, depth, 1},
                 packed(weights + point * depth * channels, depth), count, depth, channels, 0);

    for (size tile = 0, run = first % across * m; tile < count; tile++) {
        size top = (first + tile) / across * m, left = (first + tile) % across * m;
        size rows = LEAST(m, height - top), columns = LEAST(m, width - left);
        for (size c = 0; c < channels; c += LANES) {
            for (int j = 0; j < n; j++) {
                UNROLLED for (int i = 0; i < n; i++) line[i] = AT(products + (i * n + j) * out_step + tile * channels + c);
                transform(m, n, collect, line, 1, half + j * m);
            }
            for (int i = 0; i < rows; i++) {
                transform(m, n, collect, half + i, m, whole);
                UNROLLED for (int j = 0; j < m; j++)
                    if (j < columns) AT(job->out + ((top + i) * width + left + j) * channels + c) = whole[j];
            }
        }
        if (tile == count - 1 || left + m >= width) {
            for (int i = 0; i < rows; i++)
                for (size j = run; j < left + columns; j += BLOCK)
                    finish(job, (top + i) * width + j, LEAST(BLOCK, left + columns - j));
            run = 0;
        }
    }
}

#define WINOGRAD(side)                                                                                      \
    static const float spread_##side[] = {SPREAD_##side}, collect_##side[] = {COLLECT_##side};              \
    void winograd_##side(const Job *job, const float *x, size depth, const float *weights, size group) {    \
        enum { m = TILE_##side };                                                                           \
        size tiles = (job->height + m - 1) / m * ((job->width + m - 1) / m);                                \
        PARALLEL for (size first = 0; first < tiles; first += group)                                        \
            winograd(m, m + side - 1, spread_##side, collect_##side, job, x, depth, weights, first,         \
                     LEAST(group, tiles - first));                                                          \
    }
WINOGRAD(3)
WINOGRAD(7)

/* A row of `out` for each run of pixels: the sums of each channel, and then of its squares. */
void moments(const Job *job, const float *x, size pixels, size run) {
    size channels = job->channels / 2;
    PARALLEL for (size first = 0; first < pixels; first += run) {
        float *sums = job->out + first / run * 2 * channels;
        for (size c = 0; c < channels; c += PANEL) {
            vec sum[ACROSS] = {0}, squares[ACROSS] = {0};
            for (size p = first; p < LEAST(first + run, pixels); p++) UNROLLED for (int j = 0; j < ACROSS; j++) {
                vec value = AT(x + p * channels + c + j * LANES);
                sum[j] += value, squares[j] += value * value;
            }
            UNROLLED for (int j = 0; j < ACROSS; j++)
                AT(sums + c + j * LANES) = sum[j], AT(sums + channels + c + j * LANES) = squares[j];
        }
    }
}

INLINE void softmax(float *scores, size count) {
    vec peak = AT(scores), total = splat(0);
    for (size i = LANES; i < count; i += LANES) peak = larger(peak, AT(scores + i));
    peak = largest_lane(peak);
    for (size i = 0; i < count; i += LANES) total += AT(scores + i) = exponential(AT(scores + i) - peak);
    total = 1 / sum_of_lanes(total);
    for (size i = 0; i < count; i += LANES) AT(scores + i) *= total;
}

/* Linear attention's softmax over the pixels, taken as it goes. For each run of pixels, `out` gets [2+depth,SLOTS]:
 * the largest score, the sum of the exponentials below it, and their products with the pixels. */
void gather_pixels(const Job *job, const float *x, size depth, const float *keys, size pixels, size run) {
    PARALLEL for (size start = 0; start < pixels; start += run) {
        float *peaks = job->out + start / run * (2 + depth) * SLOTS, *totals = peaks + SLOTS, *scores = own_scratch(job);
        memset(totals, 0, (1 + depth) * SLOTS * sizeof(float));
        for (size s = 0; s < SLOTS; s++) peaks[s] = -INFINITY;
        for (size first = start, end = LEAST(start + run, pixels); first < end; first += BLOCK) {
            size count = LEAST(BLOCK, end - first);
            multiply(scores, SLOTS, (Left){x + first * depth, depth, 1}, packed(keys, depth), count, depth, SLOTS, 0);
            for (size s = 0; s < SLOTS; s += LANES) {
                vec peak = AT(peaks + s), other = peak, total = splat(0);
                for (size p = 0; p < (count + 1) / 2; p++)
                    peak = larger(peak, AT(scores + p * SLOTS + s)), other = larger(other, AT(scores + (count - 1 - p) * SLOTS + s));
                peak = larger(peak, other);
                if (largest_lane(peak - AT(peaks + s))[0] > 0) {
                    vec decay = exponential(AT(peaks + s) - peak);
                    for (size row = 0; row <= depth; row++) AT(totals + row * SLOTS + s) *= decay;
                }
                for (size p = 0; p < count; p++) total += AT(scores + p * SLOTS + s) = exponential(AT(scores + p * SLOTS + s) - peak);
                AT(peaks + s) = peak, AT(totals + s) += total;
            }
            multiply(totals + SLOTS, SLOTS, (Left){x + first * depth, 1, depth}, (Right){scores, SLOTS, PANEL}, depth, count, SLOTS, 1);
        }
    }
}

/* Linear attention's second half: each pixel's softmax over each head, times the context. */
void spread_context(const Job *job, const float *x, const float *queries, const float *context) {
    size width = job->channels;
    IN_BLOCKS(
        float *scores = own_scratch(job);
        multiply(scores, SLOTS, (Left){x + first * width, width, 1}, packed(queries, width), count, width, SLOTS, 0);
        for (size head = 0; head < count * HEADS; head++) softmax(scores + head * HEAD, HEAD);
        multiply(y, width, (Left){scores, SLOTS, 1}, packed(context, SLOTS), count, SLOTS, width, 0))
}

/* Full attention. For each head, `keys` is [HEAD,padded] and `values` [padded,HEAD], both packed. */
void attend(const Job *job, const float *queries, const float *keys, const float *values, size padded) {
    IN_BLOCKS(
        float *scores = own_scratch(job);
        size stride = padded | PANEL;
        for (size head = 0; head < HEADS; head++) {
            Left own = {queries + first * SLOTS + head * HEAD, SLOTS, 1};
            multiply(scores, stride, own, packed(keys + head * HEAD * padded, HEAD), count, HEAD, padded, 0);
            for (size p = 0; p < count; p++) {
                for (size i = pixels; i < padded; i++) scores[p * stride + i] = -INFINITY;
                softmax(scores + p * stride, padded);
            }
            Right weighted = packed(values + head * HEAD * padded, padded);
            multiply(y + head * HEAD, SLOTS, (Left){scores, stride, 1}, weighted, count, padded, HEAD, 0);
        })
}

/* Channels first to channels last, or back: `x` is [channels, pixels] of `out`. */
void transpose(const Job *job, const float *x) {
    size rows = job->height * job->width, columns = job->channels, across = (columns + 15) / 16;
    _Pragma("omp parallel for num_threads(job->threads)") for (size block = 0; block < (rows + 15) / 16 * across; block++) {
        size top = block / across * 16, left = block % across * 16;
        size height = LEAST(16, rows - top), width = LEAST(16, columns - left);
        float square[16][16]; /* whole cache lines go in and out, since the long side is often a power of two */
        for (size j = 0; j < width; j++) for (size i = 0; i < height; i++) square[i][j] = x[(left + j) * rows + top + i];
        for (size i = 0; i < height; i++) for (size j = 0; j < width; j++) job->out[(top + i) * columns + left + j] = square[i][j];
    }
}
