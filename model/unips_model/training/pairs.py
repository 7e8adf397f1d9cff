"""Training pairs, simulated on the fly so that no one sensor is learnt."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from unips.arrays import Array, Mask
from unips.errors import InputError
from unips.fusion.inputs.conditioning import make_conditioning
from unips.fusion.inputs.repair import repair
from unips.fusion.registration.matching import LEAST_FIT_FOR_GAIN, Patch, match
from unips.fusion.statistics.optics import describe_optics, measure_agreement
from unips.fusion.statistics.outliers import pan_trust
from unips.fusion.statistics.radiometry import Sample, fit_radiometry, mix
from unips.resampling.axis import Axis
from unips.resampling.banded import apply
from unips.resampling.filters import cubic_matrix, gaussian_matrix, laplacian
from unips.resampling.grids import Grids
from unips.resampling.mtf import mtf_sigma
from unips_model.training.sensors import draw_gain, image_ms, spoil_pan

# How often each band count from 1 to 16 is drawn: mostly those of real sensors.
BAND_ODDS = np.array([3, 3, 13, 36, 4, 10, 10, 13, 1, 1, 1, 1, 1, 1, 1, 1]) / 100
REAL_PAN_ODDS = 0.1
TOLD_GAIN_ODDS = 0.1
MARGIN = 8  # resampling is one-sided this near a window's edge, so crops stay inside
TRIES = 500
# Simulating costs a third as much as a CPU's training step. So each set of windows is cut REUSE times
# on average, while it is among the newest POOL.
REUSE, POOL = 4, 24


@dataclass(frozen=True)
class Picture:
    """Sharp bands [B,h,w] to learn from, and the sensor's own PAN reduced to their grid, if any."""

    ms: Array
    pan: Array | None
    valid: Mask


@dataclass(frozen=True)
class _Pair:
    """One simulated window, in standard form."""

    stack: Array  # the upsampled MS, the truth and the cues
    cubic: Array
    optics: Array
    sizes: Array


class PairMaker:
    """Batches that depend only on the seed and the iteration, so that a resumed run sees the same ones."""

    def __init__(self, pictures: Sequence[Picture], crop: int, count: int, seed: tuple[int, int]) -> None:
        self.crop, self.count, self.seed = crop, count, seed
        self.smallest = crop + 2 * MARGIN
        self.pictures = [p for p in pictures if min(p.valid.shape) >= self.smallest]
        if not self.pictures:
            raise InputError(f"--crop {crop} needs an MS image of at least {self.smallest} pixels a side")
        self.real = [p for p in self.pictures if p.pan is not None]
        self._windows = lru_cache(2 * POOL)(self._simulate)

    def batch(self, iteration: int) -> tuple[Array, ...]:
        """The fields of `loss.Crops`: the upsampled MS, the cues and the truth, then the optics and the sizes."""
        rng = np.random.default_rng([*self.seed, 0, iteration])
        newest = iteration // REUSE
        pairs = self._windows(newest - int(rng.integers(min(POOL, newest + 1))))
        stack = np.stack([self._cut(rng, pair.stack) for pair in pairs])
        return *_split(stack), *_facts(pairs)

    def plain_batch(self, index: int) -> tuple[Array, ...]:
        """Cubic interpolation, then the same five as `batch`, with no augmentation."""
        pairs, corner = self._simulate(index), np.s_[:, : self.crop, : self.crop]
        cubic = np.stack([pair.cubic[corner] for pair in pairs])
        stack = np.stack([pair.stack[corner] for pair in pairs])
        return cubic, *_split(stack), *_facts(pairs)

    def _cut(self, rng: Generator, window: Array) -> Array:
        top, left = rng.integers(window.shape[1] - self.crop + 1, size=2)
        crop = flip_and_rotate(rng, window[:, top : top + self.crop, left : left + self.crop])
        # A tile of a large scene strays further from the scene's statistics than a crop does from its window's.
        bands = len(crop) // 3
        offset = rng.normal(0, 0.7, bands) * crop[:bands].std((1, 2))
        offsets = np.concatenate([offset, offset, [offset[0]], np.zeros(bands + 1)], dtype=np.float32)
        crop = crop + offsets[:, None, None]
        crop[:-bands] *= np.float32(np.exp(rng.normal(0, 0.3)))  # the gains are ratios, and stay
        return crop

    def _simulate(self, index: int) -> list[_Pair]:
        rng = np.random.default_rng([*self.seed, 1, index])
        bands = 1 + rng.choice(len(BAND_ODDS), p=BAND_ODDS)
        return [self._pair(rng, bands) for _ in range(self.count)]

    def _pair(self, rng: Generator, bands: int) -> _Pair:
        """A random sensor images a window, which is then measured and repaired as the runtime would."""
        truth, pan = self._scene(rng)
        truth = choose_bands(rng, truth, bands)
        pan, ceiling = spoil_pan(rng, pan)
        size = truth.shape[-1]
        ratio = float(rng.choice([2, 3, 4, rng.uniform(1.5, 8)], p=[0.27, 0.06, 0.52, 0.15]))
        rows, columns = (Axis(size, int(size / ratio), ratio, rng.choice([0, 0.5, rng.random()])) for _ in range(2))
        grids = Grids(rows, columns, (draw_gain(rng),))
        ms = image_ms(rng, truth, grids)

        everywhere = np.ones(ms.shape[1:], bool)
        measured = match(Patch(ms, pan, grids, everywhere), np.zeros(2), grids.mtf[0])
        if measured and measured.fit >= LEAST_FIT_FOR_GAIN and rng.random() > TOLD_GAIN_ODDS:
            grids = replace(grids, mtf=(measured.gain,))
        else:  # from a table, which is never quite right
            grids = replace(grids, mtf=(grids.mtf[0] ** rng.uniform(0.8, 1.25),))
        downsampled_pan = grids.downsample(pan)
        samples = [Sample(ms, downsampled_pan, everywhere)]
        radiometry, agreement = fit_radiometry(samples), measure_agreement(samples)
        repaired, gains = repair(ms, downsampled_pan, radiometry, agreement, pan_trust(pan >= ceiling, grids))

        upsampled, truth, cubic = map(
            radiometry.components, (grids.upsample_deconvolved(repaired), truth, grids.upsample(ms))
        )
        stack = np.concatenate([upsampled, truth, make_conditioning(radiometry, grids, pan, downsampled_pan, gains)])
        inner = np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        spreads = laplacian(ms).std((1, 2)) + np.float32(1e-20)
        sizes = np.linalg.norm(radiometry.backward / spreads, axis=1)
        sizes /= np.linalg.norm(sizes) + np.float32(1e-20)
        return _Pair(stack[inner], cubic[inner], describe_optics(grids, agreement), sizes)

    def _scene(self, rng: Generator) -> tuple[Array, Array]:
        """Sharp bands [B,S,S] and a PAN [1,S,S] on one grid, for a window of about two crops a side."""
        real = bool(self.real) and rng.random() < REAL_PAN_ODDS
        pictures = self.real if real else self.pictures
        areas = np.array([p.valid.size for p in pictures])
        for attempt in range(TRIES):
            picture = pictures[rng.choice(len(pictures), p=areas / areas.sum())]
            side = min(picture.valid.shape) if attempt < TRIES // 2 else self.smallest
            zoom = 1.0 if real or rng.random() < 0.25 else min(rng.uniform(1.4, 2.8), side / self.smallest)
            size = max(min(2 * self.crop, int(side / zoom)), self.smallest)
            span = min(round(size * zoom), side)
            top, left = (rng.integers(n - span + 1) for n in picture.valid.shape)
            window = np.s_[..., top : top + span, left : left + span]
            if picture.valid[window].all() and is_textured(rng, picture.ms[window], picture.ms):
                break
        else:
            raise InputError(f"found no window of {self.smallest} pixels a side with detail and no missing data")
        stack = picture.ms[window]
        if real and picture.pan is not None:
            return stack, picture.pan[window]
        return image_ground(rng, stack, size)


def _facts(pairs: Sequence[_Pair]) -> tuple[Array, Array]:
    return np.stack([pair.optics for pair in pairs]), np.stack([pair.sizes for pair in pairs])


def _split(stack: Array) -> tuple[Array, Array, Array]:
    bands = stack.shape[1] // 3
    return stack[:, :bands], stack[:, 2 * bands :], stack[:, bands : 2 * bands]


def is_textured(rng: Generator, window: Array, whole: Array) -> bool:
    """Refuse saturated cloud and snow, and most windows far smoother than their scene: haze and water."""
    band = window[0, ::2, ::2]
    if (band == band.max()).mean() > 0.15:
        return False
    usual = np.median(np.abs(whole[0, ::8, 1::8] - whole[0, ::8, :-1:8]))
    return bool(np.median(np.abs(np.diff(window[0, ::4]))) >= 0.6 * usual * rng.random())


def flip_and_rotate(rng: Generator, image: Array) -> Array:
    image = np.rot90(image, int(rng.integers(4)), (1, 2))
    return image[:, ::-1] if rng.random() < 0.5 else image


def noise(rng: Generator, image: Array, level: float) -> Array:
    return np.float32(level) * image.std((1, 2), keepdims=True) * rng.standard_normal(image.shape, np.float32)


def image_ground(rng: Generator, ground: Array, size: int) -> tuple[Array, Array]:
    """`ground` [B,s,s] at `size`, as bands and as a PAN. They share one set of optics, so the truth is as sharp."""
    ground = ground - ground.min((1, 2), keepdims=True)
    ground /= ground.mean((1, 2), keepdims=True) + np.float32(1e-20)
    if rng.random() < 0.5:  # colour-balanced imagery lacks the bright outliers of linear radiance
        ground = (ground + np.float32(0.3)) ** np.float32(rng.uniform(1, 2))
    bands, span = ground.shape[:2]

    # Most PANs span the visible bands, which files put first, and some the near infrared too.
    first, last = (0, rng.integers(3, 6)) if rng.random() < 0.8 else np.sort(rng.choice(bands + 1, 2, replace=False))
    weights = np.zeros((bands, 1), np.float32)
    weights[first:last, 0] = rng.dirichlet(np.full(len(weights[first:last]), rng.choice([1.0, 4.0])))
    pan = mix(ground, weights)
    if rng.random() < 0.3:  # no real PAN is exactly a mix of the bands
        pan = (pan + np.float32(0.3)) ** np.float32(rng.uniform(0.8, 1.2))

    zoom = span / size
    centres = Axis(span, size, zoom).centres()
    if rng.random() < (0.75 if zoom == 1 else 0.2):
        optics = cubic_matrix(centres, span, zoom)  # the sharpest resampling that does not alias
    else:
        gain = rng.uniform(0.25, 0.7) if rng.random() < 0.75 else rng.uniform(0.03, 0.25)
        optics = gaussian_matrix(centres, span, mtf_sigma(zoom, gain))
    stack = apply(optics, np.concatenate([ground, pan]), optics)
    if rng.random() < 0.25:  # vendors often sharpen what they deliver
        stack += np.float32(rng.uniform(0.1, 0.6)) * laplacian(stack)
    return stack[:-1], stack[-1:]


def choose_bands(rng: Generator, image: Array, count: int) -> Array:
    """`count` bands in any order. Past those of the image, each is a new mix of two."""
    chosen = list(image[rng.permutation(len(image))[:count]])
    while len(chosen) < count:
        pair = image[rng.integers(len(image), size=2)]
        pair = pair - pair.min((1, 2), keepdims=True)
        pair /= pair.mean((1, 2), keepdims=True) + np.float32(1e-20)
        share, power = np.float32(rng.random()), np.float32(rng.uniform(0.7, 1.4))
        # A product, so that the new band is no linear mix, which the standard form would remove.
        band = ((pair[:1] + np.float32(0.2)) ** share * (pair[1:] + np.float32(0.2)) ** (1 - share)) ** power
        chosen.append((band + noise(rng, band, rng.uniform(0, 0.06)))[0])
    return np.stack(chosen)
