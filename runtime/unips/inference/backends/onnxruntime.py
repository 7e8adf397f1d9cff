"""ONNX Runtime on the CPU, in fp32."""

from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

from unips.arrays import Array
from unips.errors import BackendError
from unips.inference.backends.base import Choice, Graph, Tensor
from unips.inference.backends.offline import import_onnxruntime
from unips.inference.bundle import Bundle


class OnnxRuntime:
    specialises = False

    def __init__(self, bundle: Bundle, threads: int) -> None:
        self.bundle, self.threads = bundle, threads
        self.ort = import_onnxruntime()

    def load(self, graph: str, streams: int) -> Graph:
        options = self.ort.SessionOptions()
        options.intra_op_num_threads = max(1, self.threads // streams)
        # Each graph has its own threads, and those of an idle one must not spin against the busy one's.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        options.add_session_config_entry("session.set_denormal_as_zero", "1")
        options.log_severity_level = 3
        path = self.bundle.file(f"{graph}.onnx")
        # The thread that creates a session is left flushing denormals to zero, so it must not be one of the host's.
        with ThreadPoolExecutor(1) as pool:
            create = self.ort.InferenceSession
            session = pool.submit(create, path.read_bytes(), options, providers=["CPUExecutionProvider"]).result()
        inputs, outputs = ([port.name for port in ports] for ports in (session.get_inputs(), session.get_outputs()))

        def run(feeds: Mapping[str, Tensor]) -> dict[str, Tensor]:
            return dict(zip(outputs, session.run(outputs, {name: feeds[name] for name in inputs}), strict=True))

        return run

    def fetch(self, tensor: Tensor) -> Array:
        return tensor


def why_unavailable(backend: str, precision: str, bundle: Bundle | None) -> str | None:
    missing = BackendError.if_missing("the onnxruntime back end", "onnxruntime", "onnxruntime")
    return str(missing) if missing else None


def open_backend(bundle: Bundle, choice: Choice) -> OnnxRuntime:
    return OnnxRuntime(bundle, choice.threads)
