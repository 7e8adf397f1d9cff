/* The matrix product, which is most of the network's work.
 *
 * The right factor is cut into panels of 16 columns. One pass keeps a block of the result in registers, and for each
 * step along the depth loads one row of its panels and broadcasts one value from each row of the left factor. A core
 * does about as many loads as multiplications in a cycle, so the block is as square as the registers allow.
 */

#define PANEL 16                     /* Every channel count is a multiple of this. */
#define ACROSS (PANEL / VECTOR_SIZE) /* A panel's row holds so many vectors. */

/* The block: up to WIDEST panels, by as many rows as ROWS_FOR gives for that many. */
#if VECTOR_SIZE == 16 /* AVX-512: up to 24 sums in 32 registers */
#define WIDEST 4
#define ROWS_FOR(panels) ((panels) > 1 ? 6 : 12)
#elif VECTOR_SIZE == 8 /* AVX2: 12 sums in 16 registers */
#define WIDEST 1
#define ROWS_FOR(panels) 6
#elif defined(__aarch64__) /* NEON: 16 sums in 32 registers. Each row's broadcast value takes one too */
#define WIDEST 1
#define ROWS_FOR(panels) 4
#else /* SSE: 12 sums in 16 registers */
#define WIDEST 1
#define ROWS_FOR(panels) 3
#endif
#define DOWN ROWS_FOR(1)

/* The left factor, with any strides. */
typedef struct {
    const float *data;
    size row_step;
    size column_step;
} Left;

/* The right factor. */
typedef struct {
    const float *data;
    size row_step;
    size panel_step;
} Right;

/* What is added to the product, or nothing if `data` is NULL. A bias has a `row_step` of 0. */
typedef struct {
    const float *data;
    size row_step;
} Addend;

#define NO_ADDEND ((Addend){NULL, 0})

typedef enum {
    REPLACE,
    ACCUMULATE
} Mode;

INLINE Left row_major(const float *data, size row_step) {
    return (Left){data, row_step, 1};
}

/* Weights are packed so that each panel is contiguous. */
INLINE Right packed(const float *data, size depth) {
    return (Right){data, PANEL, depth * PANEL};
}

/* The size of a pass. It is known when compiling, so the loops over it unroll and the sums stay in registers. */
typedef struct {
    int rows;
    int panels;
    bool is_bf16; /* whether both factors hold pairs of bf16, in which the depth is then counted */
} Block;

/* The micro-kernel: one block of the result, summed over the whole depth. */
INLINE void pass(const Block block, float *out, size out_step, Left a, Right b, size depth, Addend addend) {
    const int vectors = block.panels * ACROSS;
    vec sums[DOWN][WIDEST * ACROSS];
#pragma GCC unroll 32
    for (int i = 0; i < block.rows * vectors; i++) {
        sums[i / vectors][i % vectors] = splat(0);
    }
    /* The empty asm hides how the rows' addresses are related. Otherwise Clang derives each from the one before, on
     * every step, and that chain of additions takes longer than the multiplications. */
    const float *a_rows[DOWN];
#pragma GCC unroll 16
    for (int i = 0; i < block.rows; i++) {
        a_rows[i] = a.data + i * a.row_step;
        if (!__builtin_constant_p(a.row_step)) {
            __asm__("" : "+r"(a_rows[i]));
        }
    }
    size column = 0;
    for (const float *end = b.data + depth * b.row_step; b.data != end; b.data += b.row_step) {
#pragma GCC unroll 16
        for (int i = 0; i < block.rows; i++) {
#pragma GCC unroll 16
            for (int j = 0; j < vectors; j++) {
                vec right = load(b.data + j / ACROSS * b.panel_step + j % ACROSS * VECTOR_SIZE);
                if (block.is_bf16) {
                    sums[i][j] = add_pair_products(sums[i][j], a_rows[i] + column, right);
                } else {
                    sums[i][j] += a_rows[i][column] * right;
                }
            }
        }
        column += a.column_step;
    }
    if (addend.data) {
#pragma GCC unroll 32
        for (int i = 0; i < block.rows * vectors; i++) {
            sums[i / vectors][i % vectors] +=
                load(addend.data + i / vectors * addend.row_step + i % vectors * VECTOR_SIZE);
        }
    }
#pragma GCC unroll 32
    for (int i = 0; i < block.rows * vectors; i++) {
        store(out + i / vectors * out_step + i % vectors * VECTOR_SIZE, sums[i / vectors][i % vectors]);
    }
}

/* Runs as many passes as fit from `row` on, and returns the first row that remains. */
INLINE size passes(const Block block, size row, size rows, float *out, size out_step, Left a, Right b, size depth,
                   Addend addend) {
    for (; row + block.rows <= rows; row += block.rows) {
        Left a_rows = {a.data + row * a.row_step, a.row_step, a.column_step};
        Addend own = {addend.data ? addend.data + row * addend.row_step : NULL, addend.row_step};
        pass(block, out + row * out_step, out_step, a_rows, b, depth, own);
    }
    return row;
}

/* Every row of a strip that is `panels` wide. */
INLINE void strip(const int panels, const bool is_bf16, size rows, float *out, size out_step, Left a, Right b,
                  size depth, Addend addend) {
    size row = passes((Block){ROWS_FOR(panels), panels, is_bf16}, 0, rows, out, out_step, a, b, depth, addend);
    row = passes((Block){ROWS_FOR(panels) > 4 ? 4 : 2, panels, is_bf16}, row, rows, out, out_step, a, b, depth, addend);
    passes((Block){1, panels, is_bf16}, row, rows, out, out_step, a, b, depth, addend);
}

INLINE void strips(const bool is_bf16, float *out, size out_step, Left a, Right b, size rows, size depth, size columns,
                   Addend addend) {
    for (size left = columns / PANEL; left > 0; left -= WIDEST) {
        switch (min_size(left, WIDEST)) {
#if WIDEST == 4
        case 4:
            strip(4, is_bf16, rows, out, out_step, a, b, depth, addend);
            break;
        case 3:
            strip(3, is_bf16, rows, out, out_step, a, b, depth, addend);
            break;
        case 2:
            strip(2, is_bf16, rows, out, out_step, a, b, depth, addend);
            break;
#endif
        default:
            strip(1, is_bf16, rows, out, out_step, a, b, depth, addend);
        }
        out += WIDEST * PANEL;
        b.data += WIDEST * b.panel_step;
        addend.data = addend.data ? addend.data + WIDEST * PANEL : NULL;
    }
}

/* out [rows,columns] = a [rows,depth] · b [depth,columns] + addend. `out` may be `a` if it has at most WIDEST panels.
 */
static __attribute__((noinline)) void multiply_add(float *out, size out_step, Left a, Right b, size rows, size depth,
                                                   size columns, Addend addend) {
    strips(false, out, out_step, a, b, rows, depth, columns, addend);
}

INLINE void multiply(float *out, size out_step, Left a, Right b, size rows, size depth, size columns, Mode mode) {
    multiply_add(out, out_step, a, b, rows, depth, columns, (Addend){mode == ACCUMULATE ? out : NULL, out_step});
}

/* The same product for contiguous matrices of the networks' usual size, with all strides known when compiling. */
#define USUAL_DEPTH 32
static __attribute__((noinline)) void multiply_usual(float *out, const float *a, const float *b, size rows,
                                                     const float *bias) {
    const int panels = WIDEST > 1 ? USUAL_DEPTH / PANEL : 1;
    for (int left = 0; left < USUAL_DEPTH; left += panels * PANEL) {
        strip(panels, false, rows, out + left, USUAL_DEPTH, row_major(a, USUAL_DEPTH),
              packed(b + left * USUAL_DEPTH, USUAL_DEPTH), USUAL_DEPTH, (Addend){bias ? bias + left : NULL, 0});
    }
}
