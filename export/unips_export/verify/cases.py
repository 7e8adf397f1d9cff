"""Seeded synthetic inputs, and the same call made through the reference and through a bundle."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from unips.arrays import Array
from unips.fusion.guidance import NORM_WINDOW, guidance_inputs
from unips.fusion.inputs.injection import Injection
from unips.fusion.inputs.network_inputs import network_inputs
from unips.fusion.statistics.mosaic import build_mosaic, part_of
from unips.fusion.statistics.optics import Agreement
from unips.fusion.statistics.radiometry import Sample, fit_radiometry, mix
from unips.inference.bundle import NANO, PAPER, PATCH, ModelInfo
from unips.inference.sampler import Network, SamplerInputs
from unips.resampling.axis import Axis
from unips.resampling.banded import apply
from unips.resampling.filters import gaussian_matrix
from unips.resampling.grids import Grids
from unips.resampling.padding import mirrored_to_multiple

if TYPE_CHECKING:
    from unips_model.models import Model


def landscape(rng: np.random.Generator, bands: int, height: int, width: int) -> Array:
    """Patches of a few materials with sharp edges, under fine texture: [bands,height,width]."""

    def noise(count: int, sigma: float) -> Array:
        down, across = (gaussian_matrix(np.arange(n, dtype=np.float64), n, sigma) for n in (height, width))
        field = apply(down, rng.standard_normal((count, height, width), np.float32), across)
        return field / field.std()

    spectra = (np.linspace(0.25, 0.85, 5) * rng.uniform(0.75, 1.25, (bands, 5))).astype(np.float32)
    return spectra[:, noise(5, 4).argmax(0)] * (1 + 0.12 * noise(1, 0.8)) + 0.02 * noise(bands, 1.5)


def _grids(bands: int, height: int, width: int, ratio: float) -> Grids:
    rows, columns = (Axis(n, int(n / ratio), ratio) for n in (height, width))
    return Grids(rows, columns, tuple(np.linspace(0.26, 0.34, bands)))


@dataclass(frozen=True)
class Case:
    """A batch of the network's inputs, each of whose bands has its own blur."""

    ms: Array  # [N,B,H,W]
    conditioning: Array
    optics: Array
    mosaic: Array
    excess: Array  # the upsampled MS, downsampled again, minus the MS: [N,B,h,w]
    grids: Grids
    family: str = NANO

    @classmethod
    def for_model(
        cls, info: ModelInfo, batch: int, bands: int, height: int, width: int, ratio: float = 4, seed: int = 0
    ) -> "Case":
        """A case of the kind that this model reads."""
        if info.family == PAPER:
            return cls.for_paper(batch, bands, height, width, ratio, seed)
        return cls.make(batch, bands, height, width, ratio, seed, info.inputs_version)

    @classmethod
    def for_paper(cls, batch: int, bands: int, height: int, width: int, ratio: float = 4, seed: int = 0) -> "Case":
        """For the paper's network, `ms` is x↑ and `conditioning` is the PAN."""
        rng, grids = np.random.default_rng(seed), _grids(bands, height, width, ratio)
        truths = np.stack([landscape(rng, bands, height, width).clip(0, 1) for _ in range(batch)])
        pan, coarse = truths.mean(1, keepdims=True), [grids.downsample(truth) for truth in truths]
        ms = np.stack([grids.upsample_nearest(image) for image in coarse])
        excess = np.stack([grids.downsample(image) for image in ms]) - coarse
        mosaic = np.stack([mirrored_to_multiple(images, PATCH) for images in np.concatenate([pan, ms], 1)])
        return cls(ms, pan, np.zeros((batch, 5), np.float32), mosaic, excess, grids, PAPER)

    @classmethod
    def make(
        cls, batch: int, bands: int, height: int, width: int, ratio: float = 4, seed: int = 0, inputs_version: int = 1
    ) -> "Case":
        """A case for `nano`'s family."""
        rng, grids, images = np.random.default_rng(seed), _grids(bands, height, width, ratio), []
        for _ in range(batch):
            truth = landscape(rng, bands, height, width)
            ms, pan = grids.downsample(truth), mix(truth, np.ones((bands, 1), np.float32))
            downsampled = grids.for_pan().downsample(pan)
            radiometry = fit_radiometry([Sample(ms, downsampled, np.ones(ms.shape[1:], bool))])
            agreement = Agreement(added=rng.uniform(0.01, 0.1))
            injection = Injection.of(ms, pan, downsampled, grids, radiometry, agreement, version=inputs_version)
            inputs = network_inputs(inputs_version, injection)
            upsampled = mix(injection.upsampled(), radiometry.forward)
            mosaic = build_mosaic([np.ones((height, width), bool)], [part_of(upsampled)].__getitem__)
            excess = grids.downsample(upsampled) - radiometry.components(injection.repaired)
            images.append((inputs.ms, inputs.conditioning, inputs.optics, mosaic, excess))
        ms, conditioning, optics, mosaic, excess = map(np.stack, zip(*images, strict=True))
        return cls(ms, conditioning, optics, mosaic, excess, grids)

    def through_reference(self, model: "Model", steps: int, guidance: float = 0.0) -> Array:
        """The PyTorch reference's result."""
        import torch  # only here, so that a benchmark can weigh an engine's memory without it

        like = next(model.parameters())
        (down, up), (left, right) = (
            [torch.tensor(m).to(like) for m in side] for side in self.grids.matrices(self.family == PAPER)
        )

        ms, conditioning, mosaic, optics, excess = (
            torch.from_numpy(x).to(like) for x in (self.ms, self.conditioning, self.mosaic, self.optics, self.excess)
        )

        def degrade(image: torch.Tensor) -> torch.Tensor:
            """The method's ↓↑, written as a change to `ms`, so that it also holds where that is only the high-pass."""
            return ms + up @ (down @ (image - ms) @ left.mT + excess) @ right.mT

        others = (mosaic,) if self.family == PAPER else (mosaic, optics)
        return model(ms, conditioning, steps, guidance, degrade, *others).float().cpu().numpy()

    def through_bundle(self, network: Network, steps: int, guidance: float = 0.0, reuse: bool = False) -> Array:
        """The same result from an exported network."""
        return self.ms + network.sample(replace(self.sampler_inputs(network, steps, guidance), reuse=reuse))[0]

    def sampler_inputs(self, network: Network, steps: int, guidance: float) -> SamplerInputs:
        mapping, inverse = network.mapping(self.mosaic)
        inputs = {}
        if guidance:
            scale = 2 if self.family == PAPER else 1  # The paper's latent is 2·x·T − 1.
            each = [
                guidance_inputs(
                    guidance,
                    self.grids,
                    network.info.multiple,
                    excess=excess,
                    valid=np.ones(excess.shape, bool),
                    to_bands=to_bands / scale,
                    from_bands=from_bands * scale,
                    divisors=np.zeros(steps, np.float32),
                    pixels=NORM_WINDOW**2,  # the reference takes the norm as it is
                    nearest=self.family == PAPER,
                )
                for excess, to_bands, from_bands in zip(self.excess, inverse, mapping, strict=True)
            ]
            inputs = {name: np.concatenate([image[name] for image in each]) for name in each[0]}
        return SamplerInputs(self.ms, self.conditioning, self.optics, mapping, inverse, steps, inputs)


def relative_error(result: Array, expected: Array) -> float:
    """The largest error, as a share of the value range."""
    return float(np.abs(result - expected).max() / np.ptp(expected))


def psnr(result: Array, expected: Array) -> float:
    """In dB, with the value range as the peak."""
    return float(10 * np.log10(np.ptp(expected) ** 2 / max(np.square(result - expected).mean(), 1e-30)))
