"""The Cayley transform: MiT's rows → the mapping T and its inverse T*. One program solves one image, in fp32."""

import triton
import triton.language as tl

BANDS = tl.constexpr(16)


def cayley_constants(latent: int) -> dict[str, int]:
    return {"WIDTH": latent, "COLUMNS": triton.next_power_of_2(latent)}


@triton.jit
def _solve(matrix: tl.tensor, right: tl.tensor) -> tl.tensor:
    """Solve matrix·X = right by Gauss-Jordan elimination.

    Both of our systems have a positive definite symmetric part, so neither needs pivoting.
    """
    down, across = tl.arange(0, BANDS)[:, None], tl.arange(0, BANDS)[None, :]
    for index in range(BANDS):
        pivot_row = down == index
        column = tl.sum(tl.where(across == index, matrix, 0.0), 1, keep_dims=True)
        factors = (column - pivot_row.to(tl.float32)) / tl.sum(tl.where(pivot_row, column, 0.0))
        matrix -= factors * tl.sum(tl.where(pivot_row, matrix, 0.0), 0, keep_dims=True)
        right -= factors * tl.sum(tl.where(pivot_row, right, 0.0), 0, keep_dims=True)
    return right


@triton.jit
def _skew(rows: tl.tensor, mask: tl.tensor, across: tl.tensor, WIDTH: tl.constexpr) -> tuple:
    """A = Δ1 − Δ1ᵀ, padded with zeros out to the columns `across`, and the mask of its entries that are not padding."""
    down = tl.arange(0, BANDS)[:, None]
    square = (tl.load(mask + down) > 0) & (tl.load(mask + across, across < BANDS, 0.0) > 0)
    block = tl.load(rows + down * WIDTH + across, square, 0.0)
    transposed = tl.load(rows + across * WIDTH + down, square, 0.0)
    return block - transposed, square


@triton.jit
def cayley(
    rows: tl.tensor, mask: tl.tensor, mapping: tl.tensor, inverse: tl.tensor, WIDTH: tl.constexpr, COLUMNS: tl.constexpr
) -> None:
    """Rows [N,16,WIDTH] and the band mask [N,16] → T [N,16,WIDTH] and T* [N,WIDTH,16], zero past the last band.

    Padding A with zeros gives diag(Q, I), so one size of solve serves every band count.
    """
    image = tl.program_id(0).to(tl.int64) * BANDS
    rows, mask = rows + image * WIDTH, mask + image
    down, narrow, wide = tl.arange(0, BANDS)[:, None], tl.arange(0, BANDS)[None, :], tl.arange(0, COLUMNS)[None, :]
    present = tl.load(mask + down) > 0
    skew, _ = _skew(rows, mask, narrow, WIDTH)
    wide_skew, square = _skew(rows, mask, wide, WIDTH)
    rotation = _solve((down == narrow).to(tl.float32) + skew, (down == wide).to(tl.float32) - wide_skew)
    forward = tl.where(square, rotation, tl.load(rows + down * WIDTH + wide, present & (wide < WIDTH), 0.0))
    gram = tl.dot(forward, tl.trans(forward), input_precision="ieee") + ((down == narrow) & ~present).to(tl.float32)
    tl.store(mapping + (image + down) * WIDTH + wide, forward, wide < WIDTH)
    tl.store(inverse + image * WIDTH + wide * BANDS + down, _solve(gram, forward), wide < WIDTH)
