"""Classical detail injection, from which every fusion starts: the upsampled MS, plus gains × the PAN's detail."""

from dataclasses import dataclass

import numpy as np

from unips.arrays import Array
from unips.fusion.inputs.repair import repair
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Radiometry
from unips.resampling.grids import Grids


@dataclass(frozen=True)
class Injection:
    """One window's terms. Both PANs and the detail are on the scale of the first normalised component."""

    grids: Grids
    radiometry: Radiometry
    agreement: Agreement
    repaired: Array  # the repaired MS in the sensor's units, [B,h,w]
    upsampled: Array  # x↑ in the sensor's units minus the scene's mean, [B,H,W]
    pan: Array  # [1,H,W]
    downsampled_pan: Array  # [1,h,w]
    detail: Array  # what the PAN has and the MS lacks, [1,H,W]
    gains: Array  # each component's gain on that detail, [B,H,W]

    @classmethod
    def of(
        cls,
        ms: Array,
        pan: Array,
        downsampled_pan: Array,
        grids: Grids,
        radiometry: Radiometry,
        agreement: Agreement,
        trust: Array | float = 1.0,
    ) -> "Injection":
        """From images in the sensor's units with no missing pixels. `trust` is `outliers.pan_trust`."""
        repaired, gains = repair(ms, downsampled_pan, radiometry, agreement, trust)
        upsampled = grids.upsample_deconvolved(repaired - radiometry.mean[:, None, None])
        pan, downsampled_pan = map(radiometry.normalised_pan, (pan, downsampled_pan))
        detail = pan - grids.for_pan().upsample_deconvolved(downsampled_pan)
        return cls(
            grids, radiometry, agreement, repaired, upsampled, pan, downsampled_pan, detail, grids.upsample(gains)
        )

    def change(self) -> Array:
        """What the classical method adds to the upsampled MS, in normalised components: [B,H,W]."""
        return np.multiply(self.gains, self.detail)
