/* What Winograd's convolution reads. Any image but a stored one is worked out a tile at a time, and never stored. */

/* ops.py has the same order. */
typedef enum {
    STORED,    /* `x` itself */
    JOINED,    /* the channels of `x`, and then those of `second` */
    ACTIVATED, /* SiLU of x · second + third, which have one value for each channel */
    UPSAMPLED, /* `x` with each pixel repeated 2×2 times */
    TERMS      /* the interaction's four terms, where u is `x` and w is `second` */
} SourceKind;

typedef struct {
    size kind;
    const float *x;
    const float *second;
    const float *third;
    size x_depth; /* the channels of `x` */
    size depth;   /* the channels of the image that is convolved */
} Source;

INLINE void copy_channels(float *target, const float *source, size count) {
    for (size c = 0; c < count; c += VECTOR_SIZE) {
        store(target + c, load(source + c));
        __asm__(""); /* or the compiler calls memcpy */
    }
}

/* Writes `count` pixels of an image of this `width` to `target`. They lie in one `row`, from `column` on. */
static void read_pixels(float *target, const Source *source, size width, size row, size column, size count) {
    size depth = source->depth, x_depth = source->x_depth, first = row * width + column;
    const float *x = source->x, *second = source->second, *third = source->third;
    switch (source->kind) {
    case STORED:
        copy_channels(target, x + first * depth, count * depth);
        break;
    case JOINED:
        for (size pixel = first; pixel < first + count; pixel++, target += depth) {
            copy_channels(target, x + pixel * x_depth, x_depth);
            copy_channels(target + x_depth, second + pixel * (depth - x_depth), depth - x_depth);
        }
        break;
    case ACTIVATED:
        scaled_silu(target, x + first * depth, second, third, count, depth);
        break;
    case UPSAMPLED:
        for (size i = 0; i < count; i++) {
            copy_channels(target + i * depth, x + (row / 2 * (width / 2) + (column + i) / 2) * depth, depth);
        }
        break;
    case TERMS:
        interaction_series(target, x + first * x_depth, second + first * x_depth, count, x_depth);
        break;
    }
}

/* Fills an n×n tile from `top` and `left` of the image, with zeros outside it.
 * If the tile holds its left neighbour, then the `shared` columns that both have are moved, and not read again. */
static void read_tile(float *tile, const Source *source, size height, size width, size n, size top, size left,
                      size shared) {
    size depth = source->depth;
    size from = max_size(-left, shared);
    size to = max_size(min_size(n, width - left), from);
    for (size i = 0; i < n; i++, tile += n * depth) {
        if (top + i < 0 || top + i >= height) {
            memset(tile, 0, n * depth * sizeof(float));
            continue;
        }
        copy_channels(tile, tile + (n - shared) * depth, shared * depth);
        if (from > shared) {
            memset(tile + shared * depth, 0, (from - shared) * depth * sizeof(float));
        }
        read_pixels(tile + from * depth, source, width, top + i, left + from, to - from);
        if (to < n) {
            memset(tile + to * depth, 0, (n - to) * depth * sizeof(float));
        }
    }
}
