"""A scene's normalised components, which are the same whatever its units and band order.

The first component is the mix of bands that best explains the PAN. The others are the principal
components of what that leaves, largest first. All are fitted on differences between neighbouring
pixels, because detail is what the network has to predict. A cube keeps only as many as the network can take.
Trained weights depend on every constant here.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from unips.arrays import Array, Mask, Points, pixels_under
from unips.limits import GROUP_BANDS
from unips.workers import SERIAL, Workers

RIDGE = 0.02
# The largest standard deviation of a component. It is reached in smooth scenes, which have almost no detail.
WIDEST = 6.0


@dataclass(frozen=True)
class Sample:
    """A piece of a scene on the MS's grid: `ms` [B,h,w], the downsampled `pan` [1,h,w], `valid` [h,w]."""

    ms: Array
    pan: Array
    valid: Mask


@dataclass(frozen=True)
class Radiometry:
    """Components are (ms − `mean`)·`forward`; a change in them is a change·`backward` in the bands."""

    mean: Array
    forward: Array
    backward: Array
    pan_mean: float
    pan_gain: float
    detail_power: float  # the first component's mean squared difference between neighbours
    spread: Array  # each band's RMS difference between neighbours

    def components(self, ms: Array) -> Array:
        """[B,H,W] in the sensor's units → [K,H,W], where K is B, or 16 if that is less."""
        return mix(ms - self.mean[:, None, None], self.forward)

    def normalised_pan(self, pan: Array) -> Array:
        """The PAN on the first component's scale."""
        return (pan - np.float32(self.pan_mean)) * np.float32(self.pan_gain)


def mix(image: Array, matrix: Array) -> Array:
    """Multiply each pixel of [B,H,W], as a row, by [B,C]."""
    return (matrix.T @ image.reshape(len(image), -1)).reshape(-1, *image.shape[1:])


def _values_and_detail(sample: Sample) -> tuple[Array, Array]:
    """Valid pixels and differences between valid neighbours, each [B+1, count], the PAN last."""
    stack, valid = np.concatenate([sample.ms, sample.pan]), sample.valid
    down = pixels_under(np.diff(stack, axis=1), valid[1:] & valid[:-1])
    across = pixels_under(np.diff(stack, axis=2), valid[:, 1:] & valid[:, :-1])
    return pixels_under(stack, valid), np.concatenate([down, across], 1)


def moments_of(pixels: Array | Points) -> Points:
    """The sums of products [C,C] of the rows of [C,N], in float64."""
    wide = pixels.astype(np.float64, copy=False)
    return wide @ wide.T


def fit_radiometry(samples: Sequence[Sample], workers: Workers = SERIAL) -> Radiometry:
    """Fit the normalised components to samples that hold at least one valid pixel."""
    values, details = zip(*workers.map(_values_and_detail, samples), strict=True)
    count, bands = sum(each.shape[1] for each in values), len(values[0]) - 1
    mean = np.sum([each.sum(1, np.float64) for each in values], 0) / count
    moments = np.sum(list(workers.map(moments_of, details)), 0) / max(sum(each.shape[1] for each in details), 1)
    spread = np.sqrt(np.diag(moments))
    # Resampling leaves rounding noise on a constant band. That is not detail.
    spread[spread <= 1e-6 * np.abs(mean)] = 0
    unit = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    correlation = moments * unit * unit[:, None]
    among, with_pan = correlation[:-1, :-1], correlation[:-1, -1]

    weights = np.linalg.solve(among + RIDGE * bands / 4 * np.eye(bands), with_pan)
    if weights @ among @ weights < 1e-12:  # The PAN is flat, or says nothing about these bands.
        weights = np.linalg.eigh(among)[1][:, -1]
    weights /= np.sqrt(max(weights @ among @ weights, 1e-12))
    gains = among @ weights

    variances, axes = np.linalg.eigh(among - np.outer(gains, gains))
    variances, axes = variances[:0:-1][: GROUP_BANDS - 1], axes[:, :0:-1][:, : GROUP_BANDS - 1]
    axes = axes * np.where((axes**3).sum(0) < 0, -1, 1)
    # Half-way to whitening: faint components become visible, and empty ones stay empty.
    scales = (np.maximum(variances, 1e-6) * max(gains @ gains, 1)) ** 0.25
    forward = np.column_stack([weights, (axes - np.outer(weights, gains @ axes)) / scales]) * unit[:-1, None]
    backward = np.vstack([gains, (axes * scales).T]) * spread[:-1]

    # E[d²]/E|d| follows the busy parts of a scene, where the RMS would be diluted by open water.
    intensity = np.abs(np.concatenate([forward[:, 0].astype(np.float32) @ each[:-1] for each in details], dtype=float))
    amplitude = 1.5 * (intensity @ intensity) / intensity.sum() if intensity.any() else 1.0
    covariance = np.sum(list(workers.map(lambda each: moments_of(each[:-1] - mean[:-1, None]), values)), 0) / count
    sigmas = np.sqrt(np.einsum("bk,bk->k", forward, covariance @ forward).clip(0))
    divisors = np.maximum(amplitude, sigmas / WIDEST)
    return Radiometry(
        mean=mean[:-1].astype(np.float32),
        forward=(forward / divisors).astype(np.float32),
        backward=(backward * divisors[:, None]).astype(np.float32),
        pan_mean=float(mean[-1]),
        pan_gain=float(weights @ with_pan * unit[-1] / divisors[0]),
        detail_power=float(divisors[0] ** -2),
        spread=spread[:-1].astype(np.float32),
    )
