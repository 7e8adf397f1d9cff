/* Winograd's convolution. winograd.py explains it, and transforms the filters.
 *
 * The input transform turns each tile of a group into n×n points. Each point then takes one matrix product over the
 * whole group, and the output transform turns the products into the tiles' results.
 */

#define MAX_POINTS 10 /* A tile's side has at most so many points. */

/* All of this is known when compiling, so the matrices' zeros and ones cost nothing. */
typedef struct {
    int results; /* the side of an output tile */
    int inputs;  /* the side of an input tile */
    const float *input_transform;
    const float *output_transform;
} Scheme;

/* The sum of weights[j] · values[j], for every `step`-th j from `first` on. */
INLINE vec weighted(const float *weights, const vec *values, const int first, const int step, const int count) {
    vec sum = splat(-0.f);
#pragma GCC unroll 16
    for (int j = first; j < count; j += step) {
        if (weights[j]) {
            sum += weights[j] * values[j];
        }
    }
    return sum;
}

/* The input transform along one axis. Between 0 and ∞, the points come in pairs, p and −p. A pair's rows differ only
 * in the signs of their odd columns, so they share their work. */
INLINE void transform_input_line(const Scheme scheme, const vec *in, vec *out) {
    const int n = scheme.inputs;
    out[0] = weighted(scheme.input_transform, in, 0, 1, n);
#pragma GCC unroll 16
    for (int i = 1; i < n - 1; i += 2) {
        vec even = weighted(scheme.input_transform + i * n, in, 0, 2, n);
        vec odd = weighted(scheme.input_transform + i * n, in, 1, 2, n);
        out[i] = even + odd;
        out[i + 1] = even - odd;
    }
    out[n - 1] = weighted(scheme.input_transform + (n - 1) * n, in, 0, 1, n);
}

/* The output transform along one axis. Its even rows need only each pair's sum, and its odd rows the difference. */
INLINE void transform_output_line(const Scheme scheme, const vec *in, vec *out) {
    const int n = scheme.inputs;
    vec folded[2][MAX_POINTS];
#pragma GCC unroll 16
    for (int j = 1; j < n - 1; j += 2) {
        folded[0][j] = in[j] + in[j + 1];
        folded[1][j] = in[j] - in[j + 1];
    }
#pragma GCC unroll 16
    for (int i = 0; i < scheme.results; i++) {
        out[i] = weighted(scheme.output_transform + i * n, folded[i % 2], 1, 2, n - 1);
    }
    out[0] += in[0];
    out[scheme.results - 1] += in[n - 1];
}

/* One tile's inputs → its points, which lie `point_step` apart. */
INLINE void transform_input(const Scheme scheme, const float *tile, size row_step, size depth, float *points,
                            size point_step) {
    const int n = scheme.inputs;
    vec line[MAX_POINTS], half[MAX_POINTS][MAX_POINTS], whole[MAX_POINTS];
    for (size c = 0; c < depth; c += VECTOR_SIZE) {
        for (int i = 0; i < n; i++) {
#pragma GCC unroll 16
            for (int j = 0; j < n; j++) {
                line[j] = load(tile + i * row_step + j * depth + c);
            }
            transform_input_line(scheme, line, half[i]);
        }
        for (int j = 0; j < n; j++) {
#pragma GCC unroll 16
            for (int i = 0; i < n; i++) {
                line[i] = half[i][j];
            }
            transform_input_line(scheme, line, whole);
#pragma GCC unroll 16
            for (int i = 0; i < n; i++) {
                store(points + (i * n + j) * point_step + c, whole[i]);
            }
        }
    }
}

/* One tile's products → the `rows` and `columns` of its results that lie inside the image. */
INLINE void transform_output(const Scheme scheme, const float *products, size point_step, size channels, float *tile,
                             size row_step, size rows, size columns) {
    const int m = scheme.results;
    const int n = scheme.inputs;
    vec line[MAX_POINTS], half[MAX_POINTS][MAX_POINTS], whole[MAX_POINTS];
    for (size c = 0; c < channels; c += VECTOR_SIZE) {
        for (int j = 0; j < n; j++) {
#pragma GCC unroll 16
            for (int i = 0; i < n; i++) {
                line[i] = load(products + (i * n + j) * point_step + c);
            }
            transform_output_line(scheme, line, half[j]);
        }
        for (int i = 0; i < rows; i++) {
#pragma GCC unroll 16
            for (int j = 0; j < n; j++) {
                line[j] = half[j][i];
            }
            transform_output_line(scheme, line, whole);
#pragma GCC unroll 16
            for (int j = 0; j < m; j++) {
                if (j < columns) {
                    store(tile + i * row_step + j * channels + c, whole[j]);
                }
            }
        }
    }
}

/* Adds `count` pixels to `sums`, which has each channel's sum, and then each one's sum of squares. */
static void add_moments(float *sums, const float *x, size count, size channels) {
    for (size c = 0; c < channels; c += VECTOR_SIZE) {
        vec total = splat(0), squares = splat(0);
        for (size i = c; i < count * channels; i += channels) {
            total += load(x + i);
            squares += load(x + i) * load(x + i);
        }
        store(sums + c, load(sums + c) + total);
        store(sums + channels + c, load(sums + channels + c) + squares);
    }
}

/* Applies the chain to a rectangle of the result, and adds what it gives to `sums`, unless that is NULL. */
static void chain_rectangle(const Call *call, float *sums, size top, size rows, size left, size right) {
    for (size row = top; row < top + rows; row++) {
        for (size column = left; column < right; column += BLOCK) {
            size first = row * call->width + column, count = min_size(BLOCK, right - column);
            run_chain(call, first, count);
            if (sums) {
                add_moments(sums, call->out + first * call->channels, count, call->channels);
            }
        }
    }
}

/* Prefetches `count` pixels of an image that is as large as the result, from the pixel `first` on. */
INLINE void prefetch_pixels(const Call *call, const float *image, size channels, size first, size count) {
    size end = min_size(first + count, call->height * call->width) * channels;
    for (size i = max_size(first, 0) * channels; i < end; i += PANEL) {
        __builtin_prefetch(image + i, 0, 2);
    }
}

INLINE void prefetch_source(const Call *call, const Source *source, size first, size count) {
    if (source->kind != UPSAMPLED) {
        prefetch_pixels(call, source->x, source->x_depth, first, count);
    }
    if (source->kind == JOINED || source->kind == TERMS) {
        size channels = source->kind == TERMS ? source->x_depth : source->depth - source->x_depth;
        prefetch_pixels(call, source->second, channels, first, count);
    }
}

typedef struct {
    Source source;
    const float *weights;
    const float *bias; /* or NULL. It is added at the point (1,1), which every result takes with a weight of 1 */
    size group;        /* tiles */
    float *sums;       /* if not NULL, it gets the result's sums and sums of squares for each group, [2,channels] */
} Winograd;

/* Convolves `count` tiles from the tile `first` on, in the order of the image's rows. */
INLINE void winograd_group(const Scheme scheme, const Call *call, const Winograd *args, size first, size count) {
    const Source *source = &args->source;
    size depth = source->depth;
    const int m = scheme.results;
    const int n = scheme.inputs;
    size height = call->height;
    size width = call->width;
    size channels = call->channels;
    size across = divide_up(width, m);
    /* Points lie an odd number of cache lines apart, or those of a tile would all fall in one set of the cache. */
    size step = count * max_size(depth, channels) | PANEL;
    /* Each point's products take the place of the point before it, which is still in the cache. */
    float *products = kernel_scratch(call);
    float *points = products + step;
    float *own_tile = points + n * n * step;
    float *sums =
        args->sums ? memset(args->sums + first / args->group * 2 * channels, 0, 2 * channels * sizeof(float)) : NULL;

    for (size tile = 0; tile < count; tile++) {
        size top = (first + tile) / across * m - (n - m) / 2;
        size left = (first + tile) % across * m - (n - m) / 2;
        const float *inputs = own_tile;
        size row_step = n * depth;
        if (source->kind == STORED && top >= 0 && left >= 0 && top + n <= height && left + n <= width) {
            inputs = source->x + (top * width + left) * depth;
            row_step = width * depth;
        } else {
            bool holds_neighbour = source->kind != STORED && tile > 0 && left > 0;
            read_tile(own_tile, source, height, width, n, top, left, holds_neighbour ? n - m : 0);
        }
        transform_input(scheme, inputs, row_step, depth, points + tile * depth, step);
    }

    /* The transforms wait for memory and the products do not. So each product prefetches a piece of this
     * group's results, and a piece of the next group's inputs. */
    size own_corner = (first / across * width + first % across) * m;
    size next_corner = ((first + count) / across * width + (first + count) % across) * m - (n - m) / 2 * width;
    size piece = divide_up(count * m, n);
    for (size point = 0; point < n * n; point++) {
        size offset = point % n * width + point / n * piece;
        prefetch_source(call, source, next_corner + offset, piece);
        if (point % n < m) {
            prefetch_pixels(call, call->out, channels, own_corner + offset, piece);
        }
        Left inputs = row_major(points + point * step, depth);
        Right factors = packed(args->weights + point * depth * channels, depth);
        Addend addend = {point == n + 1 ? args->bias : NULL, 0};
        if (depth == USUAL_DEPTH && channels == USUAL_DEPTH) {
            multiply_usual(products + point * step, inputs.data, factors.data, count, addend.data);
        } else {
            multiply_add(products + point * step, channels, inputs, factors, count, depth, channels, addend);
        }
    }

    size unchained = first % across * m; /* the first column that the chain has yet to see */
    for (size tile = 0; tile < count; tile++) {
        size top = (first + tile) / across * m;
        size left = (first + tile) % across * m;
        size rows = min_size(m, height - top);
        size columns = min_size(m, width - left);
        float *target = call->out + (top * width + left) * channels;
        transform_output(scheme, products + tile * channels, step, channels, target, width * channels, rows, columns);
        if (tile == count - 1 || left + m >= width) {
            chain_rectangle(call, sums, top, rows, unchained, left + columns);
            unchained = 0;
        }
    }
}

/* Each filter size has a task of its own, in which the compiler knows the scheme. */

static void winograd_3_group(const Call *call, const void *arguments, size first, size count) {
    winograd_group((Scheme){TILE_3, TILE_3 + 2, INPUT_TRANSFORM_3, OUTPUT_TRANSFORM_3}, call, arguments, first, count);
}

static void winograd_7_group(const Call *call, const void *arguments, size first, size count) {
    winograd_group((Scheme){TILE_7, TILE_7 + 6, INPUT_TRANSFORM_7, OUTPUT_TRANSFORM_7}, call, arguments, first, count);
}

/* The arguments after `side` are described in `Source` and `Winograd`. */
void winograd(const Call *call, size side, size kind, const float *x, const float *second, const float *third,
              size x_depth, size depth, const float *weights, size group, float *sums) {
    Winograd arguments = {{kind, x, second, third, x_depth, depth}, weights, NULL, group, sums};
    Call rest = *call;
    if (call->chain->op == ADD_CHANNELS) {
        arguments.bias = rest.chain++->operand;
    }
    size tile = side == 3 ? TILE_3 : TILE_7;
    size tiles = divide_up(call->height, tile) * divide_up(call->width, tile);
    parallel_for(&rest, side == 3 ? winograd_3_group : winograd_7_group, &arguments, tiles, group);
}
