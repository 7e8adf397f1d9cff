"""Estimating a displacement field: an offset that varies across a scene, because of relief or the platform's jitter.

Offsets are measured at the nodes of a lattice, by least squares on the images' gradients (Lucas and Kanade, 1981).
An affine model is fitted to them, which keeps straight edges straight. Its residual is corrected only where large.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from unips.arrays import Array, Points
from unips.console import counted
from unips.fusion.registration.matching import Patch
from unips.imagery.geometry.warp import DisplacementField, Warp, remap
from unips.imagery.nodata.gap_filling import dilate, erode
from unips.imagery.scene import Scene
from unips.imagery.sources import widen
from unips.resampling.axis import Axis
from unips.resampling.filters import blur, gaussian_matrix
from unips.resampling.grids import Grids
from unips.resampling.mtf import mtf_gain
from unips.workers import Workers

# In MS pixels.
SMALLEST_DISPLACEMENT = 1 / 3  # that is corrected
SPACING = 8  # of the nodes, and the sigma of the Gaussian window that each is measured in
# The most iterations at each level of the pyramid. Coarse levels find large offsets, and the finest gives precision.
ITERATIONS = {4: 2, 2: 2, 1: 3}
CONVERGED = 0.15  # the RMS change at which iteration stops on the finest level
MARGIN = 24  # around a block

MOST_NODES = 1500  # along a side, past which their spacing grows
BLOCK = 1024  # PAN pixels measured at once
DAMPING = 0.03  # a node with this weight takes half of its least-squares step
# If this share of the sampled nodes is this many MS pixels off the plane, the whole scene is measured.
OFF_PLANE_SHARE, OFF_PLANE = 0.05, 0.25


@dataclass(frozen=True)
class Nodes:
    """Measurements: `positions` [2,N] in PAN pixels, `offsets` [2,N] in MS pixels, and `weights` [N] from 0 to 1."""

    positions: Points
    offsets: Points
    weights: Points

    @classmethod
    def join(cls, parts: Sequence["Nodes"]) -> "Nodes":
        return cls(*(np.concatenate(arrays, -1) for arrays in zip(*(vars(p).values() for p in parts), strict=True)))


@dataclass(frozen=True)
class Plane:
    """An affine model of the offset: `terms` [2,3] multiply a position's row, its column and 1."""

    terms: Points

    def __call__(self, positions: Points) -> Points:
        return np.tensordot(self.terms, np.stack([*positions, np.ones_like(positions[0])]), 1)

    @classmethod
    def fit(cls, nodes: Nodes) -> "Plane":
        """Approximate least absolute deviations by reweighting, so that a few wrong nodes do not tilt the plane."""
        middle = nodes.positions.mean(1, keepdims=True)
        design = np.vstack([nodes.positions - middle, np.ones(len(nodes.weights))])
        weights = nodes.weights
        for _ in range(8):
            weighted = design * weights
            terms = np.linalg.lstsq(weighted @ design.T, weighted @ nodes.offsets.T, rcond=1e-12)[0].T.astype(
                np.float64
            )
            weights = nodes.weights / np.hypot(np.hypot(*(nodes.offsets - terms @ design)), 0.1)
        terms[:, 2] -= terms[:, :2] @ middle[:, 0]
        return cls(terms)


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
    images = np.concatenate([patch.downsampled_pan(start, sigma), patch.ms - patch.ms[:, :1, :1]])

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


def measure_window(patch: Patch, corner: tuple[int, int], start: Points, sigma: float) -> Nodes:
    """The nodes of a sampled window, from a single iteration. `corner` is the window's position in the scene."""
    axes = patch.grids.rows, patch.grids.columns
    rows, columns = (axis.centres()[SPACING // 2 :: SPACING] for axis in axes)
    offsets, weights = measure_nodes(patch, start, sigma, (rows, columns), {1: 1})
    positions = np.stack(np.meshgrid(rows + corner[0], columns + corner[1], indexing="ij"))
    return Nodes(positions.reshape(2, -1), offsets.reshape(2, -1), weights.ravel())


def _measure_everywhere(scene: Scene, plane: Plane, sigma: float, lattice: list[Points], workers: Workers) -> Nodes:
    """Read the whole scene in blocks, and measure every node of the `lattice`, starting from the `plane`."""
    ratios, (rows, columns) = scene.grids.ratios, lattice
    positions = np.stack(np.meshgrid(rows, columns, indexing="ij"))
    offsets, weights = plane(positions), np.zeros(positions.shape[1:])
    count, extra = max(int(BLOCK / (rows[1] - rows[0])), 4), MARGIN // SPACING
    blocks = list(product(*([slice(first, first + count) for first in range(0, len(n), count)] for n in lattice)))

    def measure(block: tuple[slice, ...]) -> None:
        tall, kept_rows = widen(block[0], extra, len(rows))
        wide, kept_columns = widen(block[1], extra, len(columns))
        start = np.rint(offsets[:, *block].mean((1, 2)) * ratios)  # whole pixels, so that nothing is resampled
        span = [slice(int(nodes[0]), int(nodes[-1]) + 1) for nodes in (rows[tall], columns[wide])]
        window = replace(scene, warp=Warp((start[0], start[1]))).read(*span)
        if window is None or min(window.ms.shape[1:]) < SPACING:
            return
        nodes = rows[tall] - span[0].start, columns[wide] - span[1].start
        found, found_weights = measure_nodes(Patch.of(window), np.zeros(2), sigma, nodes, ITERATIONS)
        offsets[:, *block] = found[:, kept_rows, kept_columns] + (start / ratios)[:, None, None]
        weights[block] = found_weights[kept_rows, kept_columns]

    for _ in counted(workers.map(measure, blocks), "measuring the displacement", len(blocks)):
        pass
    return Nodes(positions, offsets, weights)


def _large_part(residual: Points, weights: Points) -> Points:
    """The nodes' `residual` [2,m,n] from the plane around the places where it is large, fading to 0 elsewhere."""
    # A node with little texture, as on water, is interpolated from its neighbours.
    stack = np.concatenate([residual * weights, weights[None]]).astype(np.float32)
    sums = stack + np.float32(0.05) * blur(stack, 2.0)
    filled = sums[:2] / (sums[2] + 1e-3)
    large = (np.hypot(*filled) > SMALLEST_DISPLACEMENT) & (weights > 0.3)
    gate = blur(dilate(large, 7)[None].astype(np.float32), 1.0)
    return filled * np.where(gate > 1e-3, gate, 0)


def estimate_displacement(
    scene: Scene, sampled_nodes: Nodes, offset: Points, sigma: float, workers: Workers
) -> DisplacementField | None:
    """What must be added to the scene's `offset`, in PAN pixels. None if the offset alone is enough."""
    if sampled_nodes.weights.sum() < 4:
        return None
    lattice = []
    for axis in (scene.grids.rows, scene.grids.columns):
        count = np.clip(round(axis.fine / axis.ratio / SPACING) + 1, 2, MOST_NODES)
        lattice.append(np.linspace(0, axis.fine - 1, count))
    plane, residual = Plane.fit(sampled_nodes), np.zeros((2, 1, 1))
    off_plane = np.hypot(*(sampled_nodes.offsets - plane(sampled_nodes.positions))) > OFF_PLANE
    if np.average(off_plane, weights=sampled_nodes.weights) > OFF_PLANE_SHARE:
        nodes = _measure_everywhere(scene, plane, sigma, lattice, workers)
        if nodes.weights.sum() >= 4:
            plane = Plane.fit(
                Nodes(nodes.positions.reshape(2, -1), nodes.offsets.reshape(2, -1), nodes.weights.ravel())
            )
            residual = _large_part(nodes.offsets - plane(nodes.positions), nodes.weights)

    if not residual.any():
        lattice, residual = [nodes[[0, -1]] for nodes in lattice], np.zeros((2, 1, 1))
    tilt = plane(np.stack(np.meshgrid(*lattice, indexing="ij"))) - offset[:, None, None]
    low, high = np.percentile(
        plane(sampled_nodes.positions[:, sampled_nodes.weights > 0.1 * sampled_nodes.weights.max()]), [2, 98], axis=1
    )
    if not residual.any() and np.hypot(*(high - low)) <= SMALLEST_DISPLACEMENT:
        return None
    return DisplacementField(((tilt + residual) * scene.grids.ratios[:, None, None]).astype(np.float32), *lattice)
