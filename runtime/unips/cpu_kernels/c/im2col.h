/* The windows of a direct convolution, copied side by side so that it becomes one matrix product (im2col). */

typedef struct {
    const float *x;
    size depth; /* the channels of `x` */
    Weights weights;
    size side;
    size stride;
} Convolution;

/* Copies one row of a window, which starts at (`row`, `left`) of the input, with zeros outside the image. */
static void gather_edge_row(float *target, const Convolution *args, size height, size width, size row, size left) {
    size from = max_size(-left, 0);
    size to = row < 0 || row >= height ? 0 : min_size(args->side, width - left);
    memset(target, 0, args->side * args->depth * sizeof(float));
    if (to > from) {
        memcpy(target + from * args->depth, args->x + (row * width + left + from) * args->depth,
               (to - from) * args->depth * sizeof(float));
    }
}

/* A row of a window is too short to be worth calling memcpy. Its last vector may overlap the one before. */
INLINE void copy_short(float *target, const float *source, size length) {
    for (size i = 0; i < length - VECTOR_SIZE; i += VECTOR_SIZE) {
        store(target + i, load(source + i));
        __asm__(""); /* or the compiler calls memcpy after all */
    }
    store(target + length - VECTOR_SIZE, load(source + length - VECTOR_SIZE));
}

/* The windows of `count` pixels of the result, which begin at `column` and lie in one `row`. */
static void gather_run(float *windows, const Call *call, Convolution args, size row, size column, size count) {
    size height = call->height * args.stride;
    size width = call->width * args.stride;
    size length = args.side * args.depth;
    for (size i = 0; i < args.side; i++) {
        size y = row * args.stride - (args.side - 1) / 2 + i;
        size last_whole = y >= 0 && y < height && length >= VECTOR_SIZE ? width - args.side : -1;
        size left = column * args.stride - (args.side - 1) / 2;
        float *target = windows + i * length;
        for (size pixel = 0; pixel < count; pixel++, left += args.stride, target += args.side * length) {
            if (left >= 0 && left <= last_whole) {
                copy_short(target, args.x + (y * width + left) * args.depth, length);
            } else {
                gather_edge_row(target, &args, height, width, y, left);
            }
        }
    }
}

static void gather_windows(float *windows, const Call *call, Convolution args, size first, size count) {
    for (size done = 0, run; done < count; done += run) {
        size column = (first + done) % call->width;
        run = min_size(count - done, call->width - column);
        gather_run(windows + done * args.side * args.side * args.depth, call, args, (first + done) / call->width,
                   column, run);
    }
}
