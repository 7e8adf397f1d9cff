"""Writes a58ebee.tar.xz: one of each thing that users stored with that release. It runs only on that release's code.

git worktree add ../a58ebee a58ebee
PYTHONPATH=../a58ebee/runtime:../a58ebee/model:../a58ebee/export python tests/released/write_a58ebee.py OUT.tar.xz
"""

import contextlib
import os
import sys
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import rasterio

import unips
from unips.backends import Choice
from unips.rasters.writer import SceneWriter
from unips.sampler import Sampler
from unips.serving.repository import lay_out_python
from unips_export.build import write_bundle
from unips_export.cases import Case, landscape
from unips_model.checkpoint import Checkpoint, random_model
from unips_model.config import Config
from unips_model.training import loop
from unips_model.training.settings import Settings

MIT = {"mit_width": 4, "mit_depth": 1, "mit_heads": 1, "mit_head_width": 4, "mit_mlp": 4, "expert_width": 4}
PAPER = Config("paper", latent=16, width=16, multipliers=(1,), **MIT)
LEAN = replace(PAPER, name="lean", unshuffle=2, lean=True)


def stopping(function, calls):
    """`function`, until it has been called so often."""
    made = iter(range(calls))

    def call(*arguments):
        if next(made, None) is None:
            raise KeyboardInterrupt
        return function(*arguments)

    return call


def write_models():
    case = Case.make(1, 3, 16, 16)
    arrays = {"ms": case.ms, "cues": case.guide, "mosaic": case.mosaic[..., :16, :16]}
    for config in (LEAN, PAPER):
        Path(config.name).mkdir()
        checkpoint = Checkpoint(random_model(config), {"note": "random weights, for a test"}, 2)
        bundle = write_bundle(checkpoint, Path(config.name))
        arrays[config.name] = case.through_bundle(Sampler(bundle.info, Choice("native", "fp32", 1).open(bundle)), 3)
        if config.lean:
            Path("checkpoint").mkdir()
            checkpoint.save(Path("checkpoint"))
            lay_out_python(bundle, Path("repository"), Choice("native", "fp32", 1))
    np.savez("walk.npz", **arrays)


def write_stopped_runs():
    truth = (500 + 2000 * landscape(np.random.default_rng(0), 3, 96, 96)).astype("uint16")
    Path("imagery").mkdir()
    images = {
        "imagery/scene": truth,
        "pan": truth[1:2],
        "ms": truth.reshape(3, 24, 4, 24, 4).mean((2, 4)).astype("uint16"),
    }
    for name, image in images.items():
        count, side, _ = image.shape
        place = {"crs": "EPSG:32631", "transform": rasterio.Affine(96 / side, 0, 5e5, 0, -96 / side, 5e6)}
        with rasterio.open(f"{name}.tif", "w", "GTiff", side, side, count, dtype="uint16", **place) as file:
            file.write(image)
    with patch.object(SceneWriter, "write", stopping(SceneWriter.write, 4)), contextlib.suppress(KeyboardInterrupt):
        unips.sharpen_file("pan.tif", "ms.tif", "out.tif", tile=32)
    journal = Path("out.tif.partial", "journal.json")
    journal.write_text(journal.read_text().replace(os.getcwd(), ""))
    settings = Settings(init="checkpoint", iterations=4, batch=2, crop=32)
    with patch.object(loop, "_iterate", stopping(loop._iterate, 2)), contextlib.suppress(KeyboardInterrupt):
        loop.train([Path("imagery")], Path("run"), settings, save_seconds=0, quiet=True)
    Path("run", "progress.png").unlink()


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


with tarfile.open(sys.argv[1], "w:xz") as archive, tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    write_models()
    write_stopped_runs()
    archive.add(".", filter=anonymous)
