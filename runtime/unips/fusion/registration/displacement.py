"""Following an offset that drifts across a scene, as relief and a platform's wobble make it do.

Shifts are measured at the nodes of a lattice, by least squares on the images' gradients (Lucas and Kanade, 1981).
A tilt is a plane through them, which keeps straight edges straight. What is left is followed only where it is large.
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
WORTH_FOLLOWING = 1 / 3
SPACING = 8  # of the nodes, and the deviation of the window that each is measured in
# The most rounds on the images shrunk by each factor. Coarse detail reaches far, and fine detail is exact.
ROUNDS = {4: 2, 2: 2, 1: 3}
SETTLED = 0.15  # the RMS change after which no more rounds are taken at full size
MARGIN = 24  # around a block

MOST_NODES = 1500  # along a side, past which they spread out
BLOCK = 1024  # PAN pixels measured at once
CAUTION = 0.03  # a node with this much of the usual evidence moves half as far as that evidence says
SUSPECT, SUSPECT_SHARE = 0.25, 0.05  # if this share of the sampled nodes is this far off the plane, all are measured


@dataclass(frozen=True)
class Nodes:
    """Measurements: `places` [2,N] in PAN pixels, `offsets` [2,N] in MS pixels, and `weights` [N] from 0 to 1."""

    places: Points
    offsets: Points
    weights: Points

    @classmethod
    def join(cls, parts: Sequence["Nodes"]) -> "Nodes":
        return cls(*(np.concatenate(arrays, -1) for arrays in zip(*(vars(p).values() for p in parts), strict=True)))


@dataclass(frozen=True)
class Plane:
    """Shifts that are linear in the place: `terms` [2,3] multiply its row, its column and 1."""

    terms: Points

    def __call__(self, places: Points) -> Points:
        return np.tensordot(self.terms, np.stack([*places, np.ones_like(places[0])]), 1)

    @classmethod
    def fit(cls, nodes: Nodes) -> "Plane":
        """Near the least absolute error, so that clouds and a wrongly matched window do not tilt it."""
        middle = nodes.places.mean(1, keepdims=True)
        design = np.vstack([nodes.places - middle, np.ones(len(nodes.weights))])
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
    """What lies between a pixel and a few, in the image shrunk by `scale`."""
    small = blur(image, 0.5) if scale == 1 else _pyramid_grids(image.shape, scale).downsample(image)
    return small - blur(small, math.sqrt(2))


def _pyramid_grids(shape: tuple[int, ...], scale: int) -> Grids:
    rows, columns = (Axis(size, max(size // scale, 1), scale) for size in shape[1:])
    return Grids(rows, columns, (mtf_gain(0.5),))


def _intensity(bands: Array, pan: Array, inside: Array) -> Array:
    """The mix of the bands' detail that is nearest to the PAN's."""
    flat = (bands * inside).reshape(len(bands), -1)
    flat /= np.float32(max(flat.max(), -flat.min(), 1e-30))  # or their squares might overflow
    moments = (flat @ bands.reshape(flat.shape).T).astype(np.float64)
    ridge = np.diag(0.01 * moments.diagonal() + 1e-30)
    return np.tensordot(np.linalg.solve(moments + ridge, flat @ pan.ravel()).astype(np.float32), bands, 1)


def _correction(bands: Array, pan: Array, inside: Array, gather: tuple[Array, Array]) -> tuple[Points, Points]:
    """One round: each node's change of shift [2,m,n] and its weight, from both images' detail at one scale."""
    unit = np.sqrt(np.square(pan * inside, dtype=np.float64).mean())
    if min(pan.shape) < 2 or unit <= 1e-6 * np.abs(pan).max() or unit < 1e-30:  # there is nothing inside to go by
        nothing = np.zeros((len(gather[0]), len(gather[1])))
        return np.stack([nothing, nothing]), nothing
    pan = pan * np.float32(1 / unit)
    intensity = _intensity(bands, pan, inside)

    # Each pixel's say is evened out, or one bright roof would speak for all the ground around it.
    down, across = np.gradient(pan + intensity, axis=(0, 1))
    error, energy = pan - intensity, blur(np.square(pan)[None] + np.square(intensity), 2.0)[0]
    say = inside / (energy + np.float32(0.1))

    def gathered(values: Array) -> Array:
        return gather[0] @ values @ gather[1].T

    said_down, said_across = say * down, say * across
    yy, yx, xx = gathered(said_down * down), gathered(said_down * across), gathered(said_across * across)
    ey, ex = 2 * gathered(said_down * error), 2 * gathered(said_across * error)
    unexplained, total = gathered(say * error * error), gathered(say * energy)

    coherence = (1 - unexplained / (total + 1e-6)).clip(0)
    evidence = total * coherence**2
    damping = (yy + xx) * (0.02 + CAUTION / (evidence + 1e-6)) / 2 + 1e-12
    yy, xx = yy + damping, xx + damping
    change = np.stack([xx * ey - yx * ex, yy * ex - yx * ey]) / (yy * xx - yx * yx)
    return change, evidence.clip(0, 1)


def measure_nodes(
    patch: Patch, start: Points, sigma: float, lattice: tuple[Points, Points], rounds: Mapping[int, int]
) -> tuple[Points, Points]:
    """Shifts [2,m,n] and weights [m,n] at the `lattice`'s rows and columns, which are PAN pixels of the patch."""
    nodes = patch.grids.rows.to_coarse(lattice[0]), patch.grids.columns.to_coarse(lattice[1])
    spread = np.diff(nodes[0]).max(initial=SPACING)
    clear = erode(patch.clear_places(start), 1).astype(np.float32)
    images = np.concatenate([patch.downsampled_pan(start, sigma), patch.ms - patch.ms[:, :1, :1]])

    offsets = np.zeros((2, *map(len, nodes)), np.float32)
    for scale, count in rounds.items():
        detail, grids = _detail(images, scale), _pyramid_grids(images.shape, scale)
        inside = clear if scale == 1 else (grids.downsample(clear[None])[0] > 0.9).astype(np.float32)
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
            if scale > 1:  # coarse detail has little to go by, and its noise would bend straight edges
                offsets = blur(offsets, 1.0)
            elif np.sum(weights * np.square(change)) <= SETTLED**2 * weights.sum():
                break
    return offsets + start[:, None, None], weights


def measure_window(patch: Patch, corner: tuple[int, int], start: Points, sigma: float) -> Nodes:
    """One quick round on a sampled window, whose `corner` is given in the scene."""
    axes = patch.grids.rows, patch.grids.columns
    rows, columns = (axis.centres()[SPACING // 2 :: SPACING] for axis in axes)
    offsets, weights = measure_nodes(patch, start, sigma, (rows, columns), {1: 1})
    places = np.stack(np.meshgrid(rows + corner[0], columns + corner[1], indexing="ij"))
    return Nodes(places.reshape(2, -1), offsets.reshape(2, -1), weights.ravel())


def _measure_everywhere(scene: Scene, plane: Plane, sigma: float, lattice: list[Points], workers: Workers) -> Nodes:
    ratios, (rows, columns) = scene.grids.ratios, lattice
    places = np.stack(np.meshgrid(rows, columns, indexing="ij"))
    offsets, weights = plane(places), np.zeros(places.shape[1:])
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
        found, sure = measure_nodes(Patch.of(window), np.zeros(2), sigma, nodes, ROUNDS)
        offsets[:, *block] = found[:, kept_rows, kept_columns] + (start / ratios)[:, None, None]
        weights[block] = sure[kept_rows, kept_columns]

    for _ in counted(workers.map(measure, blocks), "measuring the drift", len(blocks)):
        pass
    return Nodes(places, offsets, weights)


def _large_part(residual: Points, weights: Points) -> Points:
    """What is worth following of the nodes' distance from the plane, [2,m,n]. It fades out between."""
    # A node with little to go by, as on water, takes after its neighbours.
    stack = np.concatenate([residual * weights, weights[None]]).astype(np.float32)
    sums = stack + np.float32(0.05) * blur(stack, 2.0)
    filled = sums[:2] / (sums[2] + 1e-3)
    large = (np.hypot(*filled) > WORTH_FOLLOWING) & (weights > 0.3)
    gate = blur(dilate(large, 7)[None].astype(np.float32), 1.0)
    return filled * np.where(gate > 1e-3, gate, 0)


def estimate_displacement(
    scene: Scene, sampled_nodes: Nodes, offset: Points, sigma: float, workers: Workers
) -> DisplacementField | None:
    """What must be added to the scene's `offset`, in PAN pixels. None if one shift will do."""
    if sampled_nodes.weights.sum() < 4:
        return None
    lattice = []
    for axis in (scene.grids.rows, scene.grids.columns):
        count = np.clip(round(axis.fine / axis.ratio / SPACING) + 1, 2, MOST_NODES)
        lattice.append(np.linspace(0, axis.fine - 1, count))
    plane, residual = Plane.fit(sampled_nodes), np.zeros((2, 1, 1))
    off_plane = np.hypot(*(sampled_nodes.offsets - plane(sampled_nodes.places))) > SUSPECT
    if np.average(off_plane, weights=sampled_nodes.weights) > SUSPECT_SHARE:
        nodes = _measure_everywhere(scene, plane, sigma, lattice, workers)
        if nodes.weights.sum() >= 4:
            plane = Plane.fit(Nodes(nodes.places.reshape(2, -1), nodes.offsets.reshape(2, -1), nodes.weights.ravel()))
            residual = _large_part(nodes.offsets - plane(nodes.places), nodes.weights)

    if not residual.any():
        lattice, residual = [nodes[[0, -1]] for nodes in lattice], np.zeros((2, 1, 1))
    tilt = plane(np.stack(np.meshgrid(*lattice, indexing="ij"))) - offset[:, None, None]
    low, high = np.percentile(
        plane(sampled_nodes.places[:, sampled_nodes.weights > 0.1 * sampled_nodes.weights.max()]), [2, 98], axis=1
    )
    if not residual.any() and np.hypot(*(high - low)) <= WORTH_FOLLOWING:
        return None
    return DisplacementField(((tilt + residual) * scene.grids.ratios[:, None, None]).astype(np.float32), *lattice)
