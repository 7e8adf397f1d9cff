/* Sampling an image at any positions, as imagery/geometry/warp.py defines `remap`.
 *
 * Linear interpolation between oversampled pixels is the same as one filter whose weights are interpolated. So nothing
 * is oversampled here: each pixel mixes its weights from a table, and applies them to the image itself.
 */

#define OVERSAMPLING 4
#define TAPS 10

/* Mixes the weights for a position from `table`, [places,2,PANEL]: those of each oversampled place, and their change
 * up to the next one. It returns the index of the first tap. */
INLINE size mix_weights(float *weights, const float *table, float position, size count) {
    float fine = lesser(count - 1, position > 0 ? position : 0) * OVERSAMPLING;
    int place = (int)fine;
    const float *own = table + (size)place * 2 * PANEL;
    for (size i = 0; i < TAPS; i += VECTOR_SIZE) {
        store(weights + i, load(own + i) + (fine - place) * load(own + PANEL + i));
    }
    return (unsigned)place / OVERSAMPLING;
}

/* `padded` is the image with PANEL more rows and columns, so that every tap lies inside it. */
void remap(float *out, const float *padded, size height, size width, const float *down, const float *across,
           const float *rows, const float *columns, size pixels) {
    size stride = width + PANEL;
    for (size first = 0; first < pixels; first += BLOCK) {
        size count = min_size(BLOCK, pixels - first);
        _Alignas(64) float vertical[BLOCK][PANEL], horizontal[BLOCK][PANEL];
        const float *corners[BLOCK];
        for (size i = 0; i < count; i++) {
            size top = mix_weights(vertical[i], down, rows[first + i], height);
            corners[i] = padded + top * stride + mix_weights(horizontal[i], across, columns[first + i], width);
        }
        for (size i = 0; i < count; i++) {
            vec total = splat(0);
            for (size column = 0; column < TAPS; column += VECTOR_SIZE) {
                vec sum = splat(0);
#pragma GCC unroll 16
                for (size tap = 0; tap < TAPS; tap++) {
                    sum += vertical[i][tap] * load(corners[i] + tap * stride + column);
                }
                total += sum * load(horizontal[i] + column);
            }
            out[first + i] = reduce_sum(total)[0];
        }
    }
}
