"""The tests' environment, the quick selection, and the fixtures that every package's tests share.

Nothing here may import PyTorch at the top, since `--quick` runs where it is not installed.
"""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis.configuration import set_hypothesis_home_dir

from tests.support import ROOT, SMALL, TINY, read
from unips import Sharpener
from unips.cli import main

# `--quick` leaves out the tests that are marked `slow`, these files, and whatever needs these fixtures or packages.
SLOW_FILES = ("tests/runtime/serving/*", "tests/runtime/jobs/test_dask*.py")
SLOW_FIXTURES = {"small_bundle", "tiny_bundle", "gpu"}
HEAVY_PACKAGES = {"torch", "triton", "onnx", "tensorrt", "tensorrt_rtx", "cuda"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out tests that need PyTorch, a server or a cluster")


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: needs PyTorch, the Triton server, a cluster, or many seconds")
    config.addinivalue_line("markers", "thorough: repeats a check at a larger size, so only `make test-all` runs it")

    # The cache outlasts a run, because the server's environment and the compiled kernels are slow to make.
    cache = Path(os.environ.get("UNIPS_CACHE") or ROOT / ".venv" / "test-cache").absolute()
    os.environ["UNIPS_CACHE"] = str(cache)
    os.environ["XDG_CACHE_HOME"] = os.environ["TRITON_HOME"] = str(cache / "libraries")
    os.environ["AWS_NO_SIGN_REQUEST"] = "YES"  # or GDAL would search the machine and its network for credentials
    os.environ["GRPC_VERBOSITY"] = "ERROR"  # The command sets this too, but the tests import gRPC before it runs.
    if not _pytorch_has_a_gpu():
        os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when it is imported

    set_hypothesis_home_dir(cache / "libraries" / "hypothesis")
    settings.register_profile(
        "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=[HealthCheck.too_slow]
    )
    settings.load_profile("seeded")


def _pytorch_has_a_gpu():
    if not (shutil.which("nvidia-smi") and find_spec("torch")):
        return False
    import torch

    return torch.cuda.is_available()


class QuickModule(pytest.Module):
    """A test file that is skipped if it imports a heavy package that is not installed."""

    def collect(self):
        try:
            return super().collect()
        except self.CollectError as error:
            if isinstance(error.__cause__, ModuleNotFoundError) and error.__cause__.name in HEAVY_PACKAGES:
                pytest.skip(f"{self.path.name} needs {error.__cause__.name}")
            raise


def pytest_pycollect_makemodule(module_path, parent):
    return QuickModule.from_parent(parent, path=module_path) if parent.config.getoption("quick") else None


def pytest_ignore_collect(collection_path, config):
    return (config.getoption("quick") and any(map(collection_path.match, SLOW_FILES))) or None


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        slow = [item for item in items if item.get_closest_marker("slow") or SLOW_FIXTURES & set(item.fixturenames)]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if item not in slow]


@pytest.fixture(scope="session")
def sharpener():
    return Sharpener(precision="fp32")


@pytest.fixture
def fuse(sharpener, tmp_path):
    """Sharpen files, and read the result, which stays at `fuse.out`."""

    def run(pan, ms, masked=False, **options):
        return read(sharpener.sharpen_file(pan, ms, run.out, overwrite=True, **options), masked)

    run.out = tmp_path / "out.tif"
    return run


@pytest.fixture
def cli(capfd):
    """Run `unips` in this process, and give its exit code and what it printed."""

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    return run


@pytest.fixture
def refused(cli):
    """Assert that a command fails with one line that holds all these words."""

    def check(arguments, *words):
        code, _, errors = cli(*arguments)
        assert code in (1, 2)
        assert len(errors.splitlines()) == 1, errors
        assert all(word in errors for word in words), errors

    return check


@pytest.fixture(scope="session")
def small_bundle(tmp_path_factory):
    """An earlier release's network with norms and attention, with random weights."""
    from unips_export.build import write_bundle
    from unips_model.checkpoint import Checkpoint
    from unips_model.models import random_model

    return write_bundle(Checkpoint(random_model(SMALL)), tmp_path_factory.mktemp("small"))


@pytest.fixture(scope="session")
def tiny_bundle(tmp_path_factory):
    """The paper's network with random weights, marked as trained so that it loads without a warning."""
    from unips_export.build import write_bundle
    from unips_model.checkpoint import Checkpoint
    from unips_model.models import random_model

    return write_bundle(Checkpoint(random_model(TINY), {}), tmp_path_factory.mktemp("tiny"))


@pytest.fixture
def gpu(monkeypatch):
    """A pretend GPU, with a pretend TensorRT."""
    from tests.runtime.inference.pretend_gpu import Cuda, pretend_tensorrt

    pretend = Cuda()
    monkeypatch.setattr("unips.inference.backends.cuda.api", lambda: pretend)
    monkeypatch.setattr("unips.inference.backends.cuda.has_driver", lambda: True)
    monkeypatch.setitem(sys.modules, "tensorrt", pretend_tensorrt(pretend))
    return pretend
