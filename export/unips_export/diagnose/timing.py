"""Timing a whole call, with MiT and the copies to and from the GPU, beside eager PyTorch on the same GPU."""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

import torch

from unips.arrays import Array
from unips.inference.bundle import Bundle
from unips.inference.sampler import Sampler
from unips_export.verify.cases import Case
from unips_model.checkpoint import PAPER_STEPS, load_checkpoint
from unips_model.models import Model

SIDE, BANDS = 256, 4
WARM_UP_RUNS, TIMED_RUNS = 3, 5  # A graph that runs once in a call is captured in the second call.


@contextmanager
def tf32(allowed: bool) -> Iterator[None]:
    """Let convolutions use TF32, as PyTorch does by default, or hold them to fp32, as our own fp32 is."""
    before, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, allowed
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = before


def _eager(case: Case, model: Model, steps: int, guidance: float, allows_tf32: bool) -> Array:
    with tf32(allows_tf32):
        return case.through_reference(model, steps, guidance)


def _milliseconds(call: Callable[[], Array]) -> float:
    """Every call ends with a copy to the host, so it waits for the GPU."""
    start = time.perf_counter()
    call()
    return 1000 * (time.perf_counter() - start)


def time_beside_eager(bundle: Bundle, samplers: Mapping[tuple[str, str], Sampler], device: str) -> None:
    rehearsal = device == "cpu"
    side, steps = (2 * bundle.info.multiple, 1) if rehearsal else (SIDE, PAPER_STEPS)
    case, calls = Case.for_model(bundle.info, 1, BANDS, side, side, 2 if rehearsal else 4), {}
    print(f"One image of {side}×{side} pixels and {BANDS} bands, with steps={steps}")
    for guidance in (0.0, 1.0):
        if rehearsal or torch.cuda.is_available():
            model = load_checkpoint(bundle.folder).model.requires_grad_(False).to(device)
            for name, allowed in (("fp32", False), ("TF32", True)):
                calls[f"eager PyTorch {name}"] = partial(_eager, case, model, steps, guidance, allowed)
        for pair, sampler in samplers.items():
            calls[" ".join(pair)] = partial(case.through_bundle, sampler, steps, guidance)
        for name, call in calls.items():
            times = [_milliseconds(call) for _ in range(1 if rehearsal else WARM_UP_RUNS + TIMED_RUNS)]
            median = statistics.median(times[-TIMED_RUNS:])
            print(f"guidance {guidance:g}, {name}: {median:.1f} ms; the first call took {times[0]:.0f} ms")
