"""Finding a cloud that only the sharp image shows, as when the two images were not taken together.

Under it the PAN is brighter than on any clear ground, far brighter than the MS predicts, and has other detail. None
alone is proof: light that only the PAN sees is bright too, and calm water has no detail that matches.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from unips.arrays import Array, Mask, Points
from unips.fusion.statistics.radiometry import mix
from unips.imagery.nodata.gap_filling import dilate
from unips.imagery.scene import SceneWindow
from unips.resampling.blocks import squares_of
from unips.resampling.filters import blur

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


def _blocks(windows: Sequence[SceneWindow], bands: list[int]) -> tuple[Points, Points]:
    """The means [B+1,N] and the detail [B+1,N,pixels] of the wholly observed blocks, with the PAN last."""
    means, details = [], []
    for window in windows:
        ms, _, downsampled_pan = window.filled
        stack = np.concatenate([ms[bands], downsampled_pan])
        whole = squares_of(window.observed()[bands], BLOCK).all((0, 2, 3))
        means.append(squares_of(stack, BLOCK).mean((2, 3))[:, whole])
        details.append(squares_of(stack - blur(stack, SIGMA), BLOCK)[:, whole].reshape(len(stack), -1, BLOCK**2))
    return np.concatenate(means, 1, dtype=np.float64), np.concatenate(details, 1, dtype=np.float64)


def _regress(stack: Points) -> Points:
    """The weights with which the other rows of [B+1,N] best give the last."""
    moments = stack @ stack.T
    among = moments[:-1, :-1]
    return np.linalg.solve(among + np.diag(RIDGE * among.diagonal() + 1e-30), moments[:-1, -1]).astype(np.float64)


def _correlations(detail: Points) -> Points:
    """[N]: how well each block's PAN follows a mix of its bands. In fitting that mix, every block counts alike."""
    powers = np.einsum("bnp,bnp->bn", detail, detail)
    sizes = (powers / (np.median(powers, 1, keepdims=True) + 1e-30)).sum(0)
    weights = _regress((detail / np.sqrt(sizes + 1e-30)[:, None]).reshape(len(detail), -1))
    intensity = np.tensordot(weights, detail[:-1], 1)
    return (intensity * detail[-1]).sum(1) / np.sqrt(np.square(intensity).sum(1) * powers[-1] + 1e-60)


def find_cloud(windows: Sequence[SceneWindow]) -> Cloud | None:
    """Look for one in windows that are co-registered."""
    present = np.flatnonzero(np.any([~np.isnan(window.ms).all((1, 2)) for window in windows], 0))
    bands = present[:: len(present) // (MOST_BANDS + 1) + 1].tolist()
    means, detail = _blocks(windows, bands)
    if means.shape[1] < FEWEST_CLEAR + FEWEST_CLOUDY:
        return None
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
