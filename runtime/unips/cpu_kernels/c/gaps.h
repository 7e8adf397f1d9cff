/* Dilating masks and filling gaps. imagery/nodata/gap_filling.py defines both. A mask has a byte for each pixel. */

/* Sets each pixel that is within `radius` rows and columns of a set one. `counts` is scratch for `width` ints. */
void dilate_mask(unsigned char *out, const unsigned char *mask, int *counts, size height, size width, size radius) {
    memset(counts, 0, width * sizeof(int));
    size total = 0; /* So many pixels are set in the rows that `counts` covers. */
    for (size y = -radius; y < height; y++) {
        for (int sign = -1; sign <= 1; sign += 2) {
            size row = sign > 0 ? y + radius : y - radius - 1;
            if (row >= 0 && row < height) {
                int sum = 0;
#pragma omp simd reduction(+ : sum)
                for (size x = 0; x < width; x++) {
                    counts[x] += sign * mask[row * width + x];
                    sum += mask[row * width + x];
                }
                total += sign * sum;
            }
        }
        if (y < 0) {
            continue;
        }
        memset(out + y * width, 0, width);
        for (size x = 0, done = 0; total && x < width; x++) {
            if (counts[x]) {
                size end = min_size(x + radius + 1, width);
                for (done = max_size(done, x - radius); done < end; done++) {
                    out[y * width + done] = 1;
                }
            }
        }
    }
}

/* The sum over a box of a summed-area table, which has a first row and column of zeros. */
INLINE double box_total(const double *table, size stride, size top, size left, size bottom, size right) {
    const double *above = table + top * stride;
    const double *below = table + bottom * stride;
    return below[right] - below[left] - above[right] + above[left];
}

/* Sums the valid pixels of a band, less `level`, or counts them if there is no `band`. */
static void sum_areas(double *table, const float *band, const unsigned char *valid, float level, size height,
                      size width) {
    memset(table, 0, (width + 1) * sizeof(double));
    for (size y = 0; y < height; y++) {
        double *row = table + (y + 1) * (width + 1);
        double sum = row[0] = 0;
        for (size x = 0; x < width; x++) {
            sum += !valid[y * width + x] ? 0 : band ? band[y * width + x] - level : 1;
            row[x + 1] = row[x - width] + sum;
        }
    }
}

/* Fills one band in place. Each gap takes the mean of the smallest square around it that has a valid pixel, among those
 * whose radius is a power of 2 up to `reach`. `tables` is scratch for two summed-area tables. */
void fill_band(float *band, const unsigned char *valid, double *tables, size height, size width, size reach,
               float level) {
    size stride = width + 1;
    double *counts = tables;
    double *sums = tables + (height + 1) * stride;
    sum_areas(counts, NULL, valid, 0, height, width);
    sum_areas(sums, band, valid, level, height, width);
    for (size y = 0; y < height; y++) {
        for (size x = 0; x < width; x++) {
            if (valid[y * width + x]) {
                continue;
            }
            band[y * width + x] = level;
            for (size radius = 1; radius <= reach; radius *= 2) {
                size top = max_size(y - radius, 0), bottom = min_size(y + radius + 1, height);
                size left = max_size(x - radius, 0), right = min_size(x + radius + 1, width);
                double count = box_total(counts, stride, top, left, bottom, right);
                if (count > 0) {
                    band[y * width + x] += (float)(box_total(sums, stride, top, left, bottom, right) / count);
                    break;
                }
            }
        }
    }
}
