"""Checking a bundle against the reference, over the paper's ten steps."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial

from unips.arrays import Array
from unips.host.machine import usable_cores
from unips.inference.backends import Choice, runnable
from unips.inference.backends.onnxruntime_gpu import PROVIDERS
from unips.inference.backends.openvino import computes_bf16
from unips.inference.bundle import PAPER, Bundle
from unips.inference.sampler import Sampler
from unips_export.tensorrt.engines import engine_graph
from unips_export.verify.cases import Case, psnr, relative_error
from unips_export.verify.evaluator import Evaluator
from unips_model.checkpoint import PAPER_STEPS
from unips_model.models import Model

LARGEST_ERROR = 1e-4  # In fp32, a result may be off by this share of the value range.
LEAST_PSNR = 50.0  # In half precision, trained weights must reach so many dB.
LEAST_ROUGH_PSNR = 20.0
ROUNDING = 3e-5  # This is how far an fp32 engine's ẑ_0 may lie from the reference's, before the clamp.
# What is run: batch, bands, height, width and ratio; then steps and guidance.
Run = tuple[tuple[int, int, int, int, float], int, float]
RUNS: dict[str, Run] = {
    "one step": ((2, 5, 40, 56, 4), 1, 0.0),  # The native back end may have a program for this alone.
    "ten steps": ((1, 4, 64, 48, 4), PAPER_STEPS, 0.0),
    "ten steps, batched": ((2, 9, 24, 40, 2), PAPER_STEPS, 0.0),
    # Engines compile a graph of its own for a tile of the usual shape.
    "a whole tile": ((1, 4, 256, 256, 4), 2, 0.0),
    "ten guided steps": ((1, 3, 32, 40, 2.5), PAPER_STEPS, 1.0),
    # Guidance moves a result so little that a wrong gradient could hide. This weight makes it most of the result.
    # A far larger one would do the same to the rounding noise of a network whose gradient has vanished.
    "the gradient": ((2, 5, 40, 24, 4), 1, 1e5),
}


@dataclass(frozen=True)
class Check:
    backend: str
    precision: str
    case: str
    error: float
    psnr: float
    passed: bool

    @property
    def is_only_rough(self) -> bool:
        """bf16 is only ever an option, so weights that it does not suit still get a bundle."""
        return self.precision == "bf16" and self.psnr >= LEAST_ROUGH_PSNR

    def __str__(self) -> str:
        verdict = "ok" if self.passed else "too rough to be the default" if self.is_only_rough else "FAILED"
        return f"{self.backend} {self.precision}, {self.case}: error {self.error:.1e}, {self.psnr:.1f} dB, {verdict}"


def checkable(bundle: Bundle | None = None) -> list[tuple[str, str]]:
    """The CPU's back ends, and the bundle's engines if they run here.

    That includes bf16 on a CPU that can only emulate it, since bundles travel.
    """
    pairs = [pair for pair in runnable(bundle) if pair[0] not in (*PROVIDERS, "torch")]
    return sorted({*pairs, ("openvino", "bf16")} if computes_bf16() else pairs)


def _clamp_sensitivity(model: Model, case: Case, steps: int, guidance: float, expected: Array) -> float:
    """How far the reference's own guided result moves if its ẑ_0 is rounded differently.

    The clamp on ẑ_0 passes a value's gradient or stops it, so a value within rounding of ±1 may go either way.
    """
    errors = []
    for factor in (1 - ROUNDING, 1 + ROUNDING):
        with model.unet.register_forward_hook(lambda _, __, output, factor=factor: output * factor):
            errors.append(relative_error(case.through_reference(model, steps, guidance), expected))
    return sum(errors)


def compare(
    bundle: Bundle, model: Model, samplers: Mapping[tuple[str, str], Sampler], runs: Mapping[str, Run]
) -> Iterator[Check]:
    """Check each of the `samplers`, which are keyed by back end and precision, on each of the `runs`."""
    for title, (shape, steps, guidance) in runs.items():
        case = Case.for_model(bundle.info, *shape)
        expected = case.through_reference(model, steps, guidance)
        sensitivity = cache(partial(_clamp_sensitivity, model, case, steps, guidance, expected))
        for (backend, precision), sampler in samplers.items():
            result = case.through_bundle(sampler, steps, guidance)
            error, decibels = relative_error(result, expected), psnr(result, expected)
            # Random weights amplify rounding as no trained ones do, and a gradient need only point the right way.
            least = LEAST_PSNR if bundle.info.trained and guidance <= 1 else LEAST_ROUGH_PSNR
            exact = precision == "fp32" and backend != "onnxruntime-tensorrt"  # which cannot be kept from using TF32
            passed = error <= LARGEST_ERROR if exact else decibels >= least
            if exact and not passed and guidance and bundle.info.family == PAPER:
                passed = error <= LARGEST_ERROR + sensitivity()
            yield Check(backend, precision, "{}, {} bands, {}×{}".format(title, *shape[1:4]), error, decibels, passed)


def verify(bundle: Bundle, model: Model, pairs: list[tuple[str, str]]) -> Iterator[Check]:
    samplers = {pair: Sampler(bundle.info, Choice(*pair, usable_cores()).open(bundle)) for pair in pairs}
    return compare(bundle, model, samplers, RUNS)


def verify_half(bundle: Bundle, model: Model) -> Iterator[Check]:
    """The fp16 graphs that engines are built from, on the CPU. Their evaluator is slow, so it gets small cases."""
    evaluator = Evaluator(lambda name: engine_graph(name, model, bundle.info, "fp16", plugins=False))
    titles = ["ten steps", "the gradient"] if bundle.info.allows_half("guided_step") else ["ten steps"]
    samplers = {("ONNX's evaluator", "fp16"): Sampler(bundle.info, evaluator)}
    return compare(bundle, model, samplers, {title: RUNS[title] for title in titles})
