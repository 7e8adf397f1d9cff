"""Making the Python environment that unips runs in."""

from __future__ import annotations

import os
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .errors import PluginError
from .process import python_command, run

PYTHON_NEEDS = "64-bit Python 3.11 or later, with its venv module (python3-venv on Debian and Ubuntu)"
_PROBE = "import ensurepip, sys, venv; sys.exit(sys.version_info < (3, 11) or sys.maxsize < 2**32)"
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


def install(
    wanted: str,
    base: Path,
    folder: Path,
    on_step: Callable[[str, float], None],
    on_line: Callable[[str], None],
    is_cancelled: Callable[[], bool],
) -> Path:
    """Make an environment in `folder` from the Python `base`, install the requirement, and return its interpreter."""
    python = python_in(folder)
    pip = ["-m", "pip", "install", "--disable-pip-version-check", "--no-input", "--progress-bar=off"]
    steps = [
        ("Making the environment", 0, python_command(base, "-m", "venv", str(folder))),
        ("Installing unips", 10, python_command(python, *pip, wanted)),
        ("Checking unips", 90, python_command(python, "-m", "unips", "info")),
    ]
    with _replacing(folder):
        for title, percent, command in steps:
            on_step(title, percent)
            if run(command, on_line, is_cancelled):
                raise PluginError(f"{title} failed, and nothing was changed. The lines above say why")
    return python
