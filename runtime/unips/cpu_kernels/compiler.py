"""Compiling the kernels on first use, in an install that has only their source, such as an editable one."""

import datetime
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from unips.errors import BackendError
from unips.host.machine import cpu_identity
from unips.storage.cache import cache_folder, cached, recall, remember
from unips.storage.formats import sha256

KERNELS = Path(__file__).with_name("c")
SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")
NEED = "this install has no compiled kernels, so the native back end needs a C compiler"


def _compiler() -> list[str]:
    """The command in $CC, or else Zig's, with which the wheels are built, or else `cc`."""
    if chosen := os.environ.get("CC", "").strip():
        if shutil.which(chosen):
            return [chosen]
        # On Windows, a backslash separates folders and escapes nothing.
        return shlex.split(chosen.replace("\\", "\\\\") if os.name == "nt" else chosen)
    if (zig := find_spec("ziglang")) and zig.origin:
        return [str(Path(zig.origin).with_name("zig.exe" if os.name == "nt" else "zig")), "cc"]
    return ["cc"]


def _run(command: list[str], key: object) -> bytes:
    """The library that `command` builds."""
    compiler = shutil.which(command[0])
    if not compiler:
        raise BackendError(f"{NEED}, and there is no {command[0]}: pip install ziglang, which is one")
    # A failure is not tried again until the compiler changes, or the day does: its headers may be installed by then.
    attempt = key, compiler, os.stat(compiler).st_mtime_ns, datetime.date.today()
    cause = recall("native", attempt, ".failed")
    if cause is None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"kernels{SUFFIX}")
            result = subprocess.run([*command, "-o", path], capture_output=True, check=False)
            if result.returncode == 0 and path.exists():
                return path.read_bytes()
        cause = next((line for line in result.stderr.splitlines() if b"error" in line), b"it failed")
        remember("native", attempt, cause, ".failed")
    raise BackendError(
        f"{NEED}, and {command[0]} says: {cause.decode(errors='replace')}. "
        f"To try it again today, delete {cache_folder() / 'native'}"
    )


def compile_kernels(*extra_flags: str) -> bytes:
    """A shared library for this CPU. It comes from the cache, until the source or the flags change."""
    compiler = _compiler()
    flags = [*(KERNELS / "compile_flags.txt").read_text("utf-8").split(), "-march=native", "-shared", *extra_flags]
    sources = [sha256(path) for path in sorted(KERNELS.glob("*.[ch]"))]
    key = compiler[1:], flags, cpu_identity(), sources
    return cached("native", key, lambda: _run([*compiler, *flags, str(KERNELS / "all.c")], key), ".so")
