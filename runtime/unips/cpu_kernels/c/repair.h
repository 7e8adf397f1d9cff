/* The repair of the MS, on the MS's grid. fusion/inputs/repair.py defines it. */

/* One row of each pixel minus the mean of its four neighbours. Edge pixels are repeated outside the image. */
static void laplacian_row(float *out, const float *image, size row, size height, size width) {
    const float *own = image + row * width;
    const float *above = row > 0 ? own - width : own;
    const float *below = row < height - 1 ? own + width : own;
    size last = width - 1;
#pragma omp simd
    for (size x = 1; x < last; x++) {
        out[x] = own[x] - 0.25f * (above[x] + below[x] + own[x - 1] + own[x + 1]);
    }
    out[0] = own[0] - 0.25f * (above[0] + below[0] + own[0] + own[min_size(1, last)]);
    out[last] = own[last] - 0.25f * (above[last] + below[last] + own[max_size(last - 1, 0)] + own[last]);
}

/* Each layer's detail times the last layer's. */
void detail_products(float *out, const float *stack, size layers, size height, size width) {
    for (size row = 0; row < height; row++) {
        const float *of_pan = out + ((layers - 1) * height + row) * width;
        for (size layer = 0; layer < layers; layer++) {
            laplacian_row(out + (layer * height + row) * width, stack + layer * height * width, row, height, width);
        }
        for (size layer = 0; layer < layers; layer++) {
            float *target = out + (layer * height + row) * width;
#pragma omp simd
            for (size x = 0; x < width; x++) {
                target[x] *= of_pan[x];
            }
        }
    }
}

/* Finds the local gains, and the change that takes structure from the PAN.
 * `moments` blurs the products of detail, and `smooth` blurs the PAN's disagreement with the intensity. */
void repair_structure(float *gains, float *change, Strips *moments, Strips *smooth, const float *trust, float strength,
                      float caution) {
    size bands = moments->bands - 1;
    size width = result_width(moments);
    for (size row = 0; row < result_height(moments); row++) {
        reach_row(moments, row);
        reach_row(smooth, row);
        const float *disagreement = smooth->image + row * width;
        const float *trusted = trust + row * width;
        const float *smoothed = strip_row(smooth, 0, row);
        const float *of_intensity = strip_row(moments, 0, row);
        const float *of_pan = strip_row(moments, bands, row);
        for (size band = 0; band < bands; band++) {
            const float *own = strip_row(moments, band, row);
            size start = row_start(moments, band, row);
#pragma omp simd
            for (size x = 0; x < width; x++) {
                float reciprocal = 1 / (of_pan[x] + caution);
                float first_gain = (of_intensity[x] + caution) * reciprocal;
                float gain = band ? own[x] * reciprocal : first_gain;
                float uptake = (band ? gain : 1) * strength * trusted[x];
                gains[start + x] = gain + uptake * (1 - first_gain);
                change[start + x] = uptake * (disagreement[x] - smoothed[x]);
            }
        }
    }
}

/* Finds each band's finest detail that the PAN does not confirm. `smooth` blurs the bands and then the PAN.
 * `powers` gets the squares of all of the bands' finest detail, and then those of the unconfirmed part. */
void unconfirmed_detail(float *unconfirmed, float *powers, Strips *smooth, const float *gains) {
    size bands = smooth->bands - 1;
    size width = result_width(smooth);
    for (size row = 0; row < result_height(smooth); row++) {
        reach_row(smooth, row);
        const float *pan = smooth->image + row_start(smooth, bands, row);
        const float *smooth_pan = strip_row(smooth, bands, row);
        for (size band = 0; band < bands; band++) {
            size start = row_start(smooth, band, row);
            const float *own = smooth->image + start;
            const float *smoothed = strip_row(smooth, band, row);
            float *rest_power = powers + row_start(smooth, bands + band, row);
#pragma omp simd
            for (size x = 0; x < width; x++) {
                float finest = own[x] - smoothed[x];
                float rest = finest - gains[start + x] * (pan[x] - smooth_pan[x]);
                unconfirmed[start + x] = rest;
                powers[start + x] = finest * finest;
                rest_power[x] = rest * rest;
            }
        }
    }
}

/* Keeps of the `unconfirmed` detail only what is taken for the sensor's error. `powers` blurs those from above. */
void keep_error(float *unconfirmed, Strips *powers, const float *trust, float share, float noise, float tiny) {
    size bands = powers->bands / 2;
    size width = result_width(powers);
    for (size row = 0; row < result_height(powers); row++) {
        reach_row(powers, row);
        const float *trusted = trust + row * width;
        for (size band = 0; band < bands; band++) {
            float *values = unconfirmed + row_start(powers, band, row);
            const float *of_all = strip_row(powers, band, row);
            const float *of_rest = strip_row(powers, bands + band, row);
#pragma omp simd
            for (size x = 0; x < width; x++) {
                float expected = share * (of_all[x] + noise);
                values[x] *= expected / (expected + of_rest[x] + tiny) * trusted[x];
            }
        }
    }
}
