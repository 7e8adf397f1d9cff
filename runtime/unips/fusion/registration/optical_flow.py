"""Measuring offsets at the nodes of a lattice, by least squares on the images' gradients (Lucas and Kanade, 1981).

Lengths are in MS pixels, unless they are said to be in the PAN's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Mask, Points
from unips.fusion.registration.matching import MARGIN, Patch
from unips.imagery.geometry.warp import DisplacementField, remap
from unips.imagery.nodata.gap_filling import erode
from unips.resampling.axis import Axis
from unips.resampling.filters import blur, gaussian_matrix
from unips.resampling.grids import Grids
from unips.resampling.mtf import mtf_gain

SPACING = 8  # The nodes lie this far apart, and each is measured in a Gaussian window of this sigma.
CONVERGED = 0.15  # On the finest level, iteration stops at this RMS change.
DAMPING = 0.03  # A node with this weight takes half of its least-squares step.

# For finding the nodes that lie on still ground.
NARROW_WINDOW = 2.5  # This sigma is small, so that a cloud nearby has no influence.
STILL = 0.15  # An offset up to this counts as none.
STILL_WEIGHT = 0.4  # A node needs this weight to be believed still.


@dataclass(frozen=True)
class Nodes:
    """Measurements: `positions` [2,N] in PAN pixels, `offsets` [2,N] in MS pixels, and `weights` [N] from 0 to 1."""

    positions: Points
    offsets: Points
    weights: Points

    @classmethod
    def join(cls, parts: Sequence["Nodes"]) -> "Nodes":
        return cls(*(np.concatenate(arrays, -1) for arrays in zip(*(vars(p).values() for p in parts), strict=True)))


def _stack(patch: Patch, offset: Points, sigma: float) -> Array:
    """[1+B,h,w]: the PAN, shifted and downsampled, and then the bands."""
    return np.concatenate([patch.downsampled_pan(offset, sigma), patch.ms - patch.ms[:, :1, :1]])


def _detail(image: Array, scale: int) -> Array:
    """Downsample [B,h,w] by `scale`, and band-pass filter it to features of one to a few pixels."""
    small = blur(image, 0.5) if scale == 1 else _pyramid_grids(image.shape, scale).downsample(image)
    return small - blur(small, math.sqrt(2))


def _pyramid_grids(shape: tuple[int, ...], scale: int) -> Grids:
    """The grids between an image of this `shape` and its pyramid's level of this `scale`."""
    rows, columns = (Axis(size, max(size // scale, 1), scale) for size in shape[1:])
    return Grids(rows, columns, (mtf_gain(0.5),))


def _intensity(bands: Array, pan: Array, inside: Array) -> Array:
    """The combination of the bands' detail that best fits the PAN's, by ridge regression over the pixels `inside`."""
    flat = (bands * inside).reshape(len(bands), -1)
    flat /= np.float32(max(flat.max(), -flat.min(), 1e-30))  # or their squares might overflow
    moments = (flat @ bands.reshape(flat.shape).T).astype(np.float64)
    ridge = np.diag(0.01 * moments.diagonal() + 1e-30)
    return np.tensordot(np.linalg.solve(moments + ridge, flat @ pan.ravel()).astype(np.float32), bands, 1)


def _correction(bands: Array, pan: Array, inside: Array, gather: tuple[Array, Array]) -> tuple[Points, Points]:
    """One Lucas-Kanade step on both images' detail: each node's change of offset [2,m,n], and its weight [m,n].

    `gather` holds the matrices that sum rows and columns over each node's window.
    """
    unit = np.sqrt(np.square(pan * inside, dtype=np.float64).mean())
    if min(pan.shape) < 2 or unit <= 1e-6 * np.abs(pan).max() or unit < 1e-30:  # no usable pixel has any detail
        nothing = np.zeros((len(gather[0]), len(gather[1])))
        return np.stack([nothing, nothing]), nothing
    pan = pan * np.float32(1 / unit)
    intensity = _intensity(bands, pan, inside)

    # Pixels are weighted by the inverse of the local contrast, or one bright roof would decide its whole window.
    down, across = np.gradient(pan + intensity, axis=(0, 1))
    error, energy = pan - intensity, blur(np.square(pan)[None] + np.square(intensity), 2.0)[0]
    weight = inside / (energy + np.float32(0.1))

    def gathered(values: Array) -> Array:
        return gather[0] @ values @ gather[1].T

    weighted_down, weighted_across = weight * down, weight * across
    yy, yx, xx = gathered(weighted_down * down), gathered(weighted_down * across), gathered(weighted_across * across)
    ey, ex = 2 * gathered(weighted_down * error), 2 * gathered(weighted_across * error)
    unexplained, total = gathered(weight * error * error), gathered(weight * energy)

    coherence = (1 - unexplained / (total + 1e-6)).clip(0)
    evidence = total * coherence**2
    damping = (yy + xx) * (0.02 + DAMPING / (evidence + 1e-6)) / 2 + 1e-12
    yy, xx = yy + damping, xx + damping
    change = np.stack([xx * ey - yx * ex, yy * ex - yx * ey]) / (yy * xx - yx * yx)
    return change, evidence.clip(0, 1)


def measure_nodes(
    patch: Patch, start: Points, sigma: float, lattice: tuple[Points, Points], iterations: Mapping[int, int]
) -> tuple[Points, Points]:
    """Offsets [2,m,n] and weights [m,n] at the `lattice`'s rows and columns, which are PAN pixels of the patch."""
    nodes = patch.grids.rows.to_coarse(lattice[0]), patch.grids.columns.to_coarse(lattice[1])
    spread = np.diff(nodes[0]).max(initial=SPACING)
    usable = erode(patch.usable_pixels(start), 1).astype(np.float32)
    images = _stack(patch, start, sigma)

    offsets = np.zeros((2, *map(len, nodes)), np.float32)
    for scale, count in iterations.items():
        detail, grids = _detail(images, scale), _pyramid_grids(images.shape, scale)
        inside = usable if scale == 1 else (grids.downsample(usable[None])[0] > 0.9).astype(np.float32)
        rows, columns = grids.rows.to_coarse(nodes[0]), grids.columns.to_coarse(nodes[1])
        ys, xs = (np.arange(size, dtype=np.float64) for size in inside.shape)
        gather = gaussian_matrix(rows, len(ys), spread / scale), gaussian_matrix(columns, len(xs), spread / scale)
        for _ in range(count):
            pan = detail[:1]
            if offsets.any():
                down, right = DisplacementField(offsets / np.float32(scale), rows, columns).at(ys, xs)
                pan = remap(pan, ys.astype(np.float32)[:, None] - down, xs.astype(np.float32) - right)
            change, weights = _correction(detail[1:], pan[0], inside, gather)
            offsets += scale * change.clip(-1, 1)
            if scale > 1:  # a coarse level's estimate is noisy, and would bend straight edges
                offsets = blur(offsets, 1.0)
            elif np.sum(weights * np.square(change)) <= CONVERGED**2 * weights.sum():
                break
    return offsets + start[:, None, None], weights


def measure_window(patch: Patch, corner: Points, start: Points, sigma: float) -> Nodes:
    """The nodes of a sampled window, from a single iteration. `corner` is the window's position in the scene."""
    axes = patch.grids.rows, patch.grids.columns
    rows, columns = (axis.centres()[SPACING // 2 :: SPACING] for axis in axes)
    offsets, weights = measure_nodes(patch, start, sigma, (rows, columns), {1: 1})
    positions = np.stack(np.meshgrid(rows + corner[0], columns + corner[1], indexing="ij"))
    return Nodes(positions.reshape(2, -1), offsets.reshape(2, -1), weights.ravel())


def find_still_nodes(patch: Patch, offset: Points, sigma: float, lattice: tuple[Points, Points]) -> Mask:
    """[m,n]: the nodes of the `lattice` that have ground close by for which `offset` is right.

    A node's own window is too wide to tell, since it follows a cloud that covers only a part of it.
    """
    detail = _detail(_stack(patch, offset, sigma), 1)
    gather = []
    for axis, nodes in zip((patch.grids.rows, patch.grids.columns), lattice, strict=True):
        either_side = axis.to_coarse(nodes)[:, None] + np.array([-SPACING, SPACING]) / 4
        inside = either_side.ravel().clip(MARGIN + NARROW_WINDOW, axis.coarse - 1 - MARGIN - NARROW_WINDOW)
        gather.append(gaussian_matrix(inside, axis.coarse, NARROW_WINDOW))
    usable = patch.usable_pixels(offset).astype(np.float32)
    change, weights = _correction(detail[1:], detail[0], usable, (gather[0], gather[1]))
    still = (np.hypot(*change) < STILL) & (weights > STILL_WEIGHT)
    return np.asarray(still.reshape(len(lattice[0]), 2, len(lattice[1]), 2).any((1, 3)))
