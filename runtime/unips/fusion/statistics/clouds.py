"""Finding a cloud that only the sharp image shows, as when the two images were not taken together.

Under it the PAN is brighter than on any clear ground, far brighter than the MS predicts, and has other detail. None
alone is proof: light that only the PAN sees is bright too, and calm water has no detail that matches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array, Mask, Points, median_of
from unips.fusion.statistics.radiometry import mix
from unips.imagery.nodata.gap_filling import dilate
from unips.imagery.scene import SceneWindow
from unips.resampling.blocks import squares_of
from unips.resampling.filters import blur
from unips.workers import SERIAL, Workers

BLOCK = 6  # The images are compared in squares of this many MS pixels a side.
MOST_BANDS = 16
SIGMA = 1.0  # This Gaussian, in MS pixels, separates brightness from detail.
# The two images' detail correlates above the first of these on clear ground, and below the second under a cloud.
CLEAR, CLOUDY = 0.7, 0.5
WELL_MATCHED = 0.85  # Unless the rest of the textured ground correlates this well, the bands simply miss some light.
FEWEST_CLEAR, FEWEST_CLOUDY, LEAST_CLOUDY_SHARE = 12, 3, 0.005  # These count blocks.
# A cloud is too bright by this share of the clear ground's range, and by so many of the prediction's usual errors.
RANGE_SHARE, USUAL_ERRORS = 0.6, 10
RIM_SHARE = 0.4  # Once a cloud is found, its thin rim is taken to begin at this share of that excess.
RIM = 2  # So many more MS pixels are left out around it.
RIDGE = 1e-3
_MEAN = np.full(BLOCK, 1 / BLOCK**2, np.float32)


@dataclass(frozen=True)
class Cloud:
    """The PAN is under cloud where it exceeds the MS's `bands` · `weights` by more than `limit`."""

    bands: list[int]
    weights: Array  # [bands,1]
    limit: float
    share: float  # of the sampled ground

    def hide(self, window: SceneWindow) -> SceneWindow:
        """The window with its PAN missing under the cloud. The result stays valid there."""
        ms, _, downsampled_pan = window.filled
        excess = blur(downsampled_pan - mix(ms[self.bands], self.weights), SIGMA)[0]
        cloudy = dilate((excess > self.limit) & window.observed()[self.bands].all(0), RIM)
        if not cloudy.any():
            return window
        fine: Mask = cloudy.take(window.grids.rows.nearest(), 0).take(window.grids.columns.nearest(), 1)
        return replace(window, pan=np.where(fine, np.nan, window.pan))


def _means(window: SceneWindow, bands: list[int]) -> tuple[Array, Mask, Array]:
    """The window's bands and then its downsampled PAN, which blocks are wholly observed, and those blocks' means."""
    ms, _, downsampled_pan = window.filled
    stack = np.concatenate([ms[bands], downsampled_pan])
    whole = squares_of(np.asarray(window.observed()[bands].all(0, keepdims=True)), BLOCK)[0].all((1, 2))
    rows, columns = (size // BLOCK for size in stack.shape[1:])
    strips = stack[:, : rows * BLOCK, : columns * BLOCK].reshape(len(stack), rows, BLOCK, columns * BLOCK).sum(2)
    return stack, whole, (strips.reshape(len(stack), rows * columns, BLOCK) @ _MEAN)[:, whole]


def _detail(stack: Array, whole: Mask) -> Array:
    """[B+1,N,pixels], of the `whole` blocks."""
    return squares_of(stack - blur(stack, SIGMA), BLOCK)[:, whole].reshape(len(stack), -1, BLOCK**2)


def _is_plainly_clear(means: Points) -> bool:
    """Whether the MS predicts the PAN so well everywhere that no cloud could be found. That spares the detail."""
    centred = means - means.mean(1, keepdims=True)
    errors = np.abs(centred[-1] - _regress(centred) @ centred[:-1])
    darkest, middle = np.percentile(means[-1], [1, 50])  # Bright cloud in both images must not widen this range.
    return bool(np.count_nonzero(errors > RANGE_SHARE / 2 * (middle - darkest)) < FEWEST_CLOUDY)


def _regress(stack: Array | Points) -> Points:
    """The weights with which the other rows of [B+1,N] best give the last."""
    moments = (stack @ stack.T).astype(np.float64)
    among = moments[:-1, :-1]
    return np.linalg.solve(among + np.diag(RIDGE * among.diagonal() + 1e-30), moments[:-1, -1]).astype(np.float64)


def _correlations(detail: Array) -> Points:
    """[N]: how well each block's PAN follows a mix of its bands. In fitting that mix, every block counts alike."""
    powers = np.einsum("bnp,bnp->bn", detail, detail)
    sizes = (powers / (median_of(powers)[:, None] + 1e-20)).sum(0)
    weights = _regress((detail / np.sqrt(sizes + 1e-30)[:, None]).reshape(len(detail), -1))
    intensity = np.tensordot(weights.astype(np.float32), detail[:-1], 1)
    products, own_powers = (np.einsum("np,np->n", intensity, x).astype(np.float64) for x in (detail[-1], intensity))
    return products / np.sqrt(own_powers * powers[-1] + 1e-60)


def find_cloud(windows: Sequence[SceneWindow], workers: Workers = SERIAL) -> Cloud | None:
    """Look for one in windows that are co-registered."""
    present = np.flatnonzero(np.any([~np.isnan(window.ms).all((1, 2)) for window in windows], 0))
    bands = present[:: len(present) // (MOST_BANDS + 1) + 1].tolist()
    found = list(workers.map(lambda window: _means(window, bands), windows))
    means = np.concatenate([each[2] for each in found], 1, dtype=np.float64)
    if means.shape[1] < FEWEST_CLEAR + FEWEST_CLOUDY or _is_plainly_clear(means):
        return None
    detail = np.concatenate(list(workers.map(lambda each: _detail(*each[:2]), found)), 1)
    detail /= np.maximum(np.abs(means).max(1), 1e-30).astype(np.float32)[:, None, None]  # Or squares could overflow.
    correlations = _correlations(detail)
    clear = correlations > CLEAR
    if clear.sum() < FEWEST_CLEAR:
        return None
    for _ in range(3):  # The ground shows through a cloud's rim, whose blocks must not pull the fit.
        weights = _regress(means[:, clear] - means[:, clear].mean(1, keepdims=True))
        predicted = weights @ means[:-1]
        level = np.median((means[-1] - predicted)[clear])
        excess = means[-1] - predicted - level
        usual = np.median(np.abs(excess[clear]))
        clear &= excess <= 4 * usual
    darkest, brightest = np.percentile(predicted[correlations > CLEAR], [1, 99])
    limit = max(RANGE_SHARE * (brightest - darkest), USUAL_ERRORS * usual)
    # Where the MS is brighter than any clear ground, it shows a cloud too, and may be saturated.
    cloudy = (correlations < CLOUDY) & (excess > limit) & (predicted <= brightest) & (means[-1] > brightest + level)
    if cloudy.sum() < max(FEWEST_CLOUDY, LEAST_CLOUDY_SHARE * len(cloudy)):
        return None
    is_open, powers = excess <= RIM_SHARE * limit, np.square(detail[-1]).sum(1)
    if np.median(correlations[is_open & (powers >= np.median(powers[is_open]))]) < WELL_MATCHED:
        return None
    share = float(1 - is_open.mean())
    return Cloud(bands, weights[:, None].astype(np.float32), float(level + RIM_SHARE * limit), share)
