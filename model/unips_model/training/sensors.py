"""Simulated sensors, from a perfect one to ones far worse than any that is sold.

A real MS is sampled on the detector's own grid, with noise, by bands that do not quite line up and a platform that
wobbles. The vendor then sharpens it and resamples it to the map. Lengths here are in MS pixels.
"""

import numpy as np
import torch
from numpy.random import Generator
from torch.nn import functional as F

from unips.arrays import Array, Points
from unips.fusion.registration.matching import detail_of
from unips.resampling.filters import blur, laplacian
from unips.resampling.grids import Grids
from unips.resampling.mtf import mtf_gain, mtf_sigma

PERFECT_ODDS = 0.22
# No sensor's fault is worse than these.
WOBBLE, BAND_OFFSET, NOISE, SHARPENING = 0.2, 0.22, 0.22, 0.9
KERNELS = {"bicubic": 0.8, "bilinear": 0.12, "nearest": 0.08}  # A vendor resamples with each kernel this often.


def draw_gain(rng: Generator) -> float:
    """An MTF gain at Nyquist: often near the 0.3 of a well-made sensor, else anything from 0.015 to 0.7."""
    return rng.uniform(0.2, 0.42) if rng.random() < 0.45 else mtf_gain(rng.uniform(0.27, 0.92))


def _fault(rng: Generator, worst: float, wear: float) -> float:
    """The size of one fault. Each is absent from a quarter of sensors."""
    return worst * wear * max(rng.uniform(-0.33, 1), 0)


def _sample(image: Array, places: Points, kernel: str) -> Array:
    """Each band of [B,h,w] at its own `places` [B,2,H,W], as row and column indices."""
    unit = (2 * places + 1) / np.array(image.shape[1:])[:, None, None] - 1
    grid = torch.from_numpy(np.moveaxis(unit[:, ::-1], 1, 3).astype(np.float32))
    bands = torch.from_numpy(np.ascontiguousarray(image))[:, None]
    return F.grid_sample(bands, grid, kernel, "reflection", align_corners=False)[:, 0].numpy()


def _detector_to_map(rng: Generator) -> Points:
    """A 2×2 matrix. Some products stay on the detector's grid."""
    if rng.random() < 0.2:
        return np.eye(2)
    angle, pitch = rng.uniform(0, np.pi / 2) * rng.random(), rng.uniform(0.9, 1.15)
    return pitch * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def image_ms(rng: Generator, truth: Array, grids: Grids) -> Array:
    """The MS that a random sensor with the blur of `grids` would deliver for `truth`, a square on the PAN's grid."""
    if rng.random() < PERFECT_ODDS:
        return grids.downsample(truth)
    bands, side, wear = len(truth), grids.rows.coarse, min(rng.uniform(0.1, 1.3), 1)
    to_map, margin = _detector_to_map(rng), side // 4 + 3
    detectors = np.mgrid[-margin : side + margin, -margin : side + margin] - (side - 1) / 2
    looks = np.tensordot(to_map, detectors, 1) + (side - 1) / 2

    wobble = blur(rng.standard_normal(detectors.shape, np.float32), float(rng.choice([3, 5, 8])))
    wobble -= wobble.mean((1, 2), keepdims=True)
    looks += wobble * (_fault(rng, WOBBLE, wear) / wobble.std())
    offsets = rng.normal(0, _fault(rng, BAND_OFFSET, wear), (bands, 2, 1, 1))
    offsets += rng.normal(0, 0.02, (2, 1, 1)) - offsets.mean(0)  # alignment leaves little of their mean
    first_centre = np.array([grids.rows.centres()[0], grids.columns.centres()[0]])[:, None, None]
    blurred = blur(truth, round(mtf_sigma(grids.ratio, grids.mtf[0]), 2))
    raw = _sample(blurred, first_centre + (looks + offsets) * grids.ratio, "bicubic")

    noise = (
        _fault(rng, NOISE, wear) * np.exp(rng.normal(0, 0.4, (bands, 1, 1))) * detail_of(raw).std((1, 2))[:, None, None]
    )
    raw += noise.astype(np.float32) * rng.standard_normal(raw.shape, np.float32)
    if rng.random() < 0.5:
        raw += np.float32(_fault(rng, SHARPENING, wear)) * laplacian(raw)

    on_map = detectors[:, margin:-margin, margin:-margin]
    places = np.tensordot(np.linalg.inv(to_map), on_map, 1) + (side - 1) / 2 + margin
    kernel = str(rng.choice(list(KERNELS), p=list(KERNELS.values())))
    return _sample(raw, np.broadcast_to(places, (bands, *places.shape)), kernel)


def spoil_pan(rng: Generator, pan: Array) -> tuple[Array, float]:
    """A PAN as its own sensor might deliver it, and the value at which it saturates."""
    grain = laplacian(pan).std()
    level = rng.uniform(0.2, 1.2) if rng.random() < 0.08 else 0.2 * rng.random() ** 3
    pan = pan + np.float32(level * grain) * rng.standard_normal(pan.shape, np.float32)
    if rng.random() > 0.06:
        return pan, np.inf
    ceiling = np.float32(np.percentile(pan, rng.uniform(80, 99.5)))
    return np.minimum(pan, ceiling), float(ceiling)
