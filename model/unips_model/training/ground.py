"""The truth of a training pair: a window of real imagery, with a choice of bands and a PAN."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from unips.arrays import Array, Mask
from unips.errors import InputError
from unips.fusion.statistics.mixes import regress, with_geometric_means
from unips.fusion.statistics.radiometry import mix
from unips.resampling.axis import Axis
from unips.resampling.banded import apply
from unips.resampling.filters import blur, cubic_matrix, gaussian_matrix, laplacian
from unips.resampling.mtf import mtf_sigma

TRIES = 500


@dataclass(frozen=True)
class Picture:
    """Sharp bands [B,h,w] to learn from, and the sensor's own PAN downsampled to their grid, if any."""

    ms: Array
    pan: Array | None
    valid: Mask


def is_textured(rng: Generator, window: Array, whole: Array) -> bool:
    """False for saturated cloud and snow, and for most windows far smoother than their scene, as haze and water are."""
    band = window[0, ::2, ::2]
    if (band == band.max()).mean() > 0.15:
        return False
    usual = np.median(np.abs(whole[0, ::8, 1::8] - whole[0, ::8, :-1:8]))
    return bool(np.median(np.abs(np.diff(window[0, ::4]))) >= 0.6 * usual * rng.random())


def draw_ground(
    rng: Generator, pictures: Sequence[Picture], smallest: int, largest: int, real_pan_odds: float = 0.1
) -> tuple[Array, Array]:
    """Sharp bands [B,S,S] and a PAN [1,S,S] on one grid, from a random window. S is from `smallest` to `largest`."""
    with_pan = [picture for picture in pictures if picture.pan is not None]
    real = bool(with_pan) and rng.random() < real_pan_odds
    pictures = with_pan if real else pictures
    # A large scene is drawn more often, but not in proportion, because its pixels are much alike.
    odds = np.sqrt([p.valid.size for p in pictures])
    for attempt in range(TRIES):
        picture = pictures[rng.choice(len(pictures), p=odds / odds.sum())]
        side = min(picture.valid.shape) if attempt < TRIES // 2 else smallest
        zoom = 1.0 if real or rng.random() < 0.25 else min(rng.uniform(1.4, 2.8), side / smallest)
        size = max(min(largest, int(side / zoom)), smallest)
        span = min(round(size * zoom), side)
        top, left = (rng.integers(n - span + 1) for n in picture.valid.shape)
        window = np.s_[..., top : top + span, left : left + span]
        if picture.valid[window].all() and is_textured(rng, picture.ms[window], picture.ms):
            break
    else:
        raise InputError(f"found no window of {smallest} pixels a side with detail and no missing data")
    stack = picture.ms[window]
    if real and picture.pan is not None:
        return stack, picture.pan[window]
    return image_ground(rng, stack, size)


def noise(rng: Generator, image: Array, level: float) -> Array:
    """Gaussian noise whose sigma is `level` times each band's standard deviation."""
    return np.float32(level) * image.std((1, 2), keepdims=True) * rng.standard_normal(image.shape, np.float32)


def image_ground(rng: Generator, ground: Array, size: int) -> tuple[Array, Array]:
    """Resample `ground` [B,s,s] to `size`, as bands and as a PAN. Both get the same MTF, and so are equally sharp."""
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
        # It is a product, so that the new band is no linear mix, which the normalised components would remove.
        band = ((pair[:1] + np.float32(0.2)) ** share * (pair[1:] + np.float32(0.2)) ** (1 - share)) ** power
        chosen.append((band + noise(rng, band, rng.uniform(0, 0.06)))[0])
    return np.stack(chosen)


def band_and_synthetic_pan(rng: Generator, image: Array) -> tuple[Array, Array]:
    """One band of `image`, and a PAN regressed from up to four of the others, as for Sentinel-2's 20 m bands."""
    band, *others = image[rng.permutation(len(image))[:5]]
    terms = with_geometric_means(np.stack(others))
    detail = laplacian(blur(np.concatenate([terms, band[None]]), 1.0)).reshape(len(terms) + 1, -1).astype(np.float64)
    return band[None], mix(terms, regress(detail @ detail.T, len(terms)).astype(np.float32))
