"""The one place that imports OpenVINO and ONNX Runtime. It first switches off their usage reports."""

import os
import sys
from types import ModuleType

from unips.errors import BackendError


def import_openvino() -> ModuleType:
    sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
    import openvino

    return openvino


def import_onnxruntime() -> ModuleType:
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    try:
        import onnxruntime
    except ImportError:
        raise BackendError.missing_extra("the onnxruntime back end", "onnxruntime") from None
    return onnxruntime
