"""Running another program apart from QGIS: with none of its variables, no console window, and a way to stop it."""

from __future__ import annotations

import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from .errors import Cancelled, PluginError

# Variables that start so would point the other Python at QGIS's packages, libraries, drivers or data.
HOST_VARIABLES = (
    *("PYTHON", "__PYVENV_LAUNCHER__", "VIRTUAL_ENV", "LD_LIBRARY_PATH", "LD_PRELOAD", "DYLD_"),
    *("GDAL_", "OGR_", "CPL_", "VSI_", "GEOTIFF_", "PROJ_", "QGIS_", "QT_"),
)
POLL_SECONDS = 0.1


def clean_environment(variables: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in variables.items() if not name.upper().startswith(HOST_VARIABLES)}


def python_command(python: Path, *arguments: str) -> list[str]:
    """A command for a Python that ignores the user's packages and the current folder, and writes UTF-8 at once."""
    return [str(python), "-I", "-u", "-X", "utf8", *arguments]


if sys.platform == "win32":
    import ctypes
    from ctypes.wintypes import HANDLE

    _DETACHED = {"creationflags": subprocess.CREATE_NO_WINDOW}

    @contextmanager
    def _killing_at_exit(process: subprocess.Popen[str]) -> Iterator[None]:
        """End the process and all that it started when the block ends. Windows groups them in a job object."""
        kernel = ctypes.WinDLL("kernel32")
        kernel.CreateJobObjectW.restype = HANDLE
        job = HANDLE(kernel.CreateJobObjectW(None, None))
        kernel.AssignProcessToJobObject(job, HANDLE(process._handle))
        try:
            yield
        finally:
            kernel.TerminateJobObject(job, 1)
            kernel.CloseHandle(job)
            process.kill()  # in case Windows refused to put it in the job

else:
    _DETACHED = {"start_new_session": True}

    @contextmanager
    def _killing_at_exit(process: subprocess.Popen[str]) -> Iterator[None]:
        """End the process and all that it started when the block ends. They are one process group."""
        try:
            yield
        finally:
            with suppress(ProcessLookupError, PermissionError):  # macOS gives the latter for a group that has ended
                os.killpg(process.pid, signal.SIGKILL)


def _read_lines(stream: IO[str], lines: queue.SimpleQueue[str | None]) -> None:
    """Queue each line, then None. A progress bar's carriage return also ends a line."""
    with stream:
        for line in stream:
            lines.put(line)
    lines.put(None)


def _start(command: Sequence[str], scratch: str) -> subprocess.Popen[str]:
    variables = clean_environment(os.environ) | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), scratch)
    variables["GIT_TERMINAL_PROMPT"] = "0"  # Nobody could answer a request for a password.
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    try:
        return subprocess.Popen(command, env=variables, encoding="utf-8", errors="replace", **pipes, **_DETACHED)  # type: ignore[call-overload]
    except OSError as error:
        raise PluginError(f"cannot run {command[0]}: {error.strerror}") from None


def run(
    command: Sequence[str],
    on_line: Callable[[str], None],
    is_cancelled: Callable[[], bool],
    on_poll: Callable[[Path], None] = lambda scratch: None,
) -> int:
    """Run a command, pass on each line that it prints, and return its exit status.

    `on_poll` is given its temporary folder several times a second.
    However it ends, none of its processes or temporary files remain.
    """
    with tempfile.TemporaryDirectory(prefix="unips-") as scratch:
        process = _start(command, scratch)
        lines: queue.SimpleQueue[str | None] = queue.SimpleQueue()
        reader = threading.Thread(target=_read_lines, args=(process.stdout, lines), daemon=True)
        try:
            with _killing_at_exit(process):
                reader.start()
                while not is_cancelled():
                    on_poll(Path(scratch))
                    with suppress(queue.Empty):
                        line = lines.get(timeout=POLL_SECONDS)
                        if line is None:
                            return process.wait()
                        if line.strip():
                            on_line(line.strip())
                raise Cancelled
        finally:
            process.wait()
            reader.join(timeout=10)  # The pipe closes once the last child has ended, and has let go of its files.
