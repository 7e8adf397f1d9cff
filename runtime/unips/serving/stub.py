"""What every one of our Python models needs from Triton. Only Triton's own processes can import this.

They may run NumPy 1.26, so all that they import must work under both NumPy 1 and 2.
"""

import json
import os
import signal
import threading
import time
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import triton_python_backend_utils as triton
from threadpoolctl import threadpool_limits

from unips.arrays import Array
from unips.errors import InputError
from unips.inference.backends import cuda
from unips.inference.backends.base import Graph, Tensor
from unips.inference.bundle import SHIPPED, Bundle
from unips.serving.repository import BUNDLE, model_name
from unips.serving.scheduler import DeadlineError, Scheduler

MAX_HELD = 256  # requests in one model at once. Later ones wait in Triton's queue, in their order
LAST_ANSWER_SECONDS = 0.5


def tensor(request: Any, name: str) -> Any:
    """A request's input, as an array."""
    return triton.get_input_tensor_by_name(request, name).as_numpy()


def respond(outputs: Mapping[str, Any]) -> Any:
    """A successful response that holds these arrays."""
    return triton.InferenceResponse([triton.Tensor(name, np.ascontiguousarray(x)) for name, x in outputs.items()])


def _end_server(error: Exception) -> None:
    """After a fatal CUDA error every later request would fail, and only a new process helps."""
    triton.Logger.log_error(f"the GPU cannot be used again by this process, so the server ends: {error}")
    threading.Timer(LAST_ANSWER_SECONDS, os.kill, (os.getppid(), signal.SIGTERM)).start()


def refuse(error: Exception) -> Any:
    """An error for one request. Its traceback holds the server's paths, so that goes only to the log."""
    if isinstance(error, InputError):
        message, code = str(error), triton.TritonError.INVALID_ARG
    elif isinstance(error, DeadlineError):
        message, code = str(error), triton.TritonError.CANCELLED
    else:
        triton.Logger.log_error("".join(traceback.format_exception(error)))
        message = f"unips failed with {type(error).__name__}: the server's log has the cause"
        code = triton.TritonError.INTERNAL
        if cuda.is_fatal(error):
            _end_server(error)
    return triton.InferenceResponse(error=triton.TritonError(message, code))


class Model:
    """Triton's interface. A subclass gives `load` if it needs to, and `answer` for one request."""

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
        self.scheduler = Scheduler(float(self.settings["deadline"]) if "deadline" in self.settings else None)
        self._capacity = threading.Semaphore(MAX_HELD)
        threadpool_limits(1, "blas")  # This process serves only this model, so the limit is never lifted.
        self.load()

    def load(self) -> None:
        pass

    def answer(self, request: Any, arrived: float) -> Mapping[str, Any]:
        raise NotImplementedError

    def _reply(self, request: Any, sender: Any, arrived: float) -> None:
        try:
            response = respond(self.answer(request, arrived))
        except Exception as error:  # whatever it is, it must not fail the other requests
            response = refuse(error)
        self._capacity.release()
        sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)

    def execute(self, requests: list[Any]) -> list[Any] | None:
        """Each request is answered from a thread of its own, so that Triton can hand over the next at once."""
        for request in requests:
            arguments = request, request.get_response_sender(), time.time()
            self._capacity.acquire()
            threading.Thread(target=self._reply, args=arguments, daemon=True).start()
        return None


class Bls:
    """A back end whose graphs are other models of this server, called by business logic scripting.

    With `on_gpu`, what one graph hands to the next stays on the GPU. That has never run on a GPU.
    """

    specialises = True

    def __init__(self, bundle: Bundle, on_gpu: bool) -> None:
        self.bundle, self.on_gpu = bundle, on_gpu

    def _named(self, name: str, value: Tensor) -> Any:
        """An array, or another model's output, as a Triton tensor with this name."""
        if not isinstance(value, triton.Tensor):
            return triton.Tensor(name, np.ascontiguousarray(value))
        if value.name() == name:
            return value  # already in shared memory, or on the GPU
        if value.is_cpu():
            return self._named(name, value.as_numpy())
        return triton.Tensor.from_dlpack(name, value.to_dlpack())

    def _call(self, model: str, inputs: Mapping[str, Tensor], outputs: list[str], on_gpu: bool) -> dict[str, Tensor]:
        """Run another model, and ask for its outputs on the GPU or on the host."""
        memory = triton.TRITONSERVER_MEMORY_GPU if on_gpu else triton.TRITONSERVER_MEMORY_CPU
        response = triton.InferenceRequest(
            model_name=model_name(model),
            inputs=[self._named(name, value) for name, value in inputs.items()],
            requested_output_names=outputs,
            preferred_memory=triton.PreferredMemory(memory, 0),
        ).exec()
        if response.has_error():
            raise RuntimeError(f"{model_name(model)}: {response.error().message()}")
        return {output.name(): output for output in response.output_tensors()}

    def load(self, graph: str, streams: int) -> Graph:
        inputs, outputs = ([port.name for port in ports] for ports in self.bundle.ports(graph))
        keep_on_gpu = self.on_gpu and graph not in ("mit", "decode")
        return lambda feeds: self._call(graph, {name: feeds[name] for name in inputs}, outputs, keep_on_gpu)

    def fetch(self, tensor: Tensor) -> Array:
        if not tensor.is_cpu():
            # Triton brings a Python model's inputs to the host, which spares the server a CUDA library.
            tensor = self._call("fetch", {"ON_DEVICE": tensor}, ["ON_HOST"], False)["ON_HOST"]
        return tensor.as_numpy()
