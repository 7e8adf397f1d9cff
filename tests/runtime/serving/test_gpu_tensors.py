"""The bridge's BLS calls on a pretended GPU server, whose GPU tensors refuse to become arrays as Triton's do."""

import importlib
import sys
from dataclasses import dataclass
from types import SimpleNamespace

import pytest

from unips.inference.backends import Choice
from unips.inference.bundle import load_bundle
from unips.inference.sampler import Sampler
from unips_export.cases import Case, relative_error


@dataclass
class Tensor:
    label: str
    array: object
    memory: str = "cpu"

    def name(self):
        return self.label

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


@pytest.mark.parametrize(("guidance", "fetches"), [(0, 0), (1, 4)])
def test_the_state_and_the_context_stay_on_the_gpu(monkeypatch, guidance, fetches):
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
    monkeypatch.setitem(sys.modules, "triton_python_backend_utils", utilities)
    monkeypatch.delitem(sys.modules, "unips.serving.stub", raising=False)
    served = Sampler(bundle.info, importlib.import_module("unips.serving.stub").Bls(bundle, on_gpu=True))
    case = Case.make(1, 3, 16, 16)
    results = (case.through_bundle(sampler, 3, guidance) for sampler in (served, Sampler(bundle.info, backend)))
    assert relative_error(*results) < 1e-6
    steps = [(places["state"], places["stem"]) for graph, places in calls if graph.endswith("step")]
    assert steps == [("cpu", "gpu"), ("gpu", "gpu"), ("gpu", "gpu")]
    assert [graph for graph, _ in calls].count("fetch") == fetches
