"""The bridge's BLS calls on a pretended GPU server, whose GPU tensors refuse to become arrays as Triton's do."""

import importlib
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import count
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from tests.support import make_pair
from unips.errors import BackendError, InputError
from unips.inference.backends import Choice
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler
from unips.serving.admission import Ledger
from unips.serving.python_models.scheduler import Scheduler
from unips_export.verify.cases import Case, relative_error


@dataclass
class Tensor:
    label: str
    array: object
    memory: str = "cpu"

    def name(self):
        return self.label

    def shape(self):
        return list(self.array.shape)

    def is_cpu(self):
        return self.memory == "cpu"

    def as_numpy(self):
        assert self.is_cpu()
        return self.array

    def to_dlpack(self):
        return self.array, self.memory

    @classmethod
    def from_dlpack(cls, name, capsule):
        return cls(name, *capsule)


@pytest.fixture
def inside_triton(monkeypatch):
    """Imports one of our modules over a stand-in for what Triton gives its models."""

    def load(module, utilities):
        monkeypatch.setitem(sys.modules, "triton_python_backend_utils", utilities)
        for name in ("bls", "metrics", "stub", "queued", "images", "prepare", "bridge"):
            monkeypatch.delitem(sys.modules, f"unips.serving.python_models.{name}", raising=False)
        return importlib.import_module(f"unips.serving.python_models.{module}")

    return load


@pytest.mark.parametrize(("guidance", "fetches"), [(0, 0), (1, 4)])
def test_the_state_and_the_context_stay_on_the_gpu(inside_triton, guidance, fetches):
    bundle, calls = load_bundle(), []
    backend = Choice("onnxruntime", "fp32", 1).open(bundle)

    def request(model_name, inputs, requested_output_names, preferred_memory):
        graph, feeds = model_name.removeprefix("unips_"), {x.label: x.array for x in inputs}
        calls.append((graph, {x.label: x.memory for x in inputs}))
        results = {"ON_HOST": feeds["ON_DEVICE"]} if graph == "fetch" else backend.load(graph, 1)(feeds)
        outputs = [Tensor(name, results[name], preferred_memory) for name in requested_output_names]
        return SimpleNamespace(exec=lambda: SimpleNamespace(has_error=lambda: False, output_tensors=lambda: outputs))

    utilities = SimpleNamespace(Tensor=Tensor, InferenceRequest=request, PreferredMemory=lambda kind, device: kind)
    utilities.TRITONSERVER_MEMORY_GPU, utilities.TRITONSERVER_MEMORY_CPU = "gpu", "cpu"
    served = Sampler(bundle.info, inside_triton("bls", utilities).Bls(bundle, on_gpu=True))
    case = Case.make(1, 3, 16, 16)
    results = (case.through_bundle(sampler, 3, guidance) for sampler in (served, Sampler(bundle.info, backend)))
    assert relative_error(*results) < 1e-6
    steps = [(places["state"], places["stem"]) for graph, places in calls if graph.endswith("step")]
    assert steps == [("cpu", "gpu"), ("gpu", "gpu"), ("gpu", "gpu")]
    assert [graph for graph, _ in calls].count("fetch") == fetches

    calls.clear()
    inputs = case.sampler_inputs(served, 1, 0)
    with pytest.raises(InputError, match="does not fit"):
        served.sample(replace(inputs, ms=inputs.ms[:, :, :8]))
    assert [graph for graph, _ in calls] == ["mit"]


@pytest.mark.parametrize(
    ("error", "ends"),
    [
        (BackendError("cudaStreamSynchronize failed with cudaErrorIllegalAddress"), True),
        (RuntimeError("unips_step: an illegal memory access was encountered"), True),
        (BackendError("cudaMalloc failed with cudaErrorMemoryAllocation: try a smaller tile"), False),
    ],
)
def test_a_fatal_cuda_error_ends_a_server_that_has_no_supervisor(inside_triton, monkeypatch, error, ends):
    stub, signals = inside_triton("stub", MagicMock()), []
    monkeypatch.setattr(stub.os, "kill", lambda *arguments: signals.append(arguments))
    monkeypatch.setattr(stub.threading, "Timer", lambda _, call, args: SimpleNamespace(start=lambda: call(*args)))
    model = stub.Model()
    model.ledger = Ledger.of_this_server()
    assert model.refuse(error)[1] == "failed"
    assert signals == ([(os.getppid(), signal.SIGABRT)] if ends else [])


def test_a_requests_tiles_overlap(inside_triton, monkeypatch):
    """Each of the first two tiles waits for the other, so one tile at a time would break the barrier."""
    models, (pan, ms, _) = inside_triton("bridge", MagicMock()), make_pair(64, 1400)
    first, images = (importlib.import_module(f"{models.__package__}.{name}") for name in ("prepare", "images"))
    tensors, request = {"PAN": pan[None], "MS": ms[None]}, SimpleNamespace(parameters=lambda: '{"steps": 1}')
    for module in (models, images):
        monkeypatch.setattr(module, "tensor", lambda request, name: tensors[name])
    prepare, bridge, bundle = first.Prepare(), models.Bridge(), load_bundle()
    prepare.scheduler, bridge.scheduler = (Scheduler(None, MagicMock()) for _ in range(2))
    prepare.bundle, prepare.settings, prepare.role = bundle, {}, "prepare"
    bridge.role = "bridge"
    for model in (prepare, bridge):
        model.stem, model.headers = "unips", []
    bridge.bundle, bridge.settings, bridge.output_names = bundle, {"device": "gpu"}, ["FUSED"]
    monkeypatch.setattr(models, "Bls", lambda bundle, *_: Choice("onnxruntime", "fp32", 1).open(bundle))
    bridge.load()
    tensors |= prepare.plan(request).run()
    mapped = Choice("onnxruntime", "fp32", 1).open(bundle).load("mit", 1)({"mosaic": tensors["MOSAIC"]})
    tensors |= {name.upper(): value for name, value in mapped.items()}

    barrier, calls, sample = threading.Barrier(2, timeout=20), count(), Sampler.sample

    def meet(*arguments, before_step):
        def step():
            before_step()
            if next(calls) < 2:
                barrier.wait()

        return sample(*arguments, before_step=step)

    monkeypatch.setattr(Sampler, "sample", meet)
    assert bridge.plan(request).run()["FUSED"].shape == (1, 4, 64, 1400)
    assert next(calls) > 2


def test_no_two_threads_change_one_of_tritons_metrics_at_once(inside_triton):
    """That crashes the real server, though only once in some thousand requests."""
    inside, most_inside = [], []

    def increment(amount):
        inside.append(amount)
        time.sleep(0.005)
        most_inside.append(len(inside))
        inside.pop()

    def family(**_):
        return SimpleNamespace(Metric=lambda labels: SimpleNamespace(increment=increment))

    family.COUNTER = family.GAUGE = None
    metrics = inside_triton("metrics", SimpleNamespace(MetricFamily=family)).Metrics("worker", "unips", "bridge")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(metrics.count_request, ["done"] * 8))
    assert most_inside == [1] * 8
