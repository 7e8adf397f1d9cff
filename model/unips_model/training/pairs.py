"""Training pairs, simulated on the fly so that no one sensor is learnt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from unips.arrays import Array
from unips.errors import InputError
from unips.fusion.inputs.injection import Injection
from unips.fusion.inputs.network_inputs import network_inputs
from unips.fusion.registration.matching import LEAST_FIT_FOR_GAIN, Patch, match
from unips.fusion.statistics import legacy
from unips.fusion.statistics.optics import Agreement, measure_agreement
from unips.fusion.statistics.outliers import pan_trust
from unips.fusion.statistics.radiometry import Sample, fit_radiometry, mix
from unips.inference.bundle import USUAL_PULL
from unips.limits import LEARNT_RATIOS
from unips.resampling.axis import Axis
from unips.resampling.filters import laplacian
from unips.resampling.grids import Grids
from unips_model.training.ground import Picture, band_and_synthetic_pan, choose_bands, draw_ground
from unips_model.training.sensors import draw_gain, image_ms, spoil_pan

# Each band count from 1 to 16 is drawn this often. Those of real sensors are the most common.
BAND_ODDS = np.array([10, 2, 11, 36, 3, 9, 8, 13, 1, 1, 1, 1, 1, 1, 1, 1]) / 100
# The ratio is this often 2, 3, 4, or anything from 1.5 to 8.
RATIO_ODDS, SYNTHETIC_RATIO_ODDS = (0.25, 0.06, 0.57, 0.12), (0.7, 0.05, 0.1, 0.15)
SYNTHETIC_PAN_ODDS = 0.8  # A single band gets a synthetic PAN this often.
REAL_PAN_ODDS, LEGACY_REAL_PAN_ODDS = 0.25, 0.1  # A run that an earlier release began keeps the second.
TOLD_GAIN_ODDS = 0.1  # This often, the MTF gain comes from a table though it could be measured.
MARGIN = 8  # Resampling is one-sided this near a window's edge, so crops stay inside.
# Simulating a set of windows costs several of a CPU's training steps. So each set is cut REUSE times on average, while
# it is in a pool of the newest sets. The pool holds POOL_PIXELS, which is about 1 GB, or LEAST_POOL sets.
# A REUSE as high as 32 lets the network learn the pool by heart, which costs more than the time that it saves.
REUSE, POOL_PIXELS, LEAST_POOL = 5, 8_000_000, 24


@dataclass(frozen=True)
class _Pair:
    """One simulated window, in normalised components."""

    stack: Array  # the images of `loss.Crops`, in its order, as one array
    cubic: Array
    optics: Array
    sizes: Array
    to_bands: Array


class PairMaker:
    """Batches that depend only on the seed and the iteration, so that a resumed run sees the same ones."""

    def __init__(
        self, pictures: Sequence[Picture], crop: int, count: int, seed: tuple[int, int], inputs_version: int
    ) -> None:
        self.crop, self.count, self.seed, self.inputs_version = crop, count, seed, inputs_version
        self.smallest = crop + 2 * MARGIN
        self.pictures = [p for p in pictures if min(p.valid.shape) >= self.smallest]
        if not self.pictures:
            raise InputError(f"--crop {crop} needs an MS image of at least {self.smallest} pixels a side")
        self.pool = max(POOL_PIXELS // (count * (2 * crop) ** 2), LEAST_POOL)
        self._windows = lru_cache(self.pool + self.pool // 2)(self._simulate)

    def batch(self, iteration: int) -> tuple[Array, ...]:
        """The fields of `loss.Crops`, for random crops that are flipped and rotated."""
        rng = np.random.default_rng([*self.seed, 0, iteration])
        # The pool fills quickly at first, so that the first iterations do not all see the same few windows.
        newest = iteration // REUSE + min(iteration // 2, self.pool)
        pairs = self._windows(newest - int(rng.integers(min(self.pool, newest + 1))))
        return _fields(np.stack([self._cut(rng, pair.stack) for pair in pairs]), pairs)

    def plain_batch(self, index: int) -> tuple[Array, ...]:
        """Cubic interpolation, and then the same fields as `batch`, with no augmentation."""
        pairs, corner = self._simulate(index), np.s_[:, : self.crop, : self.crop]
        cubic = np.stack([pair.cubic[corner] for pair in pairs])
        return cubic, *_fields(np.stack([pair.stack[corner] for pair in pairs]), pairs)

    def _cut(self, rng: Generator, window: Array) -> Array:
        """A random, augmented crop of a window's stack."""
        top, left = rng.integers(window.shape[1] - self.crop + 1, size=2)
        crop = flip_and_rotate(rng, window[:, top : top + self.crop, left : left + self.crop])
        return _vary_levels(rng, crop) if self.inputs_version == 1 else crop

    def _simulate(self, index: int) -> list[_Pair]:
        """One set of windows, which all have the same number of bands."""
        rng = np.random.default_rng([*self.seed, 1, index])
        bands = 1 + rng.choice(len(BAND_ODDS), p=BAND_ODDS)
        return [self._pair(rng, bands) for _ in range(self.count)]

    def _pair(self, rng: Generator, bands: int) -> _Pair:
        """A random sensor images a window, which is then measured and repaired as the runtime would."""
        is_legacy = self.inputs_version < 3
        odds = LEGACY_REAL_PAN_ODDS if is_legacy else REAL_PAN_ODDS
        truth, pan = draw_ground(rng, self.pictures, self.smallest, 2 * self.crop, odds)
        synthetic = bands == 1 and len(truth) > 2 and rng.random() < SYNTHETIC_PAN_ODDS
        truth, pan = band_and_synthetic_pan(rng, truth) if synthetic else (choose_bands(rng, truth, bands), pan)
        pan, ceiling = spoil_pan(rng, pan)
        size = truth.shape[-1]
        ratios = [2, 3, 4, rng.uniform(*LEARNT_RATIOS)]
        ratio = float(rng.choice(ratios, p=SYNTHETIC_RATIO_ODDS if synthetic else RATIO_ODDS))
        rows, columns = (Axis(size, int(size / ratio), ratio, rng.choice([0, 0.5, rng.random()])) for _ in range(2))
        grids = Grids(rows, columns, (draw_gain(rng),))
        ms = image_ms(rng, truth, grids)

        everywhere = np.ones(ms.shape[1:], bool)
        measured = match(Patch(ms, pan, grids, everywhere), np.zeros(2), grids.mtf[0])
        if measured and measured.fit >= LEAST_FIT_FOR_GAIN and rng.random() > TOLD_GAIN_ODDS and not synthetic:
            grids = replace(grids, mtf=(measured.gain,))
        else:  # The gain is from a table or from other bands, and so is never quite right.
            grids = replace(grids, mtf=(grids.mtf[0] ** rng.uniform(0.8, 1.25),))
        downsampled_pan = grids.downsample(pan)
        samples = [Sample(ms, downsampled_pan, everywhere)]
        radiometry = fit_radiometry(samples)
        agreement = (
            legacy.measure_agreement(samples) if is_legacy else measure_agreement(samples, [pan], grids, radiometry)
        )
        if synthetic:
            agreement = agreement.for_synthetic_pan()
        trust = pan_trust(pan >= ceiling, grids)
        injection = Injection.of(ms, pan, downsampled_pan, grids, radiometry, agreement, trust, self.inputs_version)
        inputs = network_inputs(self.inputs_version, injection)

        start = mix(injection.upsampled(), radiometry.forward) + injection.change()
        if inputs.included is not None:
            start -= inputs.included
        stack = np.concatenate(
            [inputs.ms, inputs.conditioning, radiometry.components(truth), start, inputs.scale, injection.pan]
        )
        cubic, inner = radiometry.components(grids.upsample(ms)), np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        to_bands = radiometry.backward / (laplacian(ms).std((1, 2)) + np.float32(1e-20))
        to_bands *= np.sqrt(len(ms)) / (np.linalg.norm(to_bands) + np.float32(1e-20))
        return _Pair(stack[inner].copy(), cubic[inner], inputs.optics, _error_weights(to_bands, agreement), to_bands)


def _error_weights(to_bands: Array, agreement: Agreement) -> Array:
    """[B]: how much an error in each component counts, which is how much it changes the bands.

    The intensity counts for less where the runtime will take it from the PAN anyway.
    """
    sizes = np.linalg.norm(to_bands, axis=1) / np.float32(np.sqrt(len(to_bands)))
    sizes[0] *= 1 - USUAL_PULL * agreement.strength
    return sizes


def _images(stack: Array) -> list[Array]:
    """Views of [...,4B+4,H,W] as the MS, the conditioning, the truth, the start, the scale and the PAN."""
    bands = stack.shape[-3] // 4 - 1
    return np.split(stack, np.cumsum([bands, 2 + bands, bands, bands, 1]), -3)


def _fields(stack: Array, pairs: Sequence[_Pair]) -> tuple[Array, ...]:
    others = zip(*((pair.optics, pair.sizes, pair.to_bands) for pair in pairs), strict=True)
    return *_images(stack), *map(np.stack, others)


def _vary_levels(rng: Generator, crop: Array) -> Array:
    """Shift and scale a crop for a network that reads whole images.

    A tile of a large scene strays further from the scene's statistics than a crop does from its window's.
    """
    crop = crop.copy()
    ms, conditioning, truth, start, _, pan = _images(crop)
    offsets = (rng.normal(0, 0.7, len(ms)) * ms.std((1, 2))).astype(np.float32)[:, None, None]
    factor = np.float32(np.exp(rng.normal(0, 0.3)))
    for image in (ms, truth, start, conditioning[:1], pan):
        image += offsets[: len(image)]
        image *= factor
    conditioning[1] *= factor  # The gains are ratios, and stay as they are.
    return crop


def flip_and_rotate(rng: Generator, image: Array) -> Array:
    image = np.rot90(image, int(rng.integers(4)), (1, 2))
    return image[:, ::-1] if rng.random() < 0.5 else image
