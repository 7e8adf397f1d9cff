"""The real `tritonserver`, from the `nvidia-pytriton` wheel, in an environment of its own.

That server's Python backend corrupts tensors under NumPy 2. So it gets a venv that holds only the
server and NumPy 1.26, and finds every other package in the environment that unips is installed in.
"""

import logging
import os
import platform
import shutil
import site
import subprocess
import sys
import sysconfig
import venv
from dataclasses import dataclass
from pathlib import Path

from filelock import FileLock

from unips.errors import BackendError
from unips.serving.settings import address_flags
from unips.storage.atomic import make_folder
from unips.storage.cache import cache_folder

PACKAGES = "nvidia-pytriton==0.7.0", "numpy==1.26.4"
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_ADD_HOST_PACKAGES = "import os, site; list(map(site.addsitedir, os.environ['UNIPS_SITE'].split(os.pathsep)))\n"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Environment:
    folder: Path

    @property
    def packages(self) -> Path:
        return self.folder / "lib" / f"python{PYTHON}" / "site-packages"

    @property
    def triton(self) -> Path:
        return self.packages / "pytriton" / "tritonserver"

    def program(self) -> list[str]:
        """Triton's command, but for its models and its addresses."""
        return [
            str(self.triton / "bin" / "tritonserver"),
            f"--backend-directory={self.triton / 'backends'}",
            "--disable-auto-complete-config",
            "--pinned-memory-pool-byte-size=0",
        ]

    def command(self, repository: Path, host: str, ports: dict[str, int]) -> list[str]:
        """The whole command of a server with no supervisor."""
        return [*self.program(), f"--model-repository={repository}", *address_flags(host, ports)]

    def variables(self) -> dict[str, str]:
        """Triton's environment variables. Its Python backend ignores PYTHONPATH, and uses the first python3 on PATH."""
        # In this process's order, so that the models import the same unips as it does.
        own = [*(path for path in sys.path[1:] if os.path.isdir(path)), *site.getsitepackages()]
        prefixes = {"PATH": str(self.folder / "bin"), "LD_LIBRARY_PATH": sysconfig.get_config_var("LIBDIR")}
        variables = {
            name: os.pathsep.join(filter(None, (first, os.environ.get(name)))) for name, first in prefixes.items()
        }
        return {**os.environ, **variables, "UNIPS_SITE": os.pathsep.join(own), "LC_ALL": "C.UTF-8"}


def _install(environment: Environment) -> None:
    log.info("first-time set-up: installing %s with pip, into %s", " and ".join(PACKAGES), environment.folder)
    venv.create(environment.folder, clear=True, symlinks=True)
    command = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-compile", "--only-binary=:all:"]
    result = subprocess.run(
        [*command, "--target", str(environment.packages), *PACKAGES], capture_output=True, text=True, check=False
    )
    if result.returncode:
        raise BackendError(
            f"cannot install the Triton server: {(result.stderr.strip().splitlines() or ['pip failed'])[-1]}"
        )
    stub = environment.triton / "python_backend_stubs" / PYTHON / "triton_python_backend_stub"
    shutil.copy(stub, environment.triton / "backends" / "python")
    (environment.packages / "unips.pth").write_text(_ADD_HOST_PACKAGES)


def check_platform() -> None:
    if platform.system() != "Linux" or PYTHON not in ("3.11", "3.12"):
        raise BackendError(
            "unips serve needs Linux and Python 3.11 or 3.12; elsewhere, use NVIDIA's container with unips repository"
        )


def prepare_environment() -> Environment:
    """The server's environment in the cache, which is installed on first use."""
    check_platform()
    environment = Environment(cache_folder() / f"triton-0.7.0-python{PYTHON}")
    make_folder(environment.folder.parent)
    with FileLock(f"{environment.folder}.lock"):
        # The .pth file is written last. The interpreter is a link, which breaks if its Python is removed.
        if not (environment.packages / "unips.pth").exists() or not (environment.folder / "bin" / "python3").exists():
            _install(environment)
    return environment
