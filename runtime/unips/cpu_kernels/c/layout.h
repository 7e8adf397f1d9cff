/* Passes over a whole image: its sums, and changes of its layout. */

#define SQUARE 16        /* A cache line holds so many floats. */
#define SQUARE_CHUNK 128 /* A thread transposes so many squares at a time. */
#define ROW_CHUNK 8      /* A thread takes so many rows at a time. */

typedef struct {
    const float *x;
    const float *y;
    size chunk;
} Moments;

static void moments_chunk(const Call *call, const void *arguments, size first, size count) {
    const Moments *args = arguments;
    size channels = call->channels / 2;
    float *row = call->out + first / args->chunk * 2 * channels;
    for (size c = 0; c < channels; c += PANEL) {
        vec sums[ACROSS] = {0};
        vec products[ACROSS] = {0};
        for (size pixel = first; pixel < first + count; pixel++) {
#pragma GCC unroll 16
            for (int j = 0; j < ACROSS; j++) {
                size offset = pixel * channels + c + j * VECTOR_SIZE;
                sums[j] += load(args->x + offset);
                products[j] += load(args->x + offset) * load(args->y + offset);
            }
        }
#pragma GCC unroll 16
        for (int j = 0; j < ACROSS; j++) {
            store(row + c + j * VECTOR_SIZE, sums[j]);
            store(row + channels + c + j * VECTOR_SIZE, products[j]);
        }
    }
}

/* For a group norm. `out` gets a row for each chunk of pixels: the sums of each channel of `x`, and then of its
 * products with `y`. */
void moments(const Call *call, const float *x, const float *y, size pixels, size chunk) {
    parallel_for(call, moments_chunk, &(Moments){x, y, chunk}, pixels, chunk);
}

/* From each channel's mean and mean square, [2,channels], to [4,channels]: the gain and the offset that apply a group
 * norm with this `scale` and `shift`, and its group's mean and 1/sigma. */
void norm_from_moments(float *factors, const double *moments, const float *scale, const float *shift, size channels,
                       size groups, const double *epsilon) {
    size members = channels / groups;
    for (size first = 0; first < channels; first += members) {
        double mean = 0, mean_square = 0;
        for (size c = first; c < first + members; c++) {
            mean += moments[c] / members;
            mean_square += moments[channels + c] / members;
        }
        double variance = mean_square - mean * mean;
        double inverse_sigma = 1 / __builtin_sqrt((variance < 0 ? 0 : variance) + *epsilon);
        for (size c = first; c < first + members; c++) {
            factors[c] = scale[c] * inverse_sigma;
            factors[channels + c] = shift[c] - mean * scale[c] * inverse_sigma;
            factors[2 * channels + c] = mean;
            factors[3 * channels + c] = inverse_sigma;
        }
    }
}

static void transpose_squares(const Call *call, const void *arguments, size first, size count) {
    const float *x = arguments;
    size rows = call->height * call->width;
    size columns = call->channels;
    size across = divide_up(columns, SQUARE);
    for (size block = first; block < first + count; block++) {
        size top = block / across * SQUARE;
        size left = block % across * SQUARE;
        size height = min_size(SQUARE, rows - top);
        size width = min_size(SQUARE, columns - left);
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

/* Channels first to channels last, or back. `out` is [pixels,channels], and `x` its transpose.
 * It copies whole cache lines through a small square, since a stride that is a power of two would thrash the cache. */
void transpose(const Call *call, const float *x) {
    size squares = divide_up(call->height * call->width, SQUARE) * divide_up(call->channels, SQUARE);
    parallel_for(call, transpose_squares, x, squares, SQUARE_CHUNK);
}

typedef struct {
    const float *planes;
    size cell;
} Planes;

INLINE void gather_cells(const Call *call, const float *planes, const size cell, const size bands, size first,
                         size count) {
    size width = call->width;
    size channels = bands * cell * cell;
    size row_step = width * cell;
    size plane_step = call->height * cell * row_step;
    for (size row = first; row < first + count; row++) {
        const float *restrict source = planes + row * cell * row_step;
        float *restrict target = call->out + row * width * channels;
        for (size column = 0; column < width; column++, source += cell, target += channels) {
#pragma GCC unroll 4
            for (size band = 0; band < bands; band++) {
#pragma GCC unroll 4
                for (size position = 0; position < cell * cell; position++) {
                    target[position * bands + band] =
                        source[band * plane_step + position / cell * row_step + position % cell];
                }
            }
        }
    }
}

typedef float quad __attribute__((vector_size(16), aligned(4), may_alias));

/* One row of pixels of two or four bands, into its half of each 2×2 cell. The shuffles are written out, since the
 * compiler would otherwise use AVX-512's scatters, which take three times as long. */
INLINE void interleave_row(float *target, const float *row, size plane_step, size cells, const size bands) {
    for (size cell = 0; cell < cells; cell++, row += 2, target += 4 * bands) {
        const float *a = row, *b = a + plane_step;
        if (bands == 2) {
            *(quad *)target = (quad){a[0], b[0], a[1], b[1]};
        } else {
            const float *c = b + plane_step, *d = c + plane_step;
            *(quad *)target = (quad){a[0], b[0], c[0], d[0]};
            *(quad *)(target + 4) = (quad){a[1], b[1], c[1], d[1]};
        }
    }
}

INLINE void interleave_rows(const Call *call, const float *planes, const size bands, size first, size count) {
    size cells = call->width;
    for (size row = 2 * first; row < 2 * (first + count); row++) {
        float *target = call->out + (row / 2 * cells * 2 + row % 2) * 2 * bands;
        interleave_row(target, planes + row * 2 * cells, 4 * call->height * cells, cells, bands);
    }
}

/* The usual cell and counts of bands have code of their own, in which the compiler knows their sizes. */
static void cell_rows(const Call *call, const void *arguments, size first, size count) {
    const Planes *args = arguments;
    size bands = call->channels / (args->cell * args->cell);
    if (args->cell == 2 && bands == 4) {
        interleave_rows(call, args->planes, 4, first, count);
    } else if (args->cell == 2 && bands == 2) {
        interleave_rows(call, args->planes, 2, first, count);
    } else if (args->cell == 2) {
        gather_cells(call, args->planes, 2, bands, first, count);
    } else {
        gather_cells(call, args->planes, args->cell, bands, first, count);
    }
}

/* `planes` is [bands, height·cell, width·cell]. Each pixel of `out` gets a cell's values, by position and then band. */
void cells_from_planes(const Call *call, const float *planes, size cell) {
    parallel_for(call, cell_rows, &(Planes){planes, cell}, call->height, ROW_CHUNK);
}

typedef struct {
    const float *x;
    size depth;
    const float *matrix;
    size cell;
} Cells;

INLINE void scatter_cells(const Call *call, const Cells *args, const size cell, size first, size count) {
    size depth = args->depth;
    size bands = call->height;
    size rows = call->width;
    size columns = call->channels;
    size across = columns / cell;
    size step = divide_up(bands * cell * cell, PANEL) * PANEL;
    float *mixed = kernel_scratch(call);
    for (size top = first; top < first + count; top += cell) {
        multiply(mixed, step, row_major(args->x + top / cell * across * depth, depth), packed(args->matrix, depth),
                 across, depth, step, REPLACE);
        for (size line = 0; line < bands * cell; line++) {
            float *target = call->out + (line / cell * rows + top + line % cell) * columns;
            for (size column = 0; column < across; column++) {
                memcpy(target + column * cell, mixed + column * step + line * cell, cell * sizeof(float));
            }
        }
    }
}

static void plane_rows(const Call *call, const void *arguments, size first, size count) {
    const Cells *args = arguments;
    if (args->cell == 1) {
        scatter_cells(call, args, 1, first, count);
    } else if (args->cell == 2) {
        scatter_cells(call, args, 2, first, count);
    } else {
        scatter_cells(call, args, args->cell, first, count);
    }
}

/* Multiplies each cell of `x`, which has `depth` channels, by a matrix whose columns go by band and then by position.
 * `out` is [bands, rows, columns]. */
void planes_from_cells(const Call *call, const float *x, size depth, const float *matrix, size cell) {
    size rows = call->width;
    parallel_for(call, plane_rows, &(Cells){x, depth, matrix, cell}, rows, ROW_CHUNK * cell);
}

static void upsample_block(const Call *call, const void *arguments, float *y, size first, size count) {
    size channels = call->channels;
    size row = first / call->width;
    size column = first % call->width;
    for (size pixel = 0; pixel < count; pixel++) {
        const float *source = (const float *)arguments + (row / 2 * (call->width / 2) + column / 2) * channels;
        for (size c = 0; c < channels; c += VECTOR_SIZE) {
            store(y + pixel * channels + c, load(source + c));
        }
        if (++column == call->width) {
            column = 0;
            row++;
        }
    }
}

/* Nearest-neighbour upsampling by 2. */
void upsample(const Call *call, const float *x) {
    in_blocks(call, upsample_block, x);
}

static void average_rows(const Call *call, const void *arguments, size first, size count) {
    const float *x = arguments;
    size channels = call->channels;
    size row_step = 2 * call->width * channels; /* of `x` */
    for (size row = first; row < first + count; row++) {
        for (size column = 0; column < call->width; column++) {
            const float *upper = x + 2 * row * row_step + 2 * column * channels;
            const float *lower = upper + row_step;
            float *target = call->out + (row * call->width + column) * channels;
#pragma omp simd
            for (size c = 0; c < channels; c++) {
                target[c] = 0.25f * ((upper[c] + lower[c]) + (upper[channels + c] + lower[channels + c]));
            }
        }
    }
}

/* The mean of each 2×2 of `x`, which may have any number of channels. */
void average_pool(const Call *call, const float *x) {
    parallel_for(call, average_rows, x, call->height, ROW_CHUNK);
}
