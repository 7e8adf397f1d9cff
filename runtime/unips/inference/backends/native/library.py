"""Compiling the kernels for this very CPU, once, with the machine's C compiler."""

import ctypes
import datetime
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from unips.errors import BackendError
from unips.inference.backends.native.winograd import definitions
from unips.inference.machine import cpu_identity
from unips.storage.cache import cache_folder, cached, recall, remember
from unips.storage.formats import sha256

KERNELS = Path(__file__).with_name("kernels")
# No fast-math: the exponential rounds by adding a constant and taking it away again.
FLAGS = ["-O2", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]
NEED = "the native back end needs a C compiler with OpenMP"


def _compile(command: list[str], key: object) -> bytes:
    compiler = shutil.which(command[0])
    if not compiler:
        raise BackendError(f"{NEED}, and there is no {command[0]}")
    # A failure is not tried again until the compiler changes, or the day does: OpenMP may be installed by then.
    attempt = key, compiler, os.stat(compiler).st_mtime_ns, datetime.date.today()
    cause = recall("native", attempt, ".failed")
    if cause is None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kernels.so")
            result = subprocess.run([*command, KERNELS / "all.c", "-o", path], capture_output=True, check=False)
            if result.returncode == 0 and path.exists():
                return path.read_bytes()
        cause = next((line for line in result.stderr.splitlines() if b"error" in line), b"it failed")
        remember("native", attempt, cause, ".failed")
    raise BackendError(
        f"{NEED}, and {command[0]} says: {cause.decode(errors='replace')}. "
        f"To try it again today, delete {cache_folder() / 'native'}"
    )


def _open(code: bytes, parent: Path | None) -> ctypes.CDLL:
    """From a private copy: a library that is changed while it is mapped kills the process."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        path = Path(folder, "kernels.so")
        path.write_bytes(code)
        return ctypes.CDLL(str(path))


@contextmanager
def _waiting_passively() -> Iterator[None]:
    """OpenMP's idle threads would spin on cores that other jobs need. It reads its settings as it loads."""
    if {"OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "KMP_BLOCKTIME"} & os.environ.keys():
        yield
        return
    os.environ["OMP_WAIT_POLICY"] = "passive"
    try:
        yield
    finally:
        os.environ.pop("OMP_WAIT_POLICY", None)


def load(*flags: str) -> ctypes.CDLL:
    command = [*shlex.split(os.environ.get("CC") or "cc"), *FLAGS, *definitions(), *flags]
    key = command[1:], cpu_identity(), [sha256(path) for path in sorted(KERNELS.iterdir())]
    code = cached("native", key, lambda: _compile(command, key), ".so")
    with _waiting_passively():
        try:
            return _open(code, None)
        except OSError:  # the temporary folder may be mounted noexec
            return _open(code, cache_folder())


@cache
def library() -> ctypes.CDLL | str:
    """The kernels, or why there are none."""
    try:
        return load()
    except BackendError as error:
        return str(error)
    except OSError as error:
        return f"the native back end cannot load its kernels: {error}"
