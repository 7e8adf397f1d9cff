/* Separable filters on planar images, a strip of rows at a time. resampling/strips.py fills in the structures.
 *
 * Both passes are matrix products. The horizontal one goes first, into a few rows that slide down the image, so each
 * input is read once and nothing in between leaves the cache.
 */

#define STRIP 12 /* A strip holds so many rows of the result. */

/* A banded matrix, in blocks of STRIP outputs for the vertical pass, or of PANEL for the horizontal one. */
typedef struct {
    size inputs;
    size outputs;
    size depth;           /* the inputs that each block reads */
    const size *firsts;   /* the first of them */
    const float *weights; /* [bands,blocks,STRIP,depth] or [bands,blocks,depth,PANEL] */
    size band_step;       /* 0 if all bands have the same weights */
} Banded;

typedef struct {
    const Banded *down;
    const Banded *across;
    const float *image;
    size bands;
    size stride;   /* the result's width, rounded up to whole panels */
    float *held;   /* [bands,depth+STRIP,stride]: the rows from `first_held` to `end_held`, filtered horizontally */
    float *values; /* [bands,STRIP,stride]: the strip */
    size first_held;
    size end_held;
} Strips;

INLINE size result_height(const Strips *strips) {
    return strips->down->outputs;
}

INLINE size result_width(const Strips *strips) {
    return strips->across->outputs;
}

static void filter_horizontally(const Strips *strips, size band, float *out, size first, size rows) {
    const Banded *across = strips->across;
    const float *image = strips->image + (band * strips->down->inputs + first) * across->inputs;
    for (size column = 0; column < strips->stride; column += PANEL) {
        Right weights = packed(across->weights + band * across->band_step + column * across->depth, across->depth);
        Left inputs = row_major(image + across->firsts[column / PANEL], across->inputs);
        multiply(out + column, strips->stride, inputs, weights, rows, across->depth, PANEL, REPLACE);
    }
}

/* Computes the strip that begins with the row `top`. The strips must be asked for in order. */
static void advance(Strips *strips, size top) {
    const Banded *down = strips->down;
    size stride = strips->stride;
    size first = down->firsts[top / STRIP];
    size kept = max_size(strips->end_held - first, 0);
    size lacking = max_size(down->depth - kept, 0);
    size fresh = min_size(divide_up(lacking, STRIP) * STRIP, down->inputs - first - kept);
    size dropped = first - strips->first_held;
    for (size band = 0; band < strips->bands; band++) {
        float *held = strips->held + band * (down->depth + STRIP) * stride;
        if (fresh) {
            for (size i = 0; i < kept * stride; i += VECTOR_SIZE) {
                store(held + i, load(held + dropped * stride + i));
            }
            filter_horizontally(strips, band, held + kept * stride, first + kept, fresh);
        }
        Left weights = row_major(down->weights + band * down->band_step + top * down->depth, down->depth);
        Right rows = {fresh ? held : held + dropped * stride, stride, PANEL};
        multiply(strips->values + band * STRIP * stride, stride, weights, rows, STRIP, down->depth, stride, REPLACE);
    }
    if (fresh) {
        strips->first_held = first;
        strips->end_held = first + kept + fresh;
    }
}

/* One band of a row of the result, which must lie in the latest strip. A kernel may overwrite it. */
INLINE float *strip_row(const Strips *strips, size band, size row) {
    return strips->values + (band * STRIP + row % STRIP) * strips->stride;
}

/* For a kernel that goes through every row in order. It computes a new strip when the row needs one. */
INLINE void reach_row(Strips *strips, size row) {
    if (row % STRIP == 0) {
        advance(strips, row);
    }
}

/* The place of a row in an image that is as large as the result. */
INLINE size row_start(const Strips *strips, size band, size row) {
    return (band * result_height(strips) + row) * result_width(strips);
}

/* Writes the filtered image to `out`, or adds it. */
void filter_image(float *out, Strips *strips, size accumulate) {
    size width = result_width(strips);
    for (size row = 0; row < result_height(strips); row++) {
        reach_row(strips, row);
        for (size band = 0; band < strips->bands; band++) {
            float *target = out + row_start(strips, band, row);
            const float *values = strip_row(strips, band, row);
            if (!accumulate) {
                memcpy(target, values, width * sizeof(float));
                continue;
            }
#pragma omp simd
            for (size x = 0; x < width; x++) {
                target[x] += values[x];
            }
        }
    }
}

/* Each pixel minus the mean of its four neighbours. The edge's pixels are repeated outside the image. */
void laplacian(float *out, const float *image, size bands, size height, size width) {
    for (size line = 0; line < bands * height; line++) {
        const float *row = image + line * width;
        const float *above = line % height ? row - width : row;
        const float *below = line % height < height - 1 ? row + width : row;
        float *target = out + line * width;
        size last = width - 1;
#pragma omp simd
        for (size x = 1; x < last; x++) {
            target[x] = row[x] - 0.25f * (above[x] + below[x] + row[x - 1] + row[x + 1]);
        }
        target[0] = row[0] - 0.25f * (above[0] + below[0] + row[0] + row[min_size(1, last)]);
        target[last] = row[last] - 0.25f * (above[last] + below[last] + row[max_size(last - 1, 0)] + row[last]);
    }
}
