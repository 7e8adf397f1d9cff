/* The inner loops of co-registration. Their definitions in NumPy are in fusion/registration/. */

#define MOST_TAPS 512 /* No Gaussian here is wider. Its caller checks that. */
#define MATCH_BLOCK 6 /* blocks.py has the same BLOCK and REACH. */
#define MATCH_REACH 3
#define MATCH_STEPS (2 * MATCH_REACH + 1)
#define MOST_EIGEN 8 /* A matrix of `eigen_blocks` has at most so many rows. */

/* Row i of `out` is a Gaussian mean of the rows of `image` around the position first + i·step. */
static void gaussian_rows(float *out, const float *image, size outputs, size inputs, size width, float first,
                          float step, float sigma) {
    float weights[MOST_TAPS + VECTOR_SIZE];
    size reach = (size)(5.0 * sigma);
    reach += reach < 5.0 * sigma;
    double known_offset = -1;
    size known_taps = 0;
    for (size i = 0; i < outputs; i++) {
        double position = first + (double)i * step;
        position = position < -0.5 ? -0.5 : position > inputs - 0.5 ? inputs - 0.5 : position;
        size below = (size)(position + 1) - 1;
        size start = max_size(below + 1 - reach, 0);
        size taps = min_size(below + 1 + reach, inputs) - start;
        if (position - start != known_offset || taps != known_taps) { /* At a whole ratio, most rows are alike. */
            known_offset = position - start;
            known_taps = taps;
            for (size tap = 0; tap < taps + VECTOR_SIZE; tap++) {
                weights[tap] = (float)((tap - known_offset) / sigma);
            }
            for (size tap = 0; tap < taps; tap += VECTOR_SIZE) {
                vec distance = load(weights + tap);
                store(weights + tap, exponential(maximum(splat(-30), -0.5f * distance * distance)));
            }
            double total = 0;
            for (size tap = 0; tap < taps; tap++) {
                total += weights[tap];
            }
            for (size tap = 0; tap < taps; tap++) {
                weights[tap] = (float)(weights[tap] / total);
            }
        }
        const float *rows = image + start * width;
        size x = 0;
        for (; x < width && width >= 4 * VECTOR_SIZE; x += 4 * VECTOR_SIZE) {
            size from = min_size(x, width - 4 * VECTOR_SIZE); /* The last run overlaps the one before. */
            vec sums[4] = {0};
            for (size tap = 0; tap < taps; tap++) {
#pragma GCC unroll 4
                for (int part = 0; part < 4; part++) {
                    sums[part] += weights[tap] * load(rows + tap * width + from + part * VECTOR_SIZE);
                }
            }
            memcpy(out + i * width + from, sums, sizeof(sums));
        }
        for (; x < width; x++) {
            float sum = 0;
            for (size tap = 0; tap < taps; tap++) {
                sum += weights[tap] * rows[tap * width + x];
            }
            out[i * width + x] = sum;
        }
    }
}

static void transpose_plane(float *out, const float *image, size height, size width) {
    for (size top = 0; top < height; top += 8) {
        size rows = min_size(8, height - top);
        for (size x = 0; x < width; x++) {
            if (rows == 8) {
#pragma GCC unroll 8
                for (size y = 0; y < 8; y++) {
                    out[x * height + top + y] = image[(top + y) * width + x];
                }
                continue;
            }
            for (size y = 0; y < rows; y++) {
                out[x * height + top + y] = image[(top + y) * width + x];
            }
        }
    }
}

/* The PAN [H,W] as an MS [h,w] would see it. Unless `detail_sigma` is 0, only its detail is kept. `axes` has the first
 * position, the step and the sigma, of the rows and then of the columns. `scratch` holds 2·h·max(W,w) floats. */
void sense_pan(float *out, const float *pan, float *scratch, size H, size W, size h, size w, const float *axes,
               float detail_sigma) {
    float *other = scratch + h * max_size(W, w);
    gaussian_rows(scratch, pan, h, H, W, axes[0], axes[1], axes[2]);
    transpose_plane(other, scratch, h, W);
    gaussian_rows(scratch, other, w, W, h, axes[3], axes[4], axes[5]);
    if (detail_sigma == 0) {
        transpose_plane(out, scratch, w, h);
        return;
    }
    float level = scratch[0];
#pragma omp simd
    for (size i = 0; i < h * w; i++) {
        scratch[i] -= level;
    }
    transpose_plane(out, scratch, w, h);
    gaussian_rows(other, scratch, w, w, h, 0, 1, detail_sigma);
    transpose_plane(scratch, other, w, h);
    gaussian_rows(other, scratch, h, h, w, 0, 1, detail_sigma);
#pragma omp simd
    for (size i = 0; i < h * w; i++) {
        out[i] -= other[i];
    }
}

typedef float shifts __attribute__((vector_size(32), aligned(4), may_alias)); /* It has a lane for each shift. */

/* The squared correlation of each block's patterns [blocks,count,pixels] with the `padded` PAN, at every whole shift.
 * `out` [blocks,count,14,14] takes them at every second row and column. A row of `padded` has one spare value. */
void correlate_blocks(float *out, const float *padded, const float *patterns, const float *squared_weights, size down,
                      size across, size count, size stride) {
    const size pixels = MATCH_BLOCK * MATCH_BLOCK, side = 2 * MATCH_STEPS;
    for (size block = 0; block < down * across; block++) {
        const float *corner = padded + block / across * MATCH_BLOCK * stride + block % across * MATCH_BLOCK;
        shifts energy[MATCH_STEPS] = {0};
        for (size pixel = 0; pixel < pixels; pixel++) {
            const float *place = corner + pixel / MATCH_BLOCK * stride + pixel % MATCH_BLOCK;
#pragma GCC unroll 7
            for (size y = 0; y < MATCH_STEPS; y++) {
                shifts values = *(const shifts *)(place + y * stride);
                energy[y] += squared_weights[block * pixels + pixel] * values * values;
            }
        }
        for (size pattern = block * count; pattern < (block + 1) * count; pattern++) {
            shifts sums[MATCH_STEPS] = {0};
            for (size row = 0; row < MATCH_BLOCK; row++) {
                for (size column = 0; column < MATCH_BLOCK; column++) {
                    float weight = patterns[pattern * pixels + row * MATCH_BLOCK + column];
#pragma GCC unroll 7
                    for (size y = 0; y < MATCH_STEPS; y++) {
                        sums[y] += weight * *(const shifts *)(corner + (row + y) * stride + column);
                    }
                }
            }
            for (size y = 0; y < MATCH_STEPS; y++) {
                shifts fits = sums[y] * sums[y] / (energy[y] + 1e-20f);
                float *target = out + (pattern * side + 2 * (MATCH_STEPS - 1 - y)) * side;
                for (size x = 0; x < MATCH_STEPS; x++) { /* A later pixel of the PAN has to move back. */
                    target[2 * (MATCH_STEPS - 1 - x)] = fits[x];
                }
            }
        }
    }
}

INLINE void rotate(vec *first, vec *second, vec cosine, vec sine) {
    vec before = *first;
    *first = cosine * before - sine * *second;
    *second = sine * before + cosine * *second;
}

/* Jacobi's method on many small symmetric `matrices` [count,n,n], one in each lane. Each must have a trace of at most
 * about 1. It writes the eigenvalues [count,n], unsorted, and the eigenvectors as the columns of `vectors`. */
void eigen_blocks(float *values, float *vectors, const float *matrices, size count, size n) {
    for (size first = 0; first < count; first += VECTOR_SIZE) {
        vec a[MOST_EIGEN][MOST_EIGEN], v[MOST_EIGEN][MOST_EIGEN];
        size lanes = min_size(VECTOR_SIZE, count - first);
        for (size i = 0; i < n * n; i++) {
            v[i / n][i % n] = splat(i / n == i % n);
            a[i / n][i % n] = splat(0);
            for (size lane = 0; lane < lanes; lane++) {
                a[i / n][i % n][lane] = matrices[(first + lane) * n * n + i];
            }
        }
        for (int sweep = 0, has_rotated = 1; sweep < 12 && has_rotated; sweep++) {
            has_rotated = 0;
            for (size p = 0; p < n; p++) {
                for (size q = p + 1; q < n; q++) {
                    vec off = a[p][q], magnitude = maximum(off, -off);
                    if (!(reduce_max(magnitude)[0] > 1e-8f)) {
                        continue;
                    }
                    has_rotated = 1;
                    off = pick(magnitude > splat(1e-8f), off, splat(0));
                    vec half = 0.5f * (a[q][q] - a[p][p]);
                    vec root = square_root(half * half + off * off + 1e-30f);
                    vec tangent = off / (half + pick(half < splat(0), -root, root));
                    vec cosine = 1 / square_root(1 + tangent * tangent), sine = tangent * cosine;
                    for (size k = 0; k < n; k++) {
                        rotate(&a[k][p], &a[k][q], cosine, sine);
                        rotate(&v[k][p], &v[k][q], cosine, sine);
                    }
                    for (size k = 0; k < n; k++) {
                        rotate(&a[p][k], &a[q][k], cosine, sine);
                    }
                    a[p][q] = a[q][p] = splat(0);
                }
            }
        }
        for (size lane = 0; lane < lanes; lane++) {
            for (size i = 0; i < n; i++) {
                values[(first + lane) * n + i] = a[i][i][lane];
                for (size j = 0; j < n; j++) {
                    vectors[((first + lane) * n + i) * n + j] = v[i][j][lane];
                }
            }
        }
    }
}
