/* The steps around the network, on the PAN's grid. Each upsamples what it needs a strip at a time. */

INLINE float lesser(float a, float b) {
    return a < b ? a : b;
}

INLINE float greater(float a, float b) {
    return a > b ? a : b;
}

INLINE float limited(float x, float limit) {
    return lesser(limit, greater(-limit, x));
}

/* Version 2 of the network's inputs, as fusion/inputs/network_inputs.py defines them.
 * `high_pass` has the components and then the PAN, and `scales` gives the local contrast. */
void normalise_inputs(float *ms, float *conditioning, float *scale, Strips *high_pass, Strips *scales, Strips *gains,
                      const float *detail, float least_scale, float limit) {
    size bands = gains->bands;
    size width = result_width(gains);
    for (size row = 0; row < result_height(gains); row++) {
        reach_row(high_pass, row);
        reach_row(scales, row);
        reach_row(gains, row);
        float *factors = strip_row(scales, 0, row);
        const float *pan = strip_row(high_pass, bands, row);
        size first = row * width;
        size second = row_start(gains, 1, row);
#pragma omp simd
        for (size x = 0; x < width; x++) {
            scale[first + x] = factors[x];
            factors[x] = 1 / (factors[x] + least_scale);
            float finest = detail[first + x] * factors[x];
            conditioning[first + x] = limited(pan[x] * factors[x] + finest, limit);
            conditioning[second + x] = limited(finest, limit);
        }
        for (size band = 0; band < bands; band++) {
            const float *own = strip_row(high_pass, band, row);
            const float *gain = strip_row(gains, band, row);
            float *own_out = ms + row_start(gains, band, row);
            float *gain_out = conditioning + row_start(gains, 2 + band, row);
#pragma omp simd
            for (size x = 0; x < width; x++) {
                own_out[x] = own[x] * factors[x];
                gain_out[x] = limited(gain[x], limit);
            }
        }
    }
}

/* out = the upsampled MS + (gains · detail + scale · correction) · to_bands, as fusion/inputs/injection.py defines it.
 * The first component takes only `first_share` of its correction. `correction` and `scale` may both be NULL. */
void inject_detail(float *out, Strips *ms, Strips *gains, const float *detail, const float *to_bands,
                   const float *correction, const float *scale, float first_share) {
    size bands = ms->bands;
    size width = result_width(ms);
    size components = gains->bands;
    size band_step = STRIP * ms->stride;
    for (size row = 0; row < result_height(ms); row++) {
        reach_row(ms, row);
        reach_row(gains, row);
        for (size band = 0; band < components; band++) {
            float *change = strip_row(gains, band, row);
#pragma omp simd
            for (size x = 0; x < width; x++) {
                change[x] *= detail[row * width + x];
            }
            if (correction) {
                const float *own = correction + row_start(ms, band, row);
                float share = band ? 1 : first_share;
#pragma omp simd
                for (size x = 0; x < width; x++) {
                    change[x] += share * scale[row * width + x] * own[x];
                }
            }
        }
        Right changes = {strip_row(gains, 0, row), band_step, PANEL};
        multiply(strip_row(ms, 0, row), band_step, (Left){to_bands, 1, bands}, changes, bands, components, ms->stride,
                 ACCUMULATE);
        for (size band = 0; band < bands; band++) {
            memcpy(out + row_start(ms, band, row), strip_row(ms, band, row), width * sizeof(float));
        }
    }
}

/* Draws dark pixels towards the colour around them, as fusion/shadows.py defines it.
 * `around` upsamples that colour, and then the squared uncertainty. `sums` is scratch for three rows. */
void steady_shadows(float *fused, Strips *around, const float *haze, const float *units, const float *spans,
                    float *sums, float bend, float tiny) {
    size bands = around->bands - 1;
    size width = result_width(around);
    float *brightness = sums;
    float *colour = sums + width;
    float *weights = sums + 2 * width;
    for (size row = 0; row < result_height(around); row++) {
        reach_row(around, row);
        memset(sums, 0, 2 * width * sizeof(float));
        for (size band = 0; band < bands; band++) {
            const float *values = fused + row_start(around, band, row);
            const float *own = strip_row(around, band, row);
            float level = haze[band];
            float unit = units[band];
#pragma omp simd
            for (size x = 0; x < width; x++) {
                brightness[x] += (values[x] - level) * unit;
                colour[x] += own[x];
            }
        }
        const float *uncertainty = strip_row(around, bands, row);
#pragma omp simd
        for (size x = 0; x < width; x++) {
            float square = brightness[x] * brightness[x];
            weights[x] = uncertainty[x] / (square + uncertainty[x] + tiny);
            float bent = (brightness[x] + __builtin_sqrtf(square + bend * uncertainty[x])) / 2;
            brightness[x] = bent / (colour[x] + tiny);
        }
        for (size band = 0; band < bands; band++) {
            float *values = fused + row_start(around, band, row);
            const float *own = strip_row(around, band, row);
            float level = haze[band];
            float span = spans[band];
            size count = span > 0 ? width : 0;
#pragma omp simd
            for (size x = 0; x < count; x++) {
                values[x] += weights[x] * (level + span * own[x] * brightness[x] - values[x]);
            }
        }
    }
}

INLINE float darkest_of_three(const float *above, const float *own, const float *below, size x) {
    return lesser(lesser(above[x], own[x]), below[x]);
}

/* The minimum over each 3×3 neighbourhood. */
void darkest_around(float *out, const float *image, size bands, size height, size width) {
    size last = width - 1;
    for (size line = 0; line < bands * height; line++) {
        const float *own = image + line * width;
        const float *above = line % height > 0 ? own - width : own;
        const float *below = line % height < height - 1 ? own + width : own;
        float *target = out + line * width;
#pragma omp simd
        for (size x = 1; x < last; x++) {
            float sides =
                lesser(darkest_of_three(above, own, below, x - 1), darkest_of_three(above, own, below, x + 1));
            target[x] = lesser(sides, darkest_of_three(above, own, below, x));
        }
        target[0] = lesser(darkest_of_three(above, own, below, 0), darkest_of_three(above, own, below, last > 0));
        target[last] =
            lesser(darkest_of_three(above, own, below, last), darkest_of_three(above, own, below, last - (last > 0)));
    }
}

/* Compresses one band towards its floor, as fusion/floor.py defines it. `levels` upsamples the darkest MS. */
void raise_to_floor(float *band, Strips *levels, const float *pan, const float *dark_pan, float black, float share) {
    const double tiny = 1e-300;
    size width = result_width(levels);
    for (size row = 0; row < result_height(levels); row++) {
        reach_row(levels, row);
        const float *level = strip_row(levels, 0, row);
        float *values = band + row * width;
        int any_low = 0;
#pragma omp simd reduction(| : any_low)
        for (size x = 0; x < width; x++) {
            any_low |= values[x] < 4 * share * level[x] + black;
        }
        for (size x = 0; any_low && x < width; x++) {
            if (values[x] >= 4 * share * level[x] + black || level[x] < 0) {
                continue;
            }
            double here = greater(pan[row * width + x], 0);
            double lowest = share * level[x] * 2 * here / (here + dark_pan[row * width + x] + tiny);
            double above_black = values[x] - black;
            if (above_black < 2 * lowest) {
                values[x] = lowest + lowest * lowest / (3 * lowest - above_black + tiny) + black;
            }
        }
    }
}
