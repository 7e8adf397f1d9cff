"""The models that admit, schedule, count and log their requests. Only Triton's own processes can import this."""

import os
import threading
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import triton_python_backend_utils as triton

from unips.serving.admission import Admission
from unips.serving.names import split_name
from unips.serving.python_models.metrics import Metrics
from unips.serving.python_models.scheduler import Scheduler
from unips.serving.python_models.stub import Model, Outputs, respond
from unips.serving.request_log import log_request
from unips.serving.requests import forwarded_headers

ROOM_POLL_SECONDS = 0.02
RELEASE_PAUSES = 0.1, 1.0, 5.0
_LOGGED_INPUTS = "PAN", "MS"


@dataclass(frozen=True)
class Work:
    """What a model has to do for one request."""

    admission: Admission
    run: Callable[[], Outputs]
    pixels: int = 0  # of the PAN, that it fuses
    warnings: list[str] = field(default_factory=list)  # `run` adds to them.


def _description(request: Any) -> dict[str, Any]:
    """A request's id and size, for the log."""
    arrays = {each.name().partition("_")[0]: each.as_numpy() for each in request.inputs()}
    shapes = {name.lower(): arrays[name].shape for name in _LOGGED_INPUTS if name in arrays}
    size = sum(arrays[name].nbytes for name in (*_LOGGED_INPUTS, "REQUEST") if name in arrays)
    try:
        return {"id": request.request_id(), "bytes": size, **shapes}
    except UnicodeDecodeError:
        return {"id": "", "bytes": size, **shapes}


class QueuedModel(Model):
    """A subclass gives `plan`."""

    is_first = is_last = True  # among the queued models that a request passes through

    def initialize(self, args: dict[str, str]) -> None:
        self.metrics = Metrics(args["model_instance_name"], *split_name(args["model_name"]))
        self.scheduler = Scheduler(None, self.metrics.report_load)
        triton_command = Path(f"/proc/{os.getppid()}/cmdline").read_bytes()
        self.headers = forwarded_headers(os.fsdecode(triton_command).split("\0"))
        self._log_has_failed = False
        super().initialize(args)
        if "deadline" in self.settings:
            self.scheduler.deadline = float(self.settings["deadline"])

    def finalize(self) -> None:
        del self.metrics, self.scheduler  # Triton must still be listening when the metrics are deleted.

    def plan(self, request: Any) -> Work:
        """Check a request, and describe its work. This must be quick, since the next request waits for it."""
        raise NotImplementedError

    def turn(self, cost: float, admission: Admission) -> AbstractContextManager[Callable[[], None]]:
        """`Scheduler.turn`, with the wait recorded for the log."""
        return self.scheduler.turn(cost, admission.began, partial(admission.spend, f"{self.role}_wait"))

    def _wait_for_room(self, admission: Admission) -> None:
        had_room = self.ledger.shared and not self.is_first  # in an earlier model
        if had_room or self.ledger.has_room(admission):
            return
        try:
            with self.metrics.waiting():
                while not self.ledger.has_room(admission):
                    self.scheduler.seconds_left(admission.began)
                    time.sleep(ROOM_POLL_SECONDS)
        finally:
            admission.spend_rest("memory_wait")

    def _log(self, request: Any, work: Work | None, outcome: str, response: Any) -> None:
        admission = work.admission if work else Admission(0)
        admission.spend_rest(self.role)
        seconds = {**admission.seconds, "total": sum(admission.seconds.values())}
        entry = {
            "time": datetime.fromtimestamp(admission.began, UTC).isoformat(timespec="milliseconds"),
            "model": self.stem,
            **_description(request),
            "outcome": outcome,
            "error": response.error().message() if response.has_error() else None,
            "warnings": work.warnings if work else [],
            "seconds": {stage: round(value, 4) for stage, value in seconds.items()},
        }
        try:
            log_request(entry)
        except OSError as error:  # A full disk must not fail the requests, nor fill Triton's log too.
            if not self._log_has_failed:
                triton.Logger.log_error(f"cannot write --request-log {error.filename or ''}: {error.strerror}")
            self._log_has_failed = True

    def _release(self, admission: Admission) -> None:
        """A record that stayed would count against the limit for good, so this outlasts a shortage of memory."""
        for pause in RELEASE_PAUSES:
            try:
                return self.ledger.release(admission)
            except (MemoryError, OSError):
                time.sleep(pause)
        return self.ledger.release(admission)

    def _end(self, request: Any, sender: Any, work: Work | None, response: Any, outcome: str) -> None:
        """Count and log a request, answer it, and forget it. Each happens even if the one before it fails."""
        try:
            done = work if outcome == "done" else None
            self.metrics.count_request(outcome, done.pixels if done else 0, len(done.warnings) if done else 0)
            self._log(request, work, outcome, response)
        finally:
            try:
                sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)
            finally:
                if work:
                    self._release(work.admission)  # Only now may a draining server stop.

    def _answer(self, request: Any, sender: Any, work: Work) -> None:
        try:
            self._wait_for_room(work.admission)
            response = respond(work.run())
            if not self.is_last:
                self.ledger.hand_over(work.admission)
        except Exception as error:  # Whatever it is, it must not fail the other requests.
            self._end(request, sender, work, *self.refuse(error))
        else:
            if self.is_last:
                self._end(request, sender, work, response, "done")
            else:
                sender.send(response, flags=triton.TRITONSERVER_RESPONSE_COMPLETE_FINAL)

    def execute(self, requests: list[Any]) -> None:
        """Each admitted request is answered from a thread of its own, so that Triton can hand over the next at once."""
        for request in requests:
            sender, work = request.get_response_sender(), None
            try:
                work = self.plan(request)
                (self.ledger.admit if self.is_first else self.ledger.take_over)(work.admission)
                threading.Thread(target=self._answer, args=(request, sender, work), daemon=True).start()
            except Exception as error:
                self._end(request, sender, work, *self.refuse(error))
