/* Passes over a whole image that multiply by nothing. */

#define SQUARE 16 /* floats in a cache line */

/* For a group norm. `out` gets a row for each run of pixels: the sums of each channel, and then of its squares. */
void moments(const Call *call, const float *x, size pixels, size run) {
    size channels = call->channels / 2;
#pragma omp parallel for schedule(dynamic) num_threads(call->threads)
    for (size first = 0; first < pixels; first += run) {
        float *row = call->out + first / run * 2 * channels;
        for (size c = 0; c < channels; c += PANEL) {
            vec sums[ACROSS] = {0};
            vec squares[ACROSS] = {0};
            for (size pixel = first; pixel < least(first + run, pixels); pixel++) {
#pragma GCC unroll 16
                for (int j = 0; j < ACROSS; j++) {
                    vec value = load(x + pixel * channels + c + j * LANES);
                    sums[j] += value;
                    squares[j] += value * value;
                }
            }
#pragma GCC unroll 16
            for (int j = 0; j < ACROSS; j++) {
                store(row + c + j * LANES, sums[j]);
                store(row + channels + c + j * LANES, squares[j]);
            }
        }
    }
}

/* Channels first to channels last, or back: `x` is [channels, pixels] of `out`.
 * Whole cache lines go in and out, through a small square, since the long side is often a power of two. */
void transpose(const Call *call, const float *x) {
    size rows = call->height * call->width;
    size columns = call->channels;
    size across = divide_up(columns, SQUARE);
#pragma omp parallel for num_threads(call->threads)
    for (size block = 0; block < divide_up(rows, SQUARE) * across; block++) {
        size top = block / across * SQUARE;
        size left = block % across * SQUARE;
        size height = least(SQUARE, rows - top);
        size width = least(SQUARE, columns - left);
        float square[SQUARE][SQUARE];
        for (size j = 0; j < width; j++) {
            for (size i = 0; i < height; i++) {
                square[i][j] = x[(left + j) * rows + top + i];
            }
        }
        for (size i = 0; i < height; i++) {
            for (size j = 0; j < width; j++) {
                call->out[(top + i) * columns + left + j] = square[i][j];
            }
        }
    }
}
