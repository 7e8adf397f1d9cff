"""Checking a bundle against the reference, over the paper's ten steps."""

from collections.abc import Iterator
from dataclasses import dataclass

from unips.backends import Choice, runnable, usable_cores
from unips.backends.openvino import computes_bf16
from unips.bundle import Bundle
from unips.sampler import Sampler
from unips_export.cases import Case, psnr, relative_error
from unips_model.checkpoint import PAPER_STEPS
from unips_model.network import UniPS

LARGEST_ERROR = 1e-4  # in fp32, of the value range
LEAST_PSNR = 50.0  # in half precision, on trained weights
LEAST_ROUGH_PSNR = 20.0
# What is run: batch, bands, height, width and ratio; then steps and guidance.
RUNS = {
    "ten steps": ((1, 4, 64, 48, 4), PAPER_STEPS, 0.0),
    "ten steps, batched": ((2, 9, 24, 40, 2), PAPER_STEPS, 0.0),
    # Engines compile a graph of its own for a tile of the usual shape.
    "a whole tile": ((1, 4, 256, 256, 4), 2, 0.0),
    "ten guided steps": ((1, 3, 32, 40, 2.5), PAPER_STEPS, 1.0),
    # Guidance moves a result so little that a wrong gradient could hide. Under this weight it is all there is.
    "the gradient": ((2, 5, 40, 24, 4), 1, 1e9),
}


@dataclass(frozen=True)
class Check:
    backend: str
    precision: str
    case: str
    error: float
    psnr: float
    passed: bool

    def __str__(self) -> str:
        verdict = "ok" if self.passed else "FAILED"
        return f"{self.backend} {self.precision}, {self.case}: error {self.error:.1e}, {self.psnr:.1f} dB, {verdict}"


def checkable() -> list[tuple[str, str]]:
    """All that runs here. That includes bf16 on a CPU that can only emulate it, since bundles travel."""
    return sorted({*runnable(), *[("openvino", "bf16")] * computes_bf16()})


def verify(bundle: Bundle, model: UniPS, engines: list[tuple[str, str]]) -> Iterator[Check]:
    samplers = {pair: Sampler(bundle.info, Choice(*pair, usable_cores()).open(bundle)) for pair in engines}
    for title, (shape, steps, guidance) in RUNS.items():
        case = Case.make(*shape)
        expected = case.through_reference(model, steps, guidance)
        for (backend, precision), sampler in samplers.items():
            result = case.through_bundle(sampler, steps, guidance)
            error, decibels = relative_error(result, expected), psnr(result, expected)
            # Random weights amplify rounding as no trained ones do, and a gradient need only point the right way.
            least = LEAST_PSNR if bundle.info.trained and guidance <= 1 else LEAST_ROUGH_PSNR
            passed = error <= LARGEST_ERROR if precision == "fp32" else decibels >= least
            yield Check(backend, precision, "{}, {} bands, {}×{}".format(title, *shape[1:4]), error, decibels, passed)
