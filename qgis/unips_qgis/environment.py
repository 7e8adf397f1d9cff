"""Making the Python environment that unips runs in."""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from . import packaged, sizes
from .command import Listener
from .errors import PluginError
from .process import python_command, run

PYTHON_NEEDS = "64-bit Python 3.11 or later, with its venv module (python3-venv on Debian and Ubuntu)"
_PROBE = "import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 11) or sys.maxsize < 2**32)"
# A Python that holds code for two kinds of Mac calls its platform universal2.
_PLATFORM = "import platform, sysconfig; print(sysconfig.get_platform().replace('universal2', platform.machine()))"
_VERSIONS = ("3.12", "3.13", "3.11", "3.14")  # The newest comes last, since wheels for it may not exist yet.


def python_in(folder: Path) -> Path:
    """The interpreter of the virtual environment in `folder`."""
    return folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def requirement(source: str) -> str:
    """What pip is to install. A bare name is refused: unips is not on PyPI, so that would be someone else's package."""
    if re.match(r"(git\+)?(https?|ssh|file)://", source):
        return source if source.endswith(".whl") else f"git+{source.removeprefix('git+')}"
    if scp_style := re.fullmatch(r"([\w.-]+@[\w.-]+):/?(.+)", source):
        return f"git+ssh://{scp_style[1]}/{scp_style[2]}"
    path = Path(os.path.abspath(os.path.expanduser(source)))
    if source and (os.path.isfile(path / "pyproject.toml") or (path.suffix == ".whl" and os.path.isfile(path))):
        return f"unips @ {path.as_uri()}"  # The name makes pip refuse another project's folder or wheel.
    raise PluginError(f"'{source}' is not a wheel, a folder that holds pyproject.toml, or a git URL")


def _installed_pythons() -> list[Path]:
    """The Pythons in the usual places. QGIS's own is the last resort, since an upgrade of QGIS may remove it."""
    if os.name == "nt":
        roots = [Path(os.environ.get("LOCALAPPDATA", ""), "Programs", "Python"), Path(os.environ["PROGRAMFILES"])]
        folders = [root / f"Python{version.replace('.', '')}" for version in _VERSIONS for root in roots]
        found = [
            *(folder / "python.exe" for folder in folders),
            shutil.which("py"),
            Path(sys.base_prefix, "python.exe"),
        ]
    else:
        search = os.pathsep.join([*os.get_exec_path(), "/usr/local/bin", "/opt/homebrew/bin"])
        found = [shutil.which(f"python{version}", path=search) for version in (*_VERSIONS, "3")]
        found.append(Path(sys.base_prefix, "bin", "python3"))
    return [Path(path) for path in found if path and os.path.isfile(path)]


def find_python(chosen: str, is_cancelled: Callable[[], bool]) -> Path:
    """A Python that can hold unips: the one that the user has chosen, or else the first that is found."""
    for python in [Path(chosen)] if chosen else _installed_pythons():
        with suppress(PluginError):
            if run(python_command(python, "-c", _PROBE), lambda line: None, is_cancelled) == 0:
                return python
    if chosen:
        raise PluginError(f"{chosen} is not a {PYTHON_NEEDS}")
    raise PluginError(f"unips needs a {PYTHON_NEEDS}. Install one, and if it is still not found, give its path")


@contextmanager
def _replacing(folder: Path) -> Iterator[None]:
    """Let the block make `folder` anew, and bring back the old one if it fails.

    The old one is moved, and not the new, because a virtual environment's scripts hold its path.
    """
    previous = folder.with_name(f"{folder.name}.previous")
    if previous.exists():  # QGIS was killed during a set-up, so `folder` is unfinished.
        shutil.rmtree(folder, ignore_errors=True)
    elif folder.exists():
        folder.rename(previous)
    try:
        yield
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        if previous.exists():
            previous.rename(folder)
        raise
    if previous.exists():  # Renamed first, so that what cannot be deleted is never brought back.
        discarded = folder.with_name(f"{folder.name}.discarded")
        shutil.rmtree(discarded, ignore_errors=True)
        shutil.rmtree(previous.rename(discarded), ignore_errors=True)


def _run_step(title: str, command: list[str], progress: sizes.Progress, listener: Listener) -> None:
    causes = ["The lines above say why"]

    def on_line(line: str) -> None:
        listener.on_note(line)
        if error := re.match("(?:ERROR|Error|unips: error): (.+)", line):
            causes.append(error[1])

    def on_poll(scratch: Path) -> None:
        progress.measure(scratch)
        listener.on_step(title, progress.percent)

    if run(command, on_line, listener.is_cancelled, on_poll):
        raise PluginError(f"{title} failed, and nothing was changed. {causes[-1]}")


def install(wanted: str, base: Path, folder: Path, listener: Listener) -> Path:
    """Make an environment in `folder` from the Python `base`, install the requirement, and return its interpreter."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    listener.on_note(sizes.SUMMARY)
    if (free := shutil.disk_usage(folder.parent).free / 1e6) < sizes.INSTALLED_MB:
        listener.on_warning(f"{folder.parent} has only {free:.0f} MB free")
    python = python_in(folder)
    pip = ["-m", "pip", "install", "--disable-pip-version-check", "--no-input", "--progress-bar=off"]
    progress = sizes.Progress(folder, compiles=not wanted.endswith(".whl"))
    with _replacing(folder):
        _run_step("Making the environment", python_command(base, "-m", "venv", str(folder)), progress, listener)
        _run_step("Installing unips", python_command(python, *pip, wanted), progress, listener)
        _run_step("Checking unips", python_command(python, "-m", "unips", "info"), progress, listener)
    listener.on_step("Checking unips", 100)
    listener.on_note(f"unips is set up, and takes {sizes.megabytes_in(folder):.0f} MB in {folder}")
    return python


def install_packaged(base: Path, folder: Path, listener: Listener) -> Path:
    """As `install`, with the unips that the plug-in holds."""
    lines: list[str] = []
    if run(python_command(base, "-c", _PLATFORM), lines.append, listener.is_cancelled):
        raise PluginError(f"{base} cannot name its platform: {' '.join(lines)}")
    with tempfile.TemporaryDirectory(prefix="unips-") as scratch:
        package = packaged.unpack(lines[-1], Path(scratch))
        return install(f"unips @ {package.absolute().as_uri()}", base, folder, listener)
