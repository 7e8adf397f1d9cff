"""Training pairs, simulated on the fly so that no one sensor is learnt."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.random import Generator

from unips.arrays import Array, Mask
from unips.errors import InputError
from unips.fusion.cues import laplacian, make_cues
from unips.fusion.radiometry import Sample, fit_radiometry, mix
from unips.imagery.resample import DEFAULT_MTF, Axis, Grids, apply, cubic_matrix, gaussian_matrix, mtf_sigma

# How often each band count from 1 to 16 is drawn: mostly those of real sensors.
BAND_ODDS = np.array([3, 3, 13, 36, 4, 10, 10, 13, 1, 1, 1, 1, 1, 1, 1, 1]) / 100
REAL_PAN_ODDS = 0.12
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

    def batch(self, iteration: int) -> tuple[Array, Array, Array]:
        """The upsampled MS [N,B,S,S], the cues [N,2+B,S,S] and the truth [N,B,S,S], in standard form."""
        rng = np.random.default_rng([*self.seed, 0, iteration])
        newest = iteration // REUSE
        windows = self._windows(newest - int(rng.integers(min(POOL, newest + 1))))
        stack = np.stack([self._cut(rng, window) for window, _ in windows])
        return _split(stack)

    def plain_batch(self, index: int) -> tuple[Array, Array, Array, Array]:
        """Cubic interpolation, then the same three as `batch`, with no augmentation."""
        stack, cubic = (
            np.stack([x[:, : self.crop, : self.crop] for x in xs]) for xs in zip(*self._simulate(index), strict=True)
        )
        return cubic, *_split(stack)

    def _cut(self, rng: Generator, window: Array) -> Array:
        top, left = rng.integers(window.shape[1] - self.crop + 1, size=2)
        crop = turn(rng, window[:, top : top + self.crop, left : left + self.crop])
        # A tile of a large scene strays further from the scene's statistics than a crop does from its window's.
        bands = len(crop) // 3
        offset = rng.normal(0, 0.7, bands) * crop[:bands].std((1, 2))
        offsets = np.concatenate([offset, offset, [offset[0]], np.zeros(bands + 1)], dtype=np.float32)
        crop = crop + offsets[:, None, None]
        crop[:-bands] *= np.float32(np.exp(rng.normal(0, 0.3)))  # the gains are ratios, and stay
        return crop

    def _simulate(self, index: int) -> list[tuple[Array, Array]]:
        rng = np.random.default_rng([*self.seed, 1, index])
        bands = 1 + rng.choice(len(BAND_ODDS), p=BAND_ODDS)
        return [self._pair(rng, bands) for _ in range(self.count)]

    def _pair(self, rng: Generator, bands: int) -> tuple[Array, Array]:
        """One window's upsampled MS, truth and cues, stacked; and its cubic interpolation."""
        truth, pan = self._scene(rng)
        truth = choose_bands(rng, truth, bands)
        size = truth.shape[-1]
        ratio = float(rng.choice([2, 3, 4, rng.uniform(2, 6)], p=[0.27, 0.06, 0.5, 0.17]))
        rows, columns = (Axis(size, int(size / ratio), ratio, rng.choice([0, 0.5, rng.random()])) for _ in range(2))
        # The runtime is told a gain, or assumes one, and either way the true one differs a little.
        assumed = DEFAULT_MTF if rng.random() < 0.85 else rng.uniform(0.18, 0.45)
        actual = assumed + np.clip(rng.normal(0, 0.03), -0.08, 0.1)
        ms = Grids(rows, columns, (actual,)).reduce(truth)
        if rng.random() < 0.3:
            ms += noise(rng, ms, rng.uniform(0, 0.02))

        grids = Grids(rows, columns, (assumed,))
        low = grids.reduce(pan)
        radiometry = fit_radiometry([Sample(ms, low, np.ones(ms.shape[1:], bool))])
        upsampled, truth, cubic = map(radiometry.components, (grids.restore(ms), truth, grids.enlarge(ms)))
        cues = make_cues(radiometry, grids, ms, pan, low)
        inner = np.s_[:, MARGIN:-MARGIN, MARGIN:-MARGIN]
        return np.concatenate([upsampled, truth, cues])[inner], cubic[inner]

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
        return simulate_sensor(rng, stack, size)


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


def turn(rng: Generator, image: Array) -> Array:
    image = np.rot90(image, int(rng.integers(4)), (1, 2))
    return image[:, ::-1] if rng.random() < 0.5 else image


def noise(rng: Generator, image: Array, level: float) -> Array:
    return np.float32(level) * image.std((1, 2), keepdims=True) * rng.standard_normal(image.shape, np.float32)


def simulate_sensor(rng: Generator, ground: Array, size: int) -> tuple[Array, Array]:
    """Image `ground` [B,s,s] twice at `size`: as bands, and as a PAN with its own sharpness and position."""
    ground = ground - ground.min((1, 2), keepdims=True)
    ground /= ground.mean((1, 2), keepdims=True) + np.float32(1e-20)
    if rng.random() < 0.5:  # colour-balanced imagery lacks the bright outliers of linear radiance
        ground = (ground + np.float32(0.3)) ** np.float32(rng.uniform(1, 2))
    bands, span = ground.shape[:2]
    zoom = span / size
    centres = Axis(span, size, zoom).centres()

    # Most PANs span the visible bands, which files put first, and some the near infrared too.
    first, last = (0, rng.integers(3, 6)) if rng.random() < 0.75 else np.sort(rng.choice(bands + 1, 2, replace=False))
    weights = np.zeros((bands, 1), np.float32)
    weights[first:last, 0] = rng.dirichlet(np.full(len(weights[first:last]), rng.choice([1.0, 4.0])))
    pan = mix(ground, weights)

    shift = rng.normal(0, rng.choice([0.03, 0.15, 0.45], p=[0.45, 0.37, 0.18]), 2)

    def optics(mtf: float, offset: float = 0) -> Array:
        """A Gaussian blur with this gain at Nyquist, or for 0 the sharpest resampling that does not alias."""
        positions = centres + offset * zoom
        return gaussian_matrix(positions, span, mtf_sigma(zoom, mtf)) if mtf else cubic_matrix(positions, span, zoom)

    # Either image may be the sharper one. On average neither is, so that a result keeps the PAN's sharpness.
    mtf = rng.choice(
        [0, rng.uniform(0.25, 0.7), rng.uniform(0.03, 0.25)], p=[0.8, 0.2, 0] if zoom == 1 else [0.2, 0.68, 0.12]
    )
    pan_mtf = rng.choice([0, (mtf or 0.7) * rng.uniform(0.5, 1.2)], p=[0.6, 0.4])
    if rng.random() < 0.3:  # bands come from separate detectors, which do not quite line up
        offsets = rng.normal(0, 0.12, (2, bands))
        rows, columns = (np.stack([optics(mtf, offset) for offset in side]) for side in offsets)
    else:
        rows = columns = optics(mtf)
    truth = apply(rows, ground, columns)
    if rng.random() < 0.35:  # vendors often sharpen what they deliver
        truth += np.float32(rng.uniform(0.1, 0.6)) * laplacian(truth)
    rows, columns = (optics(pan_mtf, offset) for offset in shift)
    pan = apply(rows, pan, columns)
    return truth, pan + noise(rng, pan, 0.06 * rng.random() ** 2)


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
