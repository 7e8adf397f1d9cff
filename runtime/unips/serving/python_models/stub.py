"""What every one of our Python models needs from Triton. Only Triton's own processes can import this.

They may run NumPy 1.26, so all that they import must work under both NumPy 1 and 2.
"""

import json
import os
import signal
import threading
import traceback
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import triton_python_backend_utils as triton
from threadpoolctl import threadpool_limits

from unips.errors import InputError
from unips.inference.backends import cuda
from unips.inference.bundle import SHIPPED, Bundle
from unips.serving.admission import Admission, Ledger, UnavailableError, cuda_failure
from unips.serving.python_models.metrics import Metrics
from unips.serving.python_models.scheduler import CancelledError, Scheduler
from unips.serving.repository.layout import BUNDLE

LAST_ANSWER_SECONDS = 0.5
Outputs = Mapping[str, Any]


def tensor(request: Any, name: str) -> Any:
    """A request's input as an array, or None if it has no such input."""
    found = triton.get_input_tensor_by_name(request, name)
    return None if found is None else found.as_numpy()


def respond(outputs: Outputs) -> Any:
    """A successful response that holds these arrays."""
    return triton.InferenceResponse([triton.Tensor(name, np.ascontiguousarray(x)) for name, x in outputs.items()])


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
        own = Path(args["model_repository"]).parent / BUNDLE
        self.bundle = Bundle.open(own if own.is_dir() else SHIPPED)
        self.ledger = Ledger.of_this_server()
        threadpool_limits(1, "blas")  # This process serves only this model, so the limit is never lifted.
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
        if isinstance(error, InputError):
            code, outcome = triton.TritonError.INVALID_ARG, "refused"
        elif isinstance(error, UnavailableError):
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


@dataclass(frozen=True)
class Work:
    """What a model has to do for one request."""

    admission: Admission
    run: Callable[[], Outputs]
    pixels: int = 0  # of the PAN, that it fuses


class QueuedModel(Model):
    """A model that admits, schedules and counts its requests. A subclass gives `plan`."""

    is_first = is_last = True  # among the queued models that a request passes through

    def initialize(self, args: dict[str, str]) -> None:
        self.metrics = Metrics(args["model_instance_name"])
        self.scheduler = Scheduler(None, self.metrics.report_load)
        super().initialize(args)
        if "deadline" in self.settings:
            self.scheduler.deadline = float(self.settings["deadline"])

    def finalize(self) -> None:
        del self.metrics, self.scheduler  # Triton must still be listening when the metrics are deleted.

    def plan(self, request: Any) -> Work:
        """Check a request, and describe its work. This must be quick, since the next request waits for it."""
        raise NotImplementedError

    def _answer(self, work: Work, sender: Any) -> None:
        try:
            response, outcome = respond(work.run()), "done"
        except Exception as error:  # Whatever it is, it must not fail the other requests.
            response, outcome = self.refuse(error)
        if outcome == "done" and not self.is_last:
            self.ledger.hand_over(work.admission)
            sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)
            return
        try:
            self.metrics.count_request(outcome, work.pixels if outcome == "done" else 0)
            sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)
        finally:
            self.ledger.release(work.admission)  # Only now may a draining server stop.

    def execute(self, requests: list[Any]) -> None:
        """Each admitted request is answered from a thread of its own, so that Triton can hand over the next at once."""
        for request in requests:
            sender = request.get_response_sender()
            try:
                work = self.plan(request)
                (self.ledger.admit if self.is_first else self.ledger.take_over)(work.admission)
            except Exception as error:
                response, outcome = self.refuse(error)
                self.metrics.count_request(outcome)
                sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)
            else:
                threading.Thread(target=self._answer, args=(work, sender), daemon=True).start()
