"""Loading the kernels: from a wheel, which carries them compiled, or in a checkout, from their source."""

import ctypes
import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

from unips.cpu_kernels.compiler import SUFFIX, compile_kernels
from unips.errors import BackendError, OutputError
from unips.storage.atomic import make_folder, write_atomically
from unips.storage.cache import cache_folder

COMPILED = Path(__file__).with_name("compiled")  # Only a wheel has it. It holds a build for each instruction set.


def load_compiled(folder: Path) -> ctypes.CDLL:
    """The fastest of the builds in `folder` that this CPU can run."""
    baseline = ctypes.CDLL(str(folder / f"baseline{SUFFIX}"))
    baseline.best_build.restype = ctypes.c_char_p
    return ctypes.CDLL(str(folder / f"{baseline.best_build().decode()}{SUFFIX}"))


def _load_private_copy(code: bytes, parent: Path | None) -> ctypes.CDLL:
    """The copy is deleted at once, since a library that is changed while it is mapped kills the process."""
    with tempfile.TemporaryDirectory(dir=parent) as folder:
        path = Path(folder, f"kernels{SUFFIX}")
        path.write_bytes(code)
        return ctypes.CDLL(str(path))


def _load_shared_copy(code: bytes) -> ctypes.CDLL:
    """Windows lets nobody change or delete a loaded library. So all processes load one copy, which stays."""
    path = cache_folder() / "native" / f"{hashlib.sha256(code).hexdigest()[:24]}{SUFFIX}"
    if not path.is_file() or path.read_bytes() != code:
        make_folder(path.parent)
        write_atomically(path, code)
    return ctypes.CDLL(str(path))


def load_from_source(*flags: str) -> ctypes.CDLL:
    """The kernels as their source now stands, compiled for this CPU with any extra `flags`."""
    code = compile_kernels(*flags)
    if os.name == "nt":
        return _load_shared_copy(code)
    try:
        return _load_private_copy(code, None)
    except OSError:  # the temporary folder may be mounted noexec
        return _load_private_copy(code, cache_folder())


@cache
def library() -> ctypes.CDLL | str:
    """The kernels, or why there are none."""
    try:
        return load_compiled(COMPILED) if COMPILED.is_dir() else load_from_source()
    except BackendError as error:
        return str(error)
    except (OSError, OutputError) as error:
        return f"the native back end cannot load its kernels: {error}"
