/* The layers of the paper's network that work across one pixel's channels. unips_model/paper/layers.py defines them,
 * and has the same constants. */

#define EPSILON 1e-5f
#define LEAST_LENGTH 1e-6f
#define LARGEST_PRODUCT 0.999f
#define POLE_MARGIN 1e-6f

/* A pixel's mean and 1/sigma, in every element. */
typedef struct {
    vec mean;
    vec inverse_sigma;
} Spread;

INLINE Spread spread_of(const float *x, size channels) {
    vec sum = splat(0), squares = splat(0);
    for (size c = 0; c < channels; c += VECTOR_SIZE) {
        sum += load(x + c);
    }
    vec mean = reduce_sum(sum) * (1.f / channels);
    for (size c = 0; c < channels; c += VECTOR_SIZE) {
        squares += (load(x + c) - mean) * (load(x + c) - mean);
    }
    return (Spread){mean, 1 / square_root(reduce_sum(squares) * (1.f / channels) + EPSILON)};
}

/* The channel norm of `x`, without its gain. `y` may be `x`. */
static void channel_norm(float *y, const float *x, size pixels, size channels) {
    for (size i = 0; i < pixels * channels; i += channels) {
        Spread spread = spread_of(x + i, channels);
        for (size c = 0; c < channels; c += VECTOR_SIZE) {
            store(y + i + c, (load(x + i + c) - spread.mean) * spread.inverse_sigma);
        }
    }
}

/* Turns the gradient of a channel norm's result into that of its input `x`, in place. */
static void channel_norm_backward(float *gradient, const float *x, size pixels, size channels) {
    for (size i = 0; i < pixels * channels; i += channels) {
        Spread spread = spread_of(x + i, channels);
        vec sum = splat(0), products = splat(0);
        for (size c = i; c < i + channels; c += VECTOR_SIZE) {
            sum += load(gradient + c);
            products += load(gradient + c) * (load(x + c) - spread.mean);
        }
        vec mean = reduce_sum(sum) * (1.f / channels);
        vec slope = reduce_sum(products) * (1.f / channels) * spread.inverse_sigma * spread.inverse_sigma;
        for (size c = i; c < i + channels; c += VECTOR_SIZE) {
            store(gradient + c,
                  (load(gradient + c) - mean - (load(x + c) - spread.mean) * slope) * spread.inverse_sigma);
        }
    }
}

/* A pixel's squared length, or that of the least length, in every element. */
INLINE vec squared_length(const float *x, size channels) {
    vec squares = splat(0);
    for (size c = 0; c < channels; c += VECTOR_SIZE) {
        squares += load(x + c) * load(x + c);
    }
    return maximum(splat(LEAST_LENGTH * LEAST_LENGTH), reduce_sum(squares));
}

INLINE vec geometric_series(vec cosines) {
    return 1 / ((1 + POLE_MARGIN) - clamp(cosines, LARGEST_PRODUCT));
}

/* The interaction's four terms, side by side for each pixel. Both `u` and `w` have been through tanh. */
static void interaction_series(float *terms, const float *u, const float *w, size pixels, size channels) {
    for (size i = 0; i < pixels * channels; i += channels) {
        vec inverse_lengths = 1 / square_root(squared_length(u + i, channels) * squared_length(w + i, channels));
        for (size c = 0; c < channels; c += VECTOR_SIZE) {
            float *own = terms + 4 * i + c;
            vec of_latent = load(u + i + c), of_pan = load(w + i + c);
            store(own, of_latent);
            store(own + channels, of_pan);
            store(own + 2 * channels, small_exponential(of_latent * of_pan));
            store(own + 3 * channels, geometric_series(of_latent * of_pan * inverse_lengths));
        }
    }
}

/* From the `gradient` of u and of the two series, side by side for each pixel, to `y`: that of u before its tanh. */
static void interaction_series_backward(float *y, const float *gradient, const float *u, const float *w, size pixels,
                                        size channels) {
    for (size i = 0; i < pixels * channels; i += channels) {
        vec u_squared = squared_length(u + i, channels);
        vec inverse_lengths = 1 / square_root(u_squared * squared_length(w + i, channels));
        vec along_u = splat(0);
        for (size c = 0; c < channels; c += VECTOR_SIZE) {
            const float *own = gradient + 3 * i + c;
            vec of_pan = load(w + i + c), product = load(u + i + c) * of_pan;
            vec cosines = product * inverse_lengths, geometric = geometric_series(cosines);
            vec of_cosines = load(own + 2 * channels) * geometric * geometric;
            of_cosines = pick(clamp(cosines, LARGEST_PRODUCT) == cosines, of_cosines, splat(0));
            along_u += of_cosines * cosines;
            vec of_product = load(own + channels) * small_exponential(product) + of_cosines * inverse_lengths;
            store(y + i + c, load(own) + of_product * of_pan);
        }
        along_u = pick(u_squared > LEAST_LENGTH * LEAST_LENGTH, reduce_sum(along_u) / u_squared, splat(0));
        for (size c = i; c < i + channels; c += VECTOR_SIZE) {
            store(y + c, (load(y + c) - along_u * load(u + c)) * (1 - load(u + c) * load(u + c)));
        }
    }
}
