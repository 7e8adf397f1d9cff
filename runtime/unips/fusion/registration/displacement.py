"""Estimating a displacement field: an offset that varies across a scene, because of relief or the platform's jitter.

An affine model is fitted to the offsets at a lattice's nodes, which keeps straight edges straight. Its residual is
corrected only where it is large. If part of the scene is rigid, with one offset throughout, that offset takes the
affine model's place and that part is held to it, so that thin cloud elsewhere cannot move it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from unips.arrays import Mask, Points, Span
from unips.console import counted
from unips.fusion.registration.appearance import Ground
from unips.fusion.registration.matching import Patch
from unips.fusion.registration.optical_flow import SPACING, Nodes, find_still_nodes, measure_nodes
from unips.imagery.geometry.warp import DisplacementField, Warp
from unips.imagery.nodata.gap_filling import dilate
from unips.imagery.scene import Scene
from unips.imagery.sources import overlap, widen
from unips.resampling.filters import blur
from unips.workers import Workers

# The lengths below are in MS pixels.
SMALLEST_DISPLACEMENT = 1 / 3  # A smaller displacement is left alone.
OFF_PLANE = 0.25  # A node that is this far from the affine model disagrees with it.
RIGID = 0.1  # Most of a rigid part lies this close to one offset.
MARGIN = 24  # Each part of the scene is read with this margin.

# If this share of the sampled nodes is off the plane, the whole scene is measured.
OFF_PLANE_SHARE = 0.05
OFF_PLANE_SHARE_OF_BLOCKS = 0.3  # Matched blocks are noisier than nodes, so they need this share.
FEWEST_RIGID_BLOCKS, LEAST_RIGID_SHARE = 8, 0.03
# The most iterations at each level of the pyramid. Coarse levels find large offsets, and the finest gives precision.
ITERATIONS = {4: 2, 2: 2, 1: 3}
MOST_NODES = 1500  # A side has at most so many nodes. Past that, their spacing grows.
READ_SIDE = 1024  # A square of so many PAN pixels a side is measured at once.
FEW_PARTS = 9  # A scene that is read in no more parts than these is always measured whole.
FIELD_REACH = 20  # The field at a node depends on what was measured up to so many nodes away.


@dataclass(frozen=True)
class Plane:
    """An affine model of the offset: `terms` [2,3] multiply a position's row, its column and 1."""

    terms: Points

    def __call__(self, positions: Points) -> Points:
        return np.tensordot(self.terms, np.stack([*positions, np.ones_like(positions[0])]), 1)

    @classmethod
    def level(cls, offset: Points) -> "Plane":
        """The same `offset` everywhere."""
        return cls(np.column_stack([np.zeros((2, 2)), offset]))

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


def is_rigid_at(blocks: Nodes, offset: Points) -> bool:
    """Whether a part of the scene has this very `offset`, as opposed to a smooth field's passing through it."""
    distances = np.hypot(*(blocks.offsets - offset[:, None]))
    close, around = distances < RIGID, (distances >= RIGID) & (distances < 2 * RIGID)
    sharpness = 2 if offset.any() else 0.6  # ground that is aligned as delivered gets the benefit of the doubt
    if close.sum() < max(FEWEST_RIGID_BLOCKS, LEAST_RIGID_SHARE * len(close), sharpness * around.sum()):
        return False
    from_plane = np.hypot(*(blocks.offsets - Plane.fit(blocks)(blocks.positions)))
    # A slight tilt also keeps many blocks close to one offset, but then the plane fits them clearly better.
    return bool(np.median(from_plane[close | around]) > 0.8 * np.median(distances[close | around]))


def _is_bent(nodes: Nodes, plane: Plane, share: float) -> bool:
    """Whether more than this `share` of the nodes is off the plane."""
    off_plane = np.hypot(*(nodes.offsets - plane(nodes.positions))) > OFF_PLANE
    return bool(np.average(off_plane, weights=nodes.weights) > share)


def _is_tilted(nodes: Nodes, plane: Plane) -> bool:
    """Whether the plane's offsets differ enough among the nodes to be worth correcting."""
    low, high = np.percentile(plane(nodes.positions[:, nodes.weights > 0.1 * nodes.weights.max()]), [2, 98], axis=1)
    return bool(np.hypot(*(high - low)) > SMALLEST_DISPLACEMENT)


def _halves_error(nodes: Nodes, plane: Plane, offset: Points) -> bool:
    """Whether the plane fits twice as well as one `offset`. A tilt that is due to thin cloud on one side does not."""
    from_plane, from_offset = (
        np.median(np.hypot(*(nodes.offsets - model))) for model in (plane(nodes.positions), offset[:, None])
    )
    return bool(from_plane < from_offset / 2)


def offset_varies(nodes: Nodes) -> bool:
    """Whether the sampled `nodes` suggest that one offset is not enough."""
    if nodes.weights.sum() < 4:
        return False
    plane = Plane.fit(nodes)
    return _is_bent(nodes, plane, OFF_PLANE_SHARE) or _is_tilted(nodes, plane)


@dataclass(frozen=True)
class Estimate:
    """What the sampled windows showed, from which the field is estimated. Lengths are in MS pixels."""

    nodes: Nodes  # the matched blocks of the `ground`, if that is given
    offset: Points
    sigma: float  # of the MS's blur
    rigid: bool  # whether part of the scene has exactly `offset`
    ground: Ground | None  # given if something moves, and then nothing else is measured


def _parts(lattice: list[Points]) -> list[Span]:
    """The lattice's nodes, in parts that are each read at once."""
    count = max(int(READ_SIDE / (lattice[0][1] - lattice[0][0])), 4)
    rows, columns = ([slice(first, first + count) for first in range(0, len(n), count)] for n in lattice)
    return list(product(rows, columns))


def _parts_for(focus: Span, sampled: Sequence[Span], lattice: list[Points]) -> list[Span]:
    """The parts that the field in the `focus` depends on, and the nodes of any `sampled` window that is elsewhere."""

    def nodes_of(span: Span, margin: int) -> Span:
        ends = [np.searchsorted(nodes, (side.start, side.stop)) for nodes, side in zip(lattice, span, strict=True)]
        rows, columns = (slice(max(int(first) - margin, 0), int(last) + margin) for first, last in ends)
        return rows, columns

    found, near, windows = [], nodes_of(focus, FIELD_REACH), [nodes_of(span, 1) for span in sampled]
    for part in _parts(lattice):
        if overlap(part, near):
            found.append(part)
        elif shared := [each[0] for window in windows if (each := overlap(part, window))]:
            rows, columns = (
                slice(side.start + min(span.start for span in spans), side.start + max(span.stop for span in spans))
                for side, spans in zip(part, zip(*shared, strict=True), strict=True)
            )
            found.append((rows, columns))
    return found


def _measure_parts(
    scene: Scene, estimate: Estimate, plane: Plane, lattice: list[Points], parts: list[Span], workers: Workers
) -> tuple[Nodes, Mask]:
    """Measure the nodes in these `parts` of the `lattice`. Also tell which nodes lie on the scene's rigid part."""
    ratios, (rows, columns) = scene.grids.ratios, lattice
    positions = np.stack(np.meshgrid(rows, columns, indexing="ij"))
    offsets, weights = plane(positions), np.zeros(positions.shape[1:])
    still = np.zeros(weights.shape, bool)
    extra = MARGIN // SPACING

    def measure(part: Span) -> None:
        tall, kept_rows = widen(part[0], extra, len(rows))
        wide, kept_columns = widen(part[1], extra, len(columns))
        start = np.rint(offsets[:, *part].mean((1, 2)) * ratios)  # whole pixels, so that nothing is resampled
        span = [slice(int(nodes[0]), int(nodes[-1]) + 1) for nodes in (rows[tall], columns[wide])]
        window = replace(scene, warp=Warp((start[0], start[1]))).read(*span)
        if window is None or min(window.ms.shape[1:]) < SPACING:
            return
        patch = estimate.ground.select(Patch.of(window)) if estimate.ground else Patch.of(window)
        nodes = rows[tall] - span[0].start, columns[wide] - span[1].start
        found, found_weights = measure_nodes(patch, np.zeros(2), estimate.sigma, nodes, ITERATIONS)
        offsets[:, *part] = found[:, kept_rows, kept_columns] + (start / ratios)[:, None, None]
        weights[part] = found_weights[kept_rows, kept_columns]
        if estimate.rigid:
            remainder = estimate.offset - start / ratios
            still[part] = find_still_nodes(patch, remainder, estimate.sigma, nodes)[kept_rows, kept_columns]

    for _ in counted(workers.map(measure, parts), "measuring the displacement", len(parts)):
        pass
    return Nodes(positions, offsets, weights), still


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
    scene: Scene, estimate: Estimate, windows: Sequence[Span], workers: Workers
) -> DisplacementField | None:
    """What must be added to the estimate's offset, in PAN pixels. None if the offset alone is enough.

    If a large scene has a focus, the field is measured only there and in the first pass's `windows`. So that it is the
    same there as for the whole scene, a large scene's plane comes from the sampled nodes alone.
    """
    sampled = estimate.nodes
    if sampled.weights.sum() < 4:
        return None
    lattice = []
    for axis in (scene.grids.rows, scene.grids.columns):
        count = np.clip(round(axis.fine / axis.ratio / SPACING) + 1, 2, MOST_NODES)
        lattice.append(np.linspace(0, axis.fine - 1, count))
    plane = Plane.level(estimate.offset) if estimate.rigid else Plane.fit(sampled)
    residual = np.zeros((2, 1, 1))
    if _is_bent(sampled, plane, OFF_PLANE_SHARE_OF_BLOCKS if estimate.ground else OFF_PLANE_SHARE):
        parts = _parts(lattice)
        is_large = len(parts) > FEW_PARTS
        parts = _parts_for(scene.focus, windows, lattice) if scene.focus and is_large else parts
        nodes, still = _measure_parts(scene, estimate, plane, lattice, parts, workers)
        if nodes.weights.sum() >= 4:
            if not estimate.rigid and not is_large:
                flat = Nodes(nodes.positions.reshape(2, -1), nodes.offsets.reshape(2, -1), nodes.weights.ravel())
                plane = Plane.fit(flat)
            residual = _large_part((nodes.offsets - plane(nodes.positions)) * ~still, nodes.weights) * ~still

    if not residual.any():
        if not _is_tilted(sampled, plane) or (estimate.ground and not _halves_error(sampled, plane, estimate.offset)):
            return None
        lattice, residual = [nodes[[0, -1]] for nodes in lattice], np.zeros((2, 1, 1))
    tilt = plane(np.stack(np.meshgrid(*lattice, indexing="ij"))) - estimate.offset[:, None, None]
    return DisplacementField(((tilt + residual) * scene.grids.ratios[:, None, None]).astype(np.float32), *lattice)
