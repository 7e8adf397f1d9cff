"""Classical detail injection, from which every fusion starts: the upsampled MS, plus gains × the PAN's detail."""

from dataclasses import dataclass

import numpy as np

from unips.arrays import Array
from unips.cpu_kernels import planar
from unips.fusion.inputs import legacy
from unips.fusion.inputs.gains import wiener_share
from unips.fusion.inputs.repair import colour_error, repair_structure
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Radiometry, mix
from unips.inference.bundle import INPUTS_VERSION
from unips.resampling.grids import Grids


@dataclass(frozen=True)
class Correction:
    """What a network adds to the classical injection: `scale` · `image`, in normalised components."""

    image: Array  # [K,H,W]
    scale: Array  # [1,H,W]
    first_share: float  # The first component takes only this share of it.


@dataclass(frozen=True)
class Injection:
    """One window's terms. Both PANs and the detail are on the scale of the first normalised component."""

    grids: Grids
    radiometry: Radiometry
    agreement: Agreement
    repaired: Array  # the repaired MS in the sensor's units, [B,h,w]
    pan: Array  # [1,H,W]
    downsampled_pan: Array  # [1,h,w]
    detail: Array  # what the PAN has and the MS lacks, [1,H,W]
    coarse_gains: Array  # each component's gain on that detail, [K,h,w]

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
        version: int = INPUTS_VERSION,
    ) -> "Injection":
        """From images in the sensor's units with no missing pixels. `trust` is `outliers.pan_trust`."""
        pan, downsampled_pan = map(radiometry.normalised_pan, (pan, downsampled_pan))
        detail = pan - grids.for_pan().upsample_deconvolved(downsampled_pan)
        components, mean = radiometry.components(ms), radiometry.mean[:, None, None]
        change, gains = repair_structure(components, downsampled_pan, radiometry, agreement, trust)
        if version < 3:
            change -= legacy.colour_error(components + change, downsampled_pan, gains, agreement, trust)
        repaired = ms + mix(change, radiometry.backward)
        if version >= 3 and agreement.damping:
            repaired -= colour_error(repaired - mean, downsampled_pan, gains, radiometry, agreement, trust)
        if agreement.pan_noise:
            gains *= wiener_share(detail, agreement.pan_noise * radiometry.pan_gain**2, grids)
        return cls(grids, radiometry, agreement, repaired, pan, downsampled_pan, detail, gains)

    def centred(self) -> Array:
        """The repaired MS minus the scene's mean, [B,h,w]."""
        return self.repaired - self.radiometry.mean[:, None, None]

    def upsampled(self) -> Array:
        """x↑ in the sensor's units minus the scene's mean, [B,H,W]."""
        return self.grids.upsample_deconvolved(self.centred())

    def gains(self) -> Array:
        """The gains on the PAN's grid, [K,H,W]."""
        return self.grids.upsample(self.coarse_gains)

    def change(self) -> Array:
        """What the classical method adds to the upsampled MS, in normalised components: [K,H,W]."""
        return np.multiply(self.gains(), self.detail)

    def fused(self, correction: Correction | None = None) -> Array:
        """The upsampled MS with the change and any correction, in the sensor's units minus the scene's mean."""
        if planar.has_kernels():
            return self._fused_in_kernel(correction)
        change = self.change()
        if correction:
            corrections = correction.image * correction.scale
            corrections[0] *= np.float32(correction.first_share)
            change += corrections
        return self.upsampled() + mix(change, self.radiometry.backward)

    def _fused_in_kernel(self, correction: Correction | None) -> Array:
        ms = self.grids.upsample_deconvolved.strips(self.centred())
        gains = self.grids.upsample.strips(self.coarse_gains)
        (bands, *size), result = ms.shape, planar.empty(*ms.shape)
        count, detail = len(self.coarse_gains), planar.checked(self.detail, 1, *size)
        to_bands = planar.checked(self.radiometry.backward, count, bands)
        image, scale, first_share = None, None, 1.0
        if correction:
            image, scale = planar.checked(correction.image, count, *size), planar.checked(correction.scale, 1, *size)
            first_share = float(correction.first_share)
        planar.run("inject_detail", result, ms, gains, detail, to_bands, image, scale, first_share)
        return result
