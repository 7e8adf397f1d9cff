"""The forward ops of a program, on one image."""

import numpy as np

from unips.arrays import Array, Points
from unips.inference.backends.native import winograd
from unips.inference.backends.native.calls import (
    BLOCK,
    HEADS,
    PANEL,
    SLOTS,
    Calls,
    Chain,
    Packed,
    as_image,
    as_pixels,
    as_weights,
    pack,
)

# A kernel sums chunks of this many pixels in fp32, and NumPy adds up the chunks in fp64.
MOMENTS_CHUNK, ATTENTION_CHUNK = 512, 32 * BLOCK
INTERLEAVED = np.arange(SLOTS).reshape(HEADS, -1).T.ravel()  # This orders the slots by channel, and then by head.
SOURCES = "stored", "joined", "activated", "upsampled", "terms"  # unips/cpu_kernels/c/sources.h has the same order.


def uses_winograd(weight: Array, stride: int) -> bool:
    return weight.shape[-1] in winograd.POINTS and stride == 1 and weight.shape[1] % PANEL == 0


def pack_convolution(weight: Array, stride: int = 1, bf16: bool = False) -> Packed:
    """Pack [out,in,side,side] for `Ops.convolve`, after Winograd's filter transform where that applies.

    Winograd's weights stay in fp32, since its output transform would magnify the rounding of bf16.
    """
    if uses_winograd(weight, stride):
        return pack(winograd.transform_filter(weight))
    return pack(weight.transpose(2, 3, 1, 0).reshape(-1, len(weight)), bf16)


def by_channel(values: Points) -> Array:
    """[C] → [1,C,1,1], in fp32."""
    return values.astype(np.float32).reshape(1, -1, 1, 1)


class Ops(Calls):
    """A method for each of the forward pass's operations in `table.OPERATIONS`."""

    def pack_cells(self, matrix: Array, cell: int) -> Packed:
        """Pack [1,B,cell²·out] as the weights of a 1×1 convolution of the unshuffled bands."""
        by_position = matrix[0].reshape(matrix.shape[1], cell * cell, -1).swapaxes(0, 1)
        return pack(by_position.reshape(-1, by_position.shape[2]), self.bf16)

    def copy(self, chain: Chain, x: Array) -> Array:
        """Apply the chain to a copy of `x`."""
        pixels = self.pixels(x)
        return as_image(self.call("copy", pixels.shape, chain, 0, pixels))

    def convolve(
        self, chain: Chain, x: Array, packed: Packed, side: int, stride: int, measure: bool = False
    ) -> Array | tuple[Array, Points]:
        """A zero-padded convolution, with weights from `pack_convolution`. `measure` adds the result's `moments`."""
        if packed.ndim == 4:
            return self.convolve_source(chain, x, packed, source="stored", side=side, measure=measure)
        depth, channels = x.shape[1], packed.shape[-3] * PANEL
        shape, scratch_size = (x.shape[2] // stride, x.shape[3] // stride, channels), BLOCK * side * side * depth
        arguments = self.pixels(x), depth, as_weights(packed), side, stride
        return as_image(self.call("convolve", shape, chain, scratch_size, *arguments))

    def convolve_source(
        self, chain: Chain, x: Array, packed: Array, *others: Array, source: str, side: int = 3, measure: bool = False
    ) -> Array | tuple[Array, Points]:
        """Winograd's convolution of an image that is worked out from `x` and `others` as it is read."""
        points, panels, depth, _ = packed.shape
        channels, scale, tile = panels * PANEL, 2 if source == "upsampled" else 1, winograd.tile_side(side)
        height, width = scale * x.shape[2], scale * x.shape[3]
        # The tiles in one matrix product. Large weights do not stay in the cache, so they are read for more tiles.
        group = 12 if depth * channels <= 48 * 48 else 24
        scratch_size = (points + 1) * (group * max(depth, channels) + PANEL) + points * depth
        sums = self.pool.empty(-(-(-(-height // tile) * -(-width // tile)) // group), 2, channels) if measure else None
        inputs = [*map(self.pixels, (x, *others)), None, None][:3]
        arguments = side, SOURCES.index(source), *inputs, x.shape[1], depth, packed, group, sums
        result = as_image(self.call("winograd", (height, width, channels), chain, scratch_size, *arguments))
        return result if sums is None else (result, sums.sum(0, np.float64) / (height * width))

    def moments(self, x: Array, y: Array) -> Points:
        """[2,C]: each channel's mean of x, and of x·y."""
        channels, count = x.shape[1], x[0, 0].size
        shape = -(-count // MOMENTS_CHUNK), 1, 2 * channels
        chunks = self.call("moments", shape, (), 0, self.pixels(x), self.pixels(y), count, MOMENTS_CHUNK)
        return chunks.sum(0, np.float64).reshape(2, channels) / count

    def norm_from_moments(
        self, moments: Points, scale: Array, shift: Array, groups: int, epsilon: float
    ) -> tuple[Array, ...]:
        """For each channel: the gain and offset that apply a group norm, and its group's mean and 1/sigma."""
        factors, channels = np.empty((4, 1, moments.shape[1], 1, 1), np.float32), moments.shape[1]
        self.run("norm_from_moments", factors, moments, scale, shift, channels, groups, np.array([epsilon]))
        return tuple(factors)

    def attention_means(self, x: Array, keys: Packed, normalise: int = 0) -> tuple[Array, Array]:
        """Linear attention's softmax-weighted means of the pixels, [SLOTS,C], and each softmax's log-sum-exp.

        With `normalise`, the pixels first pass a channel norm.
        """
        width, count = x.shape[1], x[0, 0].size
        shape = -(-count // ATTENTION_CHUNK), 2 + width, SLOTS
        arguments = self.pixels(x), as_weights(keys), count, ATTENTION_CHUNK, normalise
        chunks = self.call("gather_pixels", shape, (), BLOCK * (SLOTS + width), *arguments)
        maxima = chunks[:, 0].max(0)
        sums = (np.exp(chunks[:, :1] - maxima) * chunks[:, 1:]).sum(0, np.float64).T
        return (sums[:, 1:] / sums[:, :1]).astype(np.float32), (maxima + np.log(sums[:, 0])).astype(np.float32)

    def spread_context(
        self, chain: Chain, x: Array, queries: Array, means: Array, folded: Array, normalise: int = 0
    ) -> Array:
        """Linear attention's second pass, in which each pixel's queries weight the context."""
        pixels, matrices = self.pixels(x), (queries[INTERLEAVED, :, 0, 0].T, fold_context(means, folded)[INTERLEAVED])
        factors = [pack(matrix, self.bf16) for matrix in matrices]
        arguments = pixels, as_weights(factors[0]), as_weights(factors[1]), normalise
        return as_image(self.call("spread_context", pixels.shape, chain, BLOCK * SLOTS, *arguments))

    def by_head(self, x: Array) -> Array:
        """[pixels,HEADS,channels], with zeros up to a whole panel of pixels."""
        count = x[0, 0].size
        return np.pad(self.pixels(x).reshape(count, HEADS, -1), ((0, -count % PANEL), (0, 0), (0, 0)))

    def attend(self, chain: Chain, queries: Array, keys: Array, values: Array) -> Array:
        """Full attention. The queries are already scaled."""
        pixels, keys, values = self.pixels(queries), self.by_head(keys), self.by_head(values)
        factors = pack(keys.transpose(1, 2, 0)), pack(values.swapaxes(0, 1))
        scratch_size = BLOCK * (len(keys) + PANEL)
        return as_image(self.call("attend", pixels.shape, chain, scratch_size, pixels, *factors, len(keys)))

    def unshuffle(self, x: Array, blocksize: int) -> Array:
        """ONNX's SpaceToDepth."""
        _, channels, height, width = x.shape
        shape = height // blocksize, width // blocksize, channels * blocksize**2
        if x.flags.c_contiguous:
            return as_image(self.call("cells_from_planes", shape, (), 0, x, blocksize))
        cells = as_pixels(x).reshape(shape[0], blocksize, shape[1], blocksize, channels)
        return as_image(self.rearranged(cells.swapaxes(1, 2), *shape))

    def shuffle(self, x: Array, blocksize: int) -> Array:
        """ONNX's DepthToSpace."""
        _, channels, height, width = x.shape
        cells = self.pixels(x).reshape(height, width, blocksize, blocksize, -1)
        shape = height * blocksize, width * blocksize, channels // blocksize**2
        return as_image(self.rearranged(cells.swapaxes(1, 2), *shape))

    def to_bands(self, x: Array, matrix: Array, cell: int) -> Array:
        """Shuffle, and multiply each pixel by [1,C,B]. The result is row-major.

        A matrix [1,cell²,C,B] gives each of a cell's pixels from all of the cell's channels.
        """
        positions, bands, rows, columns = cell * cell, matrix.shape[-1], x.shape[2] * cell, x.shape[3] * cell
        if matrix.ndim == 3:
            matrix = np.kron(np.eye(positions, dtype=np.float32)[:, :, None], matrix[0])[None]
        merged = matrix[0].transpose(1, 2, 0).reshape(x.shape[1], -1)
        panels = pack(np.pad(merged, ((0, 0), (0, -merged.shape[1] % PANEL))))
        shape, scratch_size = (bands, rows, columns), x.shape[3] * len(panels) * PANEL
        return self.call("planes_from_cells", shape, (), scratch_size, self.pixels(x), x.shape[1], panels, cell)[None]

    def upsample(self, chain: Chain, x: Array) -> Array:
        """Nearest-neighbour upsampling by 2."""
        _, channels, height, width = x.shape
        return as_image(self.call("upsample", (2 * height, 2 * width, channels), chain, 0, self.pixels(x)))

    def average_pool(self, x: Array) -> Array:
        """The mean of each 2×2 pixels."""
        _, channels, height, width = x.shape
        return as_image(self.call("average_pool", (height // 2, width // 2, channels), (), 0, self.pixels(x)))

    def inject(self, chain: Chain, x: Array, packed: Packed, pan: Array, gains: Array) -> Array:
        """The last layer of release 0.1.0's `nano`. unips/cpu_kernels/c/legacy.h describes the inputs."""
        pixels, pan, gains = map(self.pixels, (x, pan, gains))
        positions, scratch_size = pan.shape[2] // 2, BLOCK * len(packed) * PANEL
        return as_image(
            self.call("inject", gains.shape, chain, scratch_size, pixels, as_weights(packed), pan, gains, positions)
        )


def fold_context(means: Array, folded: Array) -> Array:
    """The context, [SLOTS,C]: each head's means times its merged value and output projections, [HEADS,C,C]."""
    return (means.reshape(HEADS, -1, means.shape[1]) @ folded).reshape(means.shape)
