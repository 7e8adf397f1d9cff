import os
import sys

import pytest
import torch

from tests.support import SMALL, read
from unips import Sharpener
from unips.cli import main
from unips_export.build import write_bundle
from unips_model.checkpoint import Checkpoint, random_model

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # Triton reads this when the kernels are imported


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
    """The paper's architecture with random weights."""
    return write_bundle(Checkpoint(random_model(SMALL)), tmp_path_factory.mktemp("small"))


@pytest.fixture
def gpu(monkeypatch):
    """A pretend GPU, with a pretend TensorRT."""
    from tests.runtime.inference.pretend_gpu import Cuda, pretend_tensorrt

    pretend = Cuda()
    monkeypatch.setattr("unips.inference.backends.cuda.api", lambda: pretend)
    monkeypatch.setitem(sys.modules, "tensorrt", pretend_tensorrt(pretend))
    return pretend
