"""Compiling kernels.c for this very CPU, once, with the machine's C compiler."""

import ctypes
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
import uuid
from functools import cache
from pathlib import Path

from unips.errors import BackendError
from unips.inference.backends.native.winograd import definitions
from unips.inference.machine import cpu_identity
from unips.storage.cache import cache_folder

SOURCES = [Path(__file__).with_name(name) for name in ("kernels.c", "vectors.h")]
# No fast-math: the exponential rounds by adding a constant and taking it away again.
FLAGS = ["-O2", "-march=native", "-ffp-contract=fast", "-fopenmp", "-shared", "-fPIC"]


def _compile(command: list[str], path: Path) -> None:
    if not shutil.which(command[0]):
        raise BackendError(f"the native back end needs a C compiler with OpenMP, and there is no {command[0]}")
    draft = path.with_name(f".{uuid.uuid4().hex}.so")
    try:
        result = subprocess.run(
            [*command, str(SOURCES[0]), "-o", str(draft)], capture_output=True, text=True, check=False
        )
        if result.returncode:
            cause = next((line for line in result.stderr.splitlines() if "error" in line), "it failed")
            raise BackendError(f"the native back end needs a C compiler with OpenMP, and {command[0]} says: {cause}")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load(*flags: str) -> ctypes.CDLL:
    command = [*shlex.split(os.environ.get("CC") or "cc"), *FLAGS, *definitions(), *flags]
    facts = [*command[1:], *cpu_identity()]
    digest = hashlib.sha256(b"".join([*(path.read_bytes() for path in SOURCES), repr(facts).encode()])).hexdigest()
    path = cache_folder() / "native" / f"{digest[:24]}.so"
    try:
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(path.parent, os.W_OK):
                raise PermissionError(path.parent)
            _compile(command, path)
        return ctypes.CDLL(str(path))
    except OSError:  # the cache is read-only, or its copy is damaged
        with tempfile.TemporaryDirectory() as folder:
            _compile(command, Path(folder, path.name))
            return ctypes.CDLL(str(Path(folder, path.name)))


@cache
def library() -> ctypes.CDLL | str:
    """The kernels, or why there are none. A failure is remembered too, so that the compiler is tried once."""
    try:
        return load()
    except BackendError as error:
        return str(error)
    except OSError as error:
        return f"the native back end cannot load its kernels: {error}"
