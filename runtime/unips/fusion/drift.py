"""Following an offset that drifts across a scene, as relief and a platform's wobble make it do.

Shifts are measured at the nodes of a lattice, by least squares on the images' gradients (Lucas and Kanade, 1981).
A tilt is a plane through them, which keeps straight edges straight. What is left is followed only where it is large.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from unips.arrays import Array, Points
from unips.console import counted
from unips.fusion.matching import Patch
from unips.imagery.missing import grow, shrink_mask
from unips.imagery.resample import blur, gaussian_matrix
from unips.imagery.scene import Scene
from unips.imagery.sources import widen
from unips.imagery.warp import Drift, Move, sample_at

# In MS pixels.
WORTH_FOLLOWING = 1 / 3
SPACING = 8  # of the nodes, and the deviation of the window that each is measured in
SCALES = (4, 4, 2, 2, 1, 1, 1)  # of the detail in each round. Coarse detail reaches far, and fine detail is exact
MARGIN = 24  # around a block

MOST_NODES = 1500  # along a side, past which they spread out
BLOCK = 1024  # PAN pixels measured at once
CAUTION = 0.03  # a node with this much of the usual evidence moves half as far as that evidence says
SUSPECT, SUSPECT_SHARE = 0.25, 0.05  # if this share of the sampled nodes is this far off the plane, all are measured


@dataclass(frozen=True)
class Nodes:
    """Measurements: `places` [2,N] in PAN pixels, `shifts` [2,N] in MS pixels, and `weights` [N] from 0 to 1."""

    places: Points
    shifts: Points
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
            terms = np.linalg.lstsq(weighted @ design.T, weighted @ nodes.shifts.T, rcond=1e-12)[0].T.astype(np.float64)
            weights = nodes.weights / np.hypot(np.hypot(*(nodes.shifts - terms @ design)), 0.1)
        terms[:, 2] -= terms[:, :2] @ middle[:, 0]
        return cls(terms)


def _band(image: Array, scale: int) -> Array:
    return blur(image, 0.5 * scale) - blur(image, 1.5 * scale)


def _correction(bands: Array, pan: Array, inside: Array, gather: tuple[Array, Array]) -> tuple[Points, Points]:
    """One round: each node's change of shift [2,m,n] and its weight, from both images' detail at one scale."""
    flat = (bands * inside).reshape(len(bands), -1).astype(np.float64)
    moments = flat @ flat.T
    ridge = np.diag(0.01 * moments.diagonal() + 1e-30)
    mixture = np.linalg.solve(moments + ridge, flat @ (pan * inside).ravel())
    intensity = np.tensordot(mixture.astype(np.float32), bands, 1)
    unit = np.sqrt(np.square(pan * inside, dtype=np.float64).mean())
    if unit <= 1e-6 * np.abs(pan).max() or unit < 1e-30:  # there is nothing inside to go by
        nothing = np.zeros((len(gather[0]), len(gather[1])))
        return np.stack([nothing, nothing]), nothing
    pan, intensity = pan / np.float32(unit), intensity / np.float32(unit)

    # Each pixel's say is evened out, or one bright roof would speak for all the ground around it.
    down, across = np.gradient(pan + intensity, axis=(0, 1))
    error, energy = pan - intensity, blur(np.square(pan)[None] + np.square(intensity), 2.0)[0]
    say = inside / (energy + np.float32(0.1))
    products = [
        down * down,
        down * across,
        across * across,
        2 * down * error,
        2 * across * error,
        error * error,
        energy,
    ]
    yy, yx, xx, ey, ex, unexplained, total = gather[0] @ (np.stack(products) * say) @ gather[1].T

    coherence = (1 - unexplained / (total + 1e-6)).clip(0)
    evidence = total * coherence**2
    damping = (yy + xx) * (0.02 + CAUTION / (evidence + 1e-6)) / 2 + 1e-12
    yy, xx = yy + damping, xx + damping
    change = np.stack([xx * ey - yx * ex, yy * ex - yx * ey]) / (yy * xx - yx * yx)
    return change, evidence.clip(0, 1)


def measure_nodes(
    patch: Patch, start: Points, sigma: float, lattice: tuple[Points, Points], scales: Sequence[int]
) -> tuple[Points, Points]:
    """Shifts [2,m,n] and weights [m,n] at the `lattice`'s rows and columns, which are PAN pixels of the patch."""
    axes = patch.grids.rows, patch.grids.columns
    rows, columns = (axis.to_coarse(nodes) for axis, nodes in zip(axes, lattice, strict=True))
    spread = np.diff(rows).max(initial=SPACING)
    gather = gaussian_matrix(rows, axes[0].coarse, spread), gaussian_matrix(columns, axes[1].coarse, spread)
    inside = shrink_mask(patch.clear_places(start), 1).astype(np.float32)
    pan, ms = patch.reduced_pan(start, sigma), patch.ms - patch.ms[:, :1, :1]
    bands = {scale: _band(ms, scale) for scale in set(scales)}

    ys, xs = (np.arange(axis.coarse, dtype=np.float64) for axis in axes)
    shifts = np.zeros((2, len(rows), len(columns)), np.float32)
    for scale in scales:
        moved = pan
        if shifts.any():
            down, right = Drift(shifts, rows, columns).at(ys, xs)
            moved = sample_at(pan, ys[:, None] - down, xs - right)
        change, weights = _correction(bands[scale], _band(moved, scale)[0], inside, gather)
        shifts += change.clip(-scale, scale)
    return shifts + start[:, None, None], weights


def glance(patch: Patch, corner: tuple[int, int], start: Points, sigma: float) -> Nodes:
    """One quick round on a sampled window, whose `corner` is given in the scene."""
    axes = patch.grids.rows, patch.grids.columns
    rows, columns = (axis.centres()[SPACING // 2 :: SPACING] for axis in axes)
    shifts, weights = measure_nodes(patch, start, sigma, (rows, columns), [1])
    places = np.stack(np.meshgrid(rows + corner[0], columns + corner[1], indexing="ij"))
    return Nodes(places.reshape(2, -1), shifts.reshape(2, -1), weights.ravel())


def _measure_everywhere(scene: Scene, plane: Plane, sigma: float, lattice: list[Points]) -> Nodes:
    ratios, (rows, columns) = scene.grids.ratios, lattice
    places = np.stack(np.meshgrid(rows, columns, indexing="ij"))
    shifts, weights = plane(places), np.zeros(places.shape[1:])
    count, extra = max(int(BLOCK / (rows[1] - rows[0])), 4), MARGIN // SPACING
    corners = list(product(range(0, len(rows), count), range(0, len(columns), count)))
    for top, left in counted(corners, "measuring the drift", len(corners)):
        block = slice(top, top + count), slice(left, left + count)
        tall, kept_rows = widen(block[0], extra, len(rows))
        wide, kept_columns = widen(block[1], extra, len(columns))
        start = np.rint(shifts[:, *block].mean((1, 2)) * ratios)  # whole pixels, so that nothing is resampled
        span = [slice(int(nodes[0]), int(nodes[-1]) + 1) for nodes in (rows[tall], columns[wide])]
        window = replace(scene, move=Move((start[0], start[1]))).read(*span)
        if window is None or min(window.ms.shape[1:]) < SPACING:
            continue
        nodes = rows[tall] - span[0].start, columns[wide] - span[1].start
        found, sure = measure_nodes(Patch.of(window), np.zeros(2), sigma, nodes, SCALES)
        shifts[:, *block] = found[:, kept_rows, kept_columns] + (start / ratios)[:, None, None]
        weights[block] = sure[kept_rows, kept_columns]
    return Nodes(places, shifts, weights)


def _large_part(residual: Points, weights: Points) -> Points:
    """What is worth following of the nodes' distance from the plane, [2,m,n]. It fades out between."""
    # A node with little to go by, as on water, takes after its neighbours.
    stack = np.concatenate([residual * weights, weights[None]]).astype(np.float32)
    sums = stack + np.float32(0.05) * blur(stack, 2.0)
    filled = sums[:2] / (sums[2] + 1e-3)
    large = (np.hypot(*filled) > WORTH_FOLLOWING) & (weights > 0.3)
    gate = blur(grow(large, 7)[None].astype(np.float32), 1.0)
    return filled * np.where(gate > 1e-3, gate, 0)


def follow_drift(scene: Scene, glanced: Nodes, shift: Points, sigma: float) -> Drift | None:
    """What must be added to the scene's `shift`, in PAN pixels. None if one shift will do."""
    if glanced.weights.sum() < 4:
        return None
    lattice = []
    for axis in (scene.grids.rows, scene.grids.columns):
        count = np.clip(round(axis.fine / axis.ratio / SPACING) + 1, 2, MOST_NODES)
        lattice.append(np.linspace(0, axis.fine - 1, count))
    plane, residual = Plane.fit(glanced), np.zeros((2, 1, 1))
    off_plane = np.hypot(*(glanced.shifts - plane(glanced.places))) > SUSPECT
    if np.average(off_plane, weights=glanced.weights) > SUSPECT_SHARE:
        nodes = _measure_everywhere(scene, plane, sigma, lattice)
        if nodes.weights.sum() >= 4:
            plane = Plane.fit(Nodes(nodes.places.reshape(2, -1), nodes.shifts.reshape(2, -1), nodes.weights.ravel()))
            residual = _large_part(nodes.shifts - plane(nodes.places), nodes.weights)

    if not residual.any():
        lattice, residual = [nodes[[0, -1]] for nodes in lattice], np.zeros((2, 1, 1))
    tilt = plane(np.stack(np.meshgrid(*lattice, indexing="ij"))) - shift[:, None, None]
    low, high = np.percentile(plane(glanced.places[:, glanced.weights > 0.1 * glanced.weights.max()]), [2, 98], axis=1)
    if not residual.any() and np.hypot(*(high - low)) <= WORTH_FOLLOWING:
        return None
    return Drift(((tilt + residual) * scene.grids.ratios[:, None, None]).astype(np.float32), *lattice)
