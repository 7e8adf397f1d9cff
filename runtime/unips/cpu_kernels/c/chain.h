/* The chain: pixelwise ops that are applied to each block of a kernel's result while it is still in the cache. */

#define CHUNK (8 * BLOCK) /* A thread takes so many pixels at a time. */
#define BETA 0.99f        /* The interaction block's geometric series has this ratio. */

/* table.py has the same codes. */
typedef enum {
    END,
    ADD_IMAGE,
    MUL_IMAGE,
    ADD_CHANNELS,
    MUL_CHANNELS,
    SILU,
    GELU,
    TANH,
    PROJECT,
    ADD_PROJECTED,
    INTERACT,
    ADD_SCALED,
    SILU_BACKWARD,
    GELU_BACKWARD,
    HOLD,
    CONVOLVE,
    SUBTRACT_IMAGE,
    CHANNEL_NORM,
    CHANNEL_NORM_BACKWARD,
    CLAMP,
    CLAMP_BACKWARD
} Op;

/* One op of a chain. HOLD keeps the block for later ops, so that an image which only they read is never stored.
 * CONVOLVE replaces the block with a convolution of its operand. */
struct Link {
    size op;
    const float *operand;
    size operand_step; /* floats for each of its pixels, or 0 if all have the same */
    size held;         /* if not 0, the operand is the block that HOLD kept under this number */
    Weights weights;
    size side; /* of CONVOLVE's window */
};

/* The interaction block's four terms, for one block of pixels. `w` has already been through tanh. */
static void interaction_terms(float *terms, float *a, const float *w, size pixels, size channels) {
    for (size i = 0; i < pixels * channels; i += VECTOR_SIZE) {
        store(a + i, vector_tanh(load(a + i)));
    }
    for (size pixel = 0; pixel < pixels; pixel++) {
        for (size c = 0; c < channels; c += VECTOR_SIZE) {
            vec u = load(a + pixel * channels + c);
            vec v = load(w + pixel * channels + c);
            float *own = terms + 4 * pixel * channels + c;
            store(own, u);
            store(own + channels, v);
            store(own + 2 * channels, small_exponential(u * v));
            store(own + 3 * channels, 1 / (1 - BETA * u * v));
        }
    }
}

INLINE void activate(vec (*function)(vec), float *y, size count) {
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        store(y + i, function(load(y + i)));
    }
}

INLINE void add(float *y, const float *x, size count) {
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        store(y + i, load(y + i) + load(x + i));
    }
}

INLINE void subtract(float *y, const float *x, size count) {
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        store(y + i, load(y + i) - load(x + i));
    }
}

INLINE void scale(float *y, const float *x, size count) {
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        store(y + i, load(y + i) * load(x + i));
    }
}

/* y += x · factors, which has one value for each channel. */
INLINE void add_scaled(float *y, const float *x, const float *factors, size pixels, size channels) {
    for (size i = 0; i < pixels * channels; i += channels) {
        for (size c = 0; c < channels; c += VECTOR_SIZE) {
            store(y + i + c, load(y + i + c) + load(x + i + c) * load(factors + c));
        }
    }
}

/* An activation's backward pass: multiplies the gradient `y` by the derivative at the input `x`. */
INLINE void scale_by_derivative(vec (*derivative)(vec), float *y, const float *x, size count) {
    for (size i = 0; i < count; i += VECTOR_SIZE) {
        store(y + i, load(y + i) * derivative(load(x + i)));
    }
}

/* The chain's scratch has the held blocks at its end, and room for any op's own work before them. */
INLINE float *held_block(const Call *call, size number) {
    return kernel_scratch(call) - number * BLOCK * call->channels;
}

INLINE const float *operand_at(const Call *call, const Link *link, size first) {
    return link->held ? held_block(call, link->held) : link->operand + first * link->operand_step;
}

/* Multiplies `x` by the link's weights. An addition that follows is done too, and the last link used is returned. */
INLINE const Link *project(const Call *call, const Link *link, const float *x, size first, size pixels) {
    const Link *next = link + 1;
    bool adds = next->op == ADD_IMAGE || next->op == ADD_CHANNELS;
    Addend addend = {adds ? operand_at(call, next, first) : NULL, adds ? next->operand_step : 0};
    apply_weights(call->out + first * call->channels, x, link->weights, pixels, call->channels, addend);
    return adds ? next : link;
}

/* Applies the chain to at most BLOCK pixels of the result, starting at the pixel `first`. */
static void run_chain(const Call *call, size first, size pixels) {
    size channels = call->channels;
    size count = pixels * channels;
    float *y = call->out + first * channels;
    float *scratch = call->scratch;
    for (const Link *link = call->chain; link->op != END; link++) {
        const float *operand = link->operand || link->held ? operand_at(call, link, first) : NULL;
        switch (link->op) {
        case ADD_IMAGE:
            add(y, operand, count);
            break;
        case MUL_IMAGE:
            scale(y, operand, count);
            break;
        case ADD_CHANNELS:
            for (size i = 0; i < count; i += channels) {
                add(y + i, operand, channels);
            }
            break;
        case MUL_CHANNELS:
            if (link[1].op == ADD_CHANNELS && link[2].op == SILU) { /* a group norm and its activation */
                scaled_silu(y, y, operand, link[1].operand, pixels, channels);
                link += 2;
                break;
            }
            for (size i = 0; i < count; i += channels) {
                scale(y + i, operand, channels);
            }
            break;
        case SILU:
            activate(silu, y, count);
            break;
        case GELU:
            activate(gelu, y, count);
            break;
        case TANH:
            activate(vector_tanh, y, count);
            break;
        case PROJECT:
            operand = channels <= WIDEST * PANEL ? y : memcpy(scratch, y, count * sizeof(float));
            link = project(call, link, operand, first, pixels);
            break;
        case ADD_PROJECTED:
            apply_weights(y, operand, link->weights, pixels, channels, (Addend){y, channels});
            break;
        case INTERACT:
            interaction_terms(scratch, y, operand, pixels, channels);
            link = project(call, link, scratch, first, pixels);
            break;
        case ADD_SCALED:
            add_scaled(y, operand, link->weights.data, pixels, channels);
            break;
        case SILU_BACKWARD:
            scale_by_derivative(silu_derivative, y, operand, count);
            break;
        case GELU_BACKWARD:
            scale_by_derivative(gelu_derivative, y, operand, count);
            break;
        case SUBTRACT_IMAGE:
            subtract(y, operand, count);
            break;
        case CHANNEL_NORM:
            channel_norm(y, y, pixels, channels);
            break;
        case CHANNEL_NORM_BACKWARD:
            channel_norm_backward(y, operand, pixels, channels);
            break;
        case CLAMP:
            activate(unit_clamp, y, count);
            break;
        case CLAMP_BACKWARD:
            scale_by_derivative(unit_clamp_derivative, y, operand, count);
            break;
        case HOLD:
            memcpy(held_block(call, link->held), y, count * sizeof(float));
            break;
        case CONVOLVE:
            if (link->side > 1) {
                Convolution convolution = {link->operand, link->operand_step, link->weights, link->side, 1};
                gather_windows(scratch, call, convolution, first, pixels);
                operand = scratch;
            }
            link = project(call, link, operand, first, pixels);
            break;
        }
    }
}

/* Computes `count` pixels of the result, starting at the pixel `first`, and writes them to `y`. */
typedef void BlockKernel(const Call *call, const void *arguments, float *y, size first, size count);

typedef struct {
    BlockKernel *kernel;
    const void *arguments;
} Blocks;

static void run_blocks(const Call *call, const void *arguments, size start, size pixels) {
    const Blocks *args = arguments;
    for (size first = start; first < start + pixels; first += BLOCK) {
        size count = min_size(BLOCK, start + pixels - first);
        args->kernel(call, args->arguments, call->out + first * call->channels, first, count);
        run_chain(call, first, count);
    }
}

/* Runs a kernel and then the chain on every block of the result. */
static void in_blocks(const Call *call, BlockKernel *kernel, const void *arguments) {
    parallel_for(call, run_blocks, &(Blocks){kernel, arguments}, call->height * call->width, CHUNK);
}

static void copy_block(const Call *call, const void *arguments, float *y, size first, size count) {
    const float *x = arguments;
    memcpy(y, x + first * call->channels, count * call->channels * sizeof(float));
}

/* Applies the chain to a copy of `x`. */
void copy(const Call *call, const float *x) {
    in_blocks(call, copy_block, x);
}
