"""A scene's normalised components, which are the same whatever its units and band order.

The first component is the mix of bands that best explains the PAN. The others are the principal
components of what that leaves, largest first. All are fitted on differences between neighbouring
pixels, because detail is what the network has to predict. A cube keeps only as many as the network can take.
Trained weights depend on every constant here.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from unips.arrays import Array, Mask, pixels_under
from unips.limits import GROUP_BANDS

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


def _values_and_detail(samples: Sequence[Sample]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Valid pixels and differences between valid neighbours, each [B+1, count], the PAN last."""
    values, detail = [], []
    for sample in samples:
        stack, valid = np.concatenate([sample.ms, sample.pan]), sample.valid
        values.append(pixels_under(stack, valid))
        detail.append(pixels_under(np.diff(stack, axis=1), valid[1:] & valid[:-1]))
        detail.append(pixels_under(np.diff(stack, axis=2), valid[:, 1:] & valid[:, :-1]))
    return np.concatenate(values, 1, dtype=np.float64), np.concatenate(detail, 1, dtype=np.float64)


def fit_radiometry(samples: Sequence[Sample]) -> Radiometry:
    """Fit the normalised components to samples that hold at least one valid pixel."""
    values, detail = _values_and_detail(samples)
    mean, bands = values.mean(1), len(values) - 1
    moments = detail @ detail.T / max(detail.shape[1], 1)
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
    intensity = np.abs(forward[:, 0] @ detail[:-1])
    amplitude = 1.5 * (intensity @ intensity) / intensity.sum() if intensity.any() else 1.0
    sigmas = (forward.T @ (values[:-1] - mean[:-1, None])).std(1)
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
