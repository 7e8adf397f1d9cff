"""Training pairs for the paper's network: simulated from imagery by Wald's protocol, or ready-made in a file."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.random import Generator

from unips.arrays import Array
from unips.errors import InputError
from unips.evaluation.benchmark_files import Benchmark
from unips.fusion.statistics.peak import peak_for_values
from unips.fusion.statistics.radiometry import mix
from unips.limits import GROUP_BANDS
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids
from unips_model.training.ground import TRIES, Picture, is_textured
from unips_model.training.pairs import flip_and_rotate

RATIOS = (2, 4, 4)  # One of these is drawn for each simulated pair.
PEAK_SAMPLES = 256  # A file's peak follows from this many of its pairs.


@dataclass(frozen=True)
class Pair:
    """A PAN, an MS and the truth, in the sensor's units."""

    pan: Array
    ms: Array
    truth: Array
    grids: Grids


class Source(Protocol):
    """A scene or a file. One that is larger has a larger `weight`, and is drawn more often."""

    @property
    def bands(self) -> int: ...

    @property
    def weight(self) -> float: ...

    @property
    def highest(self) -> float: ...

    def draw(self, rng: Generator, least_side: int) -> Pair: ...


@dataclass(frozen=True)
class Simulated:
    """The MS is the truth, blurred and decimated. A scene that has no PAN gets a random mix of its bands."""

    picture: Picture

    @property
    def bands(self) -> int:
        return len(self.picture.ms)

    @property
    def weight(self) -> float:
        return self.picture.valid.size**0.5

    @property
    def highest(self) -> float:
        return float(self.picture.ms.max())

    def draw(self, rng: Generator, least_side: int) -> Pair:
        picture, side, ratio = self.picture, least_side, int(rng.choice(RATIOS))
        for _ in range(TRIES):
            top, left = (rng.integers(size - side + 1) for size in picture.valid.shape)
            window = np.s_[..., top : top + side, left : left + side]
            if picture.valid[window].all() and is_textured(rng, picture.ms[window], picture.ms):
                break
        else:
            raise InputError(f"found no window of {side} pixels a side with detail and no missing data")
        truth, axis = np.ascontiguousarray(picture.ms[window]), Axis(side, side // ratio, ratio)
        shares = rng.dirichlet(np.ones(self.bands)).astype(np.float32)[:, None]
        grids = Grids(axis, axis)
        return Pair(
            mix(truth, shares) if picture.pan is None else picture.pan[window], grids.downsample(truth), truth, grids
        )


class ReadyMade:
    """A file of pairs with their truth, such as PanCollection's. They are read only as they are drawn."""

    def __init__(self, path: Path, benchmark: Benchmark, least_side: int) -> None:
        if benchmark.truth is None:
            raise InputError(f"{path} has no ground truth to learn from, such as an array named gt")
        self.path, self.stacks = path, (benchmark.pan, benchmark.ms, benchmark.truth)
        self.count, self.bands = benchmark.ms.size("N"), benchmark.ms.size("B")
        fine, coarse = ([stack.size(axis) for axis in "HW"] for stack in self.stacks[:2])
        if min(fine) < least_side:
            raise InputError(
                f"{path} holds pairs of {fine[0]}×{fine[1]} pixels, which is less than --crop {least_side}"
            )
        rows, columns = (Axis(many, few, many / few) for many, few in zip(fine, coarse, strict=True))
        self.grids = Grids(rows, columns)
        self.weight = (self.count * fine[0] * fine[1]) ** 0.5
        pairs = map(self._read, range(0, self.count, -(-self.count // PEAK_SAMPLES)))
        self.highest = max(float(max(pair.pan.max(), pair.truth.max())) for pair in pairs)

    def _read(self, index: int) -> Pair:
        pan, ms, truth = (stack.sample(index).astype(np.float32) for stack in self.stacks)
        if not all(np.isfinite(image).all() for image in (pan, ms, truth)):
            raise InputError(f"pair {index + 1} of {self.path} has values that are not finite")
        return Pair(pan, ms, truth, self.grids)

    def draw(self, rng: Generator, least_side: int) -> Pair:
        return self._read(int(rng.integers(self.count)))


class PaperPairs:
    """Batches that depend only on their seed, so that a resumed run sees the same ones."""

    def __init__(self, sources: Sequence[Source], crop: int, count: int, peak: float | None) -> None:
        self.sources, self.crop, self.count = sources, crop, count
        self.peaks = [peak or peak_for_values(source.highest) for source in sources]

    def batch(self, *seed: int) -> list[Array]:
        """The PAN, x↑, the truth and cubic interpolation, divided by the peak. All have one number of bands."""
        rng, odds = np.random.default_rng(seed), np.array([source.weight for source in self.sources])
        bands = self.sources[rng.choice(len(odds), p=odds / odds.sum())].bands
        odds *= [source.bands == bands for source in self.sources]
        first = int(rng.integers(max(bands - GROUP_BANDS, 0) + 1))
        group = slice(first, first + GROUP_BANDS)
        crops = [self._crop(rng, index, group) for index in rng.choice(len(odds), self.count, p=odds / odds.sum())]
        return np.split(np.stack(crops), 1 + min(bands, GROUP_BANDS) * np.arange(3), 1)

    def _crop(self, rng: Generator, index: int, bands: slice) -> Array:
        pair = self.sources[index].draw(rng, self.crop)
        ms, grids = np.ascontiguousarray(pair.ms[bands]), pair.grids
        stack = np.concatenate([pair.pan, grids.upsample_nearest(ms), pair.truth[bands], grids.upsample(ms)])
        top, left = (rng.integers(size - self.crop + 1) for size in stack.shape[1:])
        crop = flip_and_rotate(rng, stack[:, top : top + self.crop, left : left + self.crop])
        return (crop / np.float32(self.peaks[index])).clip(0, 1)
