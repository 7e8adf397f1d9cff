"""The torch back end: through Triton's interpreter, on a pretend GPU, and as `auto` chooses it."""

from contextlib import nullcontext
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.runtime.inference.pretend_gpu import view
from tests.support import TINIEST, make_pair, psnr
from unips import Sharpener
from unips.inference.backends import Choice
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler
from unips_export.build import write_bundle
from unips_export.pytorch import backends, graph
from unips_export.verify.cases import Case, relative_error
from unips_kernels.catalogue import Kernel
from unips_model.checkpoint import Checkpoint, load_checkpoint
from unips_model.models import random_model
from unips_model.variants import VARIANTS

pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="on a GPU, tests/gpu checks this back end")
PAPER_KERNELS = {
    "series_forward",
    "series_backward",
    "norm_sums",
    "norm_forward",
    "norm_backward",
    "cayley",
    "gelu",
    "bridge_update",
}
PAPER_KERNELS |= {f"attention_{name}" for name in ("gather", "merge", "spread", "gather_gradient", "backward")}


@pytest.mark.parametrize(
    ("config", "kernels"),
    [
        (replace(TINIEST, mapping="cayley"), PAPER_KERNELS),
        (VARIANTS["nano"], {"interaction_forward", "interaction_backward", "cayley"}),
    ],
    ids=["paper", "nano"],
)
def test_whole_runs_go_through_the_kernels_with_no_autograd(config, kernels, tmp_path, monkeypatch):
    model, launched, launch = random_model(config), set(), Kernel.launch
    bundle = write_bundle(Checkpoint(model), tmp_path)
    monkeypatch.setattr(Kernel, "launch", lambda k, *a: launched.add(k.function.fn.__name__) or launch(k, *a))
    case = Case.for_model(bundle.info, 1, 3, 4, 8, 2)
    for precision, steps, guidance, tolerance in (("fp32", 2, 0, 1e-5), ("fp32", 1, 1e5, 1e-4), ("fp16", 1, 0, 3e-3)):
        sampler = Sampler(bundle.info, Choice("torch", precision, 1).open(bundle))
        with torch.inference_mode():
            result = case.through_bundle(sampler, steps, guidance)
        assert relative_error(result, case.through_reference(model, steps, guidance)) < tolerance
    assert launched == kernels


def test_a_scene_in_several_tiles(sharpener):
    pan, ms, _ = make_pair(16, 40, 3, 2)
    assert psnr(Sharpener(backend="torch", precision="fp32")(pan, ms, tile=32), sharpener(pan, ms, tile=32)) > 100


@pytest.fixture
def torch_on_pretend_gpu(gpu, monkeypatch):
    """PyTorch's CPU stands in for its CUDA. That runs at once, so the queue must too, except under a capture."""
    events, recording, run = [], [], graph.TorchGraph.__call__

    class Recording:
        def capture_begin(self, capture_error_mode):
            recording.append(self)

        def capture_end(self):
            recording.pop()
            events.append("capture")

        def replay(self):
            events.append("replay")
            for name, result in run(self.graph, self.feeds).items():
                self.feeds[name].copy_(result)

    def call(self, feeds):
        if not recording:
            return run(self, feeds)
        recording[0].graph, recording[0].feeds = self, feeds
        return {}

    monkeypatch.setattr(gpu, "queue", lambda stream, work: work())
    monkeypatch.setattr(graph.TorchGraph, "__call__", call)
    monkeypatch.setattr(backends, "TorchGraph", lambda model, device: graph.TorchGraph(model, "cpu"))
    monkeypatch.setattr(backends, "_as_tensor", lambda x, dtype: torch.from_numpy(view(x.address, x.shape, dtype)))
    streams = {"ExternalStream": int, "stream": lambda _: nullcontext(), "CUDAGraph": Recording}
    streams["current_stream"] = lambda: SimpleNamespace(synchronize=lambda: None)
    for name, stand_in in streams.items():
        monkeypatch.setattr(torch.cuda, name, stand_in)
    return events


def test_on_a_device_each_step_after_the_first_is_replayed(torch_on_pretend_gpu):
    bundle, model = load_bundle(), load_checkpoint("nano").model
    sampler = Sampler(bundle.info, backends.on_gpu(bundle, Choice("torch", "fp32", 1)))
    for guidance in (0, 5):
        case = Case.for_model(bundle.info, 1, 3, 8, 12, 2)
        assert (
            relative_error(case.through_bundle(sampler, 3, guidance), case.through_reference(model, 3, guidance)) < 1e-5
        )
        assert torch_on_pretend_gpu[-3:] == ["capture", "replay", "replay"]


@pytest.mark.parametrize(
    ("faulty", "expected"),
    [((), ("torch", "fp16")), (["fp16"], ("torch", "fp32")), (["fp16", "fp32"], ("native", "fp32"))],
)
def test_auto_takes_it_on_a_gpu_at_a_precision_that_agrees_with_the_cpu(gpu, faulty, expected, tmp_path, monkeypatch):
    def open_backend(bundle, choice):
        if choice.precision == "fp32" and "fp32" in faulty:
            raise RuntimeError("no kernel image is available")
        backend = Choice("onnxruntime", "fp32", 1).open(bundle)
        backend.fetch = lambda x: x + np.float32(choice.precision in faulty)
        return backend

    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path))
    monkeypatch.delenv("TRITON_INTERPRET")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr("unips_export.pytorch.open_backend", open_backend)
    choice = choose(load_bundle())
    assert (choice.backend, choice.precision) == expected
