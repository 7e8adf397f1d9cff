"""Every back end's name, module and precisions. This imports none of them, so that `--help` answers at once."""

from typing import NamedTuple


class BackendEntry(NamedTuple):
    module: str | None  # This is in unips.inference.backends. With None, the entry point `unips.backends` names it.
    precisions: tuple[str, ...]
    on_gpu: bool = False


BACKEND_TABLE = {
    "native": BackendEntry("native", ("fp32", "bf16")),
    "openvino": BackendEntry("openvino", ("fp32", "bf16")),
    "onnxruntime": BackendEntry("onnxruntime", ("fp32",)),
    "tensorrt": BackendEntry("tensorrt", ("fp16", "fp32"), on_gpu=True),
    "tensorrt-rtx": BackendEntry("tensorrt", ("fp16", "fp32"), on_gpu=True),
    "torch": BackendEntry(None, ("fp16", "fp32"), on_gpu=True),
    "onnxruntime-cuda": BackendEntry("onnxruntime_gpu", ("fp32",), on_gpu=True),
    "onnxruntime-tensorrt": BackendEntry("onnxruntime_gpu", ("fp32",), on_gpu=True),
}
BACKENDS = {name: entry.precisions for name, entry in BACKEND_TABLE.items()}
CONTAINER_TENSORRT = "10.14.1.48"  # The image that the Dockerfile names has this version.
GPU_BACKENDS = [name for name, entry in BACKEND_TABLE.items() if entry.on_gpu]
PRECISIONS = ("fp32", "bf16", "fp16")
