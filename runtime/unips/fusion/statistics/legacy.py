"""The agreement as it is measured for a model that learnt version 1 or 2 of the inputs."""

from collections.abc import Sequence

from unips.fusion.statistics.optics import COARSE_SCALE, FINE_SCALE, Agreement, excess_misfit, misfit_at
from unips.fusion.statistics.radiometry import Sample


def measure_agreement(samples: Sequence[Sample]) -> Agreement:
    """The agreement, with all of the fine scale's misfit blamed on the MS."""
    fine, coarse = misfit_at(samples, FINE_SCALE), misfit_at(samples, COARSE_SCALE)
    return Agreement(excess_misfit(fine, coarse), coarse.share) if fine and coarse else Agreement()
