"""What every one of our Python models needs from Triton. Only Triton's own processes can import this.

They may run NumPy 1.26, so all that they import must work under both NumPy 1 and 2.
"""

import errno
import json
import os
import signal
import threading
import traceback
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import triton_python_backend_utils as triton
from threadpoolctl import threadpool_limits

from unips.errors import InputError, InputWarning, StrictError
from unips.inference.backends import cuda
from unips.serving.admission import Ledger, UnavailableError, cuda_failure
from unips.serving.names import split_name
from unips.serving.python_models.scheduler import CancelledError
from unips.serving.repository.layout import stored_bundle
from unips.serving.wire import BUSY

LAST_ANSWER_SECONDS = 0.5
Outputs = Mapping[str, Any]


def tensor(request: Any, name: str) -> Any:
    """A request's input as an array, or None if it has no such input."""
    found = triton.get_input_tensor_by_name(request, name)
    return None if found is None else found.as_numpy()


def respond(outputs: Outputs) -> Any:
    """A successful response that holds these arrays."""
    return triton.InferenceResponse([triton.Tensor(name, np.ascontiguousarray(x)) for name, x in outputs.items()])


def _is_shortage(error: Exception) -> bool:
    """Whether the system had no memory or no thread to give, which may be so only for a moment."""
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and "start new thread" in str(error))


class Model:
    """Triton's interface. A subclass gives `execute`, and `load` if it needs to."""

    def initialize(self, args: dict[str, str]) -> None:
        probe = np.arange(12, dtype=np.float32).reshape(3, 4)
        if np.lib.NumpyVersion(np.__version__) >= "2.0.0" and not np.array_equal(
            triton.Tensor("probe", probe).as_numpy(), probe
        ):
            raise RuntimeError("this Triton corrupts tensors under NumPy 2: install numpy<2 for its Python backend")
        self.name, config = args["model_name"], json.loads(args["model_config"])
        self.settings = {name: value["string_value"] for name, value in config.get("parameters", {}).items()}
        self.output_names = [output["name"] for output in config["output"]]
        self.stem, self.role = split_name(self.name)
        self.bundle = stored_bundle(Path(args["model_repository"]).parent, self.stem)
        self.ledger = Ledger.of_this_server()
        threadpool_limits(1, "blas")  # This process serves only this model, so the limit is never lifted.
        warnings.simplefilter("ignore", InputWarning)  # They go to the caller, and not to Triton's log.
        self.load()

    def load(self) -> None:
        pass

    def _end_server(self, message: str) -> None:
        """End the server with a status other than 0. After SIGTERM, Triton would exit with 0."""
        triton.Logger.log_error(message)
        if self.ledger.shared:
            with self.ledger.locked() as state:
                state.fatal_error = message
        else:
            threading.Timer(LAST_ANSWER_SECONDS, os.kill, (os.getppid(), signal.SIGABRT)).start()

    def refuse(self, error: Exception) -> tuple[Any, str]:
        """The response and the outcome for an error. A traceback holds the server's paths, so only the log gets it."""
        message = str(error)
        if isinstance(error, InputError | StrictError):
            code, outcome = triton.TritonError.INVALID_ARG, "refused"
        elif isinstance(error, UnavailableError):
            code, outcome = triton.TritonError.UNAVAILABLE, "refused"
        elif _is_shortage(error):
            message = f"{BUSY} short of memory or of threads: try again"
            code, outcome = triton.TritonError.UNAVAILABLE, "refused"
        elif isinstance(error, CancelledError):
            code, outcome = triton.TritonError.CANCELLED, "cancelled"
        else:
            triton.Logger.log_error("".join(traceback.format_exception(error)))
            message = f"unips failed with {type(error).__name__}: the server's log has the cause"
            code, outcome = triton.TritonError.INTERNAL, "failed"
            if cuda.is_fatal(error):
                self._end_server(cuda_failure(error))
        return triton.InferenceResponse(error=triton.TritonError(message, code)), outcome
