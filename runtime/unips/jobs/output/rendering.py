"""What an output's pixels hold: the MS's own units, reflectance, or the levels of a picture."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unips.arrays import Array
from unips.imagery.deliveries.reflectance import has_reflectance, reflectance_scaling
from unips.imagery.files.pair import Pair
from unips.imagery.labels import REFLECTANCE, TRUE_COLOUR, Label
from unips.imagery.scene import Composite
from unips.jobs.output.encoding import unused_value
from unips.jobs.output.stretch import Stretch, fit_stretch, sample_pixels
from unips.options import FileOptions

INTEGER_WHITE = 10_000  # This integer stands for a reflectance of 1, as in Sentinel-2's products.

log = logging.getLogger(__name__)


def output_dtype(file: FileOptions, pair: Pair) -> np.dtype[Any]:
    """The type that the user asked for, or else the one that suits the values."""
    if file.rgb:
        return np.dtype("uint8")
    if file.dtype:
        return np.dtype(file.dtype_name)
    return np.dtype("float32") if file.reflectance else np.result_type(*(band.dtype for band in pair.selection.bands))


def _per_band(values: Sequence[float | None]) -> Array:
    return np.array(values, np.float32)[:, None, None]


@dataclass(frozen=True)
class Rendering:
    """Converts fused tiles, and describes the result's bands with `labels`."""

    labels: list[Label]
    flags: Array  # [B,1,1]: each band's flag for saturation, or NaN
    scaling: list[tuple[float, float]] | None = None  # Each band's scale and offset, from counts to reflectance.
    stretch: Stretch | None = None

    @classmethod
    def of(cls, pair: Pair, file: FileOptions, dtype: np.dtype[Any], stretch: Stretch | None) -> "Rendering":
        """A picture is given this `stretch`, or else one that is fitted to the scene."""
        labels = [band.label for band in pair.selection.bands]
        rendering = cls(labels, _per_band([label.saturation_flag for label in labels]))
        if file.reflectance:
            rendering = rendering._as_reflectance(1 if file.rgb or dtype.kind == "f" else INTEGER_WHITE)
        if not file.rgb:
            return rendering
        if stretch is None:
            stretch = rendering._fitted_stretch(sample_pixels(pair.composite))
            log.info("another picture gets the same colours with --stretch=%s", stretch)
        return rendering._as_picture(stretch)

    def stretch_of(self, indices: list[int], composite: Composite) -> Stretch:
        """The stretch that a picture of these three bands would get, in the values that the result stores."""
        if self.stretch:  # A picture is stretched already.
            return Stretch.parse([0, 255])
        labels, scaling = [self.labels[i] for i in indices], self.scaling and [self.scaling[i] for i in indices]
        samples = sample_pixels(replace(composite, order=[composite.order[i] for i in indices]))
        return Rendering(labels, self.flags[indices], scaling)._fitted_stretch(samples)

    def _as_reflectance(self, white: int) -> "Rendering":
        scaling, labels = reflectance_scaling(self.labels), list(self.labels)
        for band, label in enumerate(self.labels):
            if has_reflectance(label):
                scaling[band] = scaling[band][0] * white, scaling[band][1] * white
                labels[band] = replace(label, scale=1 / white, offset=0, unit=REFLECTANCE, bits=None)
        return replace(self, labels=labels, scaling=scaling)

    def _fitted_stretch(self, samples: Array) -> Stretch:
        measured = (samples != self.flags).all((0, 1))
        return fit_stretch(self._scaled(samples[..., measured] if measured.any() else samples), self.labels)

    def _as_picture(self, stretch: Stretch) -> "Rendering":
        labels = [
            Label(label.name, label.vendor_name, acquisition=label.acquisition, role=colour)
            for label, colour in zip(self.labels, TRUE_COLOUR, strict=True)
        ]
        return replace(self, labels=labels, stretch=stretch)

    def _scaled(self, image: Array) -> Array:
        if self.scaling is None:
            return image
        scales, offsets = map(_per_band, zip(*self.scaling, strict=True))
        return image * scales + offsets

    def __call__(self, image: Array) -> Array:
        """A pixel that is flagged as saturated is white in a picture, and has no reflectance."""
        if self.stretch:
            return self.stretch(self._scaled(image))
        return np.where(image == self.flags, np.nan, self._scaled(image)) if self.scaling else image

    def own_nodata(self, dtype: np.dtype[Any]) -> float | None:
        """The nodata value of converted pixels, for which the MS's own would be wrong. None if they are not."""
        if self.stretch:
            return 0
        return unused_value(dtype) if self.scaling else None
