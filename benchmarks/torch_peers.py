"""What a user of PyTorch could do without unips, each way at its best settings. Only the UNet changes."""

import contextlib
import logging
import sys
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from unips.inference.backends.offline import import_onnxruntime, import_openvino
from unips_export.diagnose.timing import tf32
from unips_export.verify.cases import Case
from unips_model.checkpoint import load_checkpoint


class _Exported(nn.Module):
    """`torch.onnx.export` of the UNet as it stands, for one fixed shape."""

    def __init__(self, unet: nn.Module, engine: str, precision: str) -> None:
        super().__init__()
        self.unet, self.engine, self.precision = unet, engine, precision
        self.run: Callable[[list[object]], list[object]] | None = None

    def _load(self, inputs: tuple[Tensor, ...]) -> Callable[[list[object]], list[object]]:
        logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # Its notes would break into the table.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(self.unet, inputs, verbose=False)
        assert program is not None
        graph = program.model_proto.SerializeToString()
        if self.engine == "openvino":
            core, hint = import_openvino().Core(), self.precision.replace("fp32", "f32")
            model = core.compile_model(core.read_model(graph), "CPU", {"INFERENCE_PRECISION_HINT": hint})
            return lambda arrays: list(model(arrays, share_inputs=True).values())
        ort = import_onnxruntime()
        options = ort.SessionOptions()
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.add_session_config_entry("session.set_denormal_as_zero", "1")
        session = ort.InferenceSession(graph, options, providers=["CPUExecutionProvider"])
        names = [port.name for port in session.get_inputs()]
        return lambda arrays: session.run(None, dict(zip(names, arrays, strict=True)))

    def forward(self, *inputs: Tensor) -> Tensor:
        # Cloned, or the exporter would take the first state and the latent for one tensor.
        self.run = self.run or self._load(tuple(x.clone() for x in inputs))
        return torch.from_numpy(self.run([x.numpy() for x in inputs])[0])


class _Autocast(nn.Module):
    def __init__(self, unet: Callable[..., Tensor], precision: str) -> None:
        super().__init__()
        self.unet, self.half_precision = unet, precision == "bf16"

    def forward(self, *inputs: Tensor) -> Tensor:
        with torch.autocast(inputs[0].device.type, torch.bfloat16, enabled=self.half_precision):
            return self.unet(*inputs).float()


def torch_call(backend: str, precision: str, name: str, case: Case, guidance: float) -> Callable[[int], object]:
    """The whole call, given its steps. PyTorch itself uses a GPU if there is one, and there fp32 is not TF32."""
    model = load_checkpoint(name).model.requires_grad_(False).eval()
    if backend.startswith("plain-"):
        model.add_module("unet", _Exported(model.unet, backend.removeprefix("plain-"), precision).eval())
    elif torch.cuda.is_available():
        model.cuda()
    if backend == "torch-eager-channels-last":
        model.unet.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    if backend == "torch-compile":
        # Its move to channels-last memory makes this network slower than eager on the CPU.
        options = {"freezing": not guidance, "layout_optimization": torch.cuda.is_available()}
        compiled = torch.compile(model.unet, dynamic=False, options={**options})
        model.add_module("unet", _Autocast(compiled, precision))

    def call(steps: int) -> object:
        with tf32(precision != "fp32"):
            return case.through_reference(model, steps, guidance)

    return call
