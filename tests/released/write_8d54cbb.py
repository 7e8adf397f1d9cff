"""Writes 8d54cbb.tar.xz: one of each thing that users stored with that release. It runs only on that release's code.

git worktree add ../8d54cbb 8d54cbb
PYTHONPATH=../8d54cbb/runtime:../8d54cbb/model:../8d54cbb/export python tests/released/write_8d54cbb.py OUT.tar.xz
"""

import contextlib
import os
import sys
import tarfile
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import golden
import numpy as np
import rasterio
import torch

import unips
from unips.inference.backends import Choice
from unips.inference.sampler import Sampler
from unips.jobs.writer import SceneWriter
from unips.serving.repository import lay_out_python
from unips_export.build import write_bundle
from unips_export.verify.cases import Case, landscape
from unips_model.checkpoint import Checkpoint, random_model
from unips_model.config import VARIANTS, Config
from unips_model.training import loop
from unips_model.training.settings import Settings

MIT = {"mit_width": 4, "mit_depth": 1, "mit_heads": 1, "mit_head_width": 4, "mit_mlp": 4, "expert_width": 4}
PAPER = Config("T", latent=16, width=16, multipliers=(1, 1, 1), **MIT)  # T as that release had it, but small
LEAN = replace(VARIANTS["nano"], name="lean", width=16, **MIT)
NATIVE = Choice("native", "fp32", 1)
LEAN_GAIN = 1.5  # A lean UNet has no norms, so its inner layers would fade under PyTorch's own initial weights.


def stopping(function, calls):
    """`function`, until it has been called so often."""
    made = iter(range(calls))

    def call(*arguments):
        if next(made, None) is None:
            raise KeyboardInterrupt
        return function(*arguments)

    return call


@torch.no_grad()
def small_model(config):
    """Random weights, rounded to bf16 so that they compress well."""
    model = random_model(config)
    for name, weight in model.named_parameters():
        is_inner = config.lean and name.startswith("unet.") and name != "unet.out.weight"
        weight.copy_((weight * (LEAN_GAIN if is_inner else 1)).bfloat16())
    return model


def write_models():
    case = Case.make(1, 3, 16, 16)
    arrays = {"ms": case.ms, "cues": case.conditioning, "optics": case.optics, "mosaic": case.mosaic[..., :16, :16]}
    for name, config, folder in (("lean", LEAN, "checkpoint"), ("paper", PAPER, "paper-checkpoint")):
        for path in (name, folder):
            Path(path).mkdir()
        checkpoint = Checkpoint(small_model(config), {"note": "random weights, for a test"}, 2)
        checkpoint.save(Path(folder))
        bundle = write_bundle(checkpoint, Path(name))
        arrays[name] = case.through_bundle(Sampler(bundle.info, NATIVE.open(bundle)), 3)
        if config.lean:
            lay_out_python(bundle, Path("repository"), NATIVE)
    np.savez("walk.npz", **arrays)
    golden.record("lean", "golden.npz")
    golden.record("paper", "golden-paper.npz")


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
        os.utime(f"{name}.tif", (0, 0))  # The journal records this time, and the archive restores it.
    for out, model in (("out.tif", "nano"), ("by-lean.tif", "lean")):
        with patch.object(SceneWriter, "write", stopping(SceneWriter.write, 4)), contextlib.suppress(KeyboardInterrupt):
            unips.sharpen_file("pan.tif", "ms.tif", out, tile=32, model=model, precision="fp32")
        journal = Path(f"{out}.partial", "journal.json")
        journal.write_text(journal.read_text().replace(os.getcwd(), ""))
    Path("tiny-checkpoint").mkdir()  # A training state does not compress, so this one gets a smaller model.
    Checkpoint(small_model(replace(PAPER, width=8, multipliers=(1,)))).save(Path("tiny-checkpoint"))
    for run, init in (("run", "checkpoint"), ("tiny-run", "tiny-checkpoint")):
        settings = Settings(init=init, iterations=4, batch=2, crop=32)
        with patch.object(loop, "_iterate", stopping(loop._iterate, 2)), contextlib.suppress(KeyboardInterrupt):
            loop.train([Path("imagery")], Path(run), settings, save_seconds=0, quiet=True)
        Path(run, "progress.png").unlink()


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


with (
    tarfile.open(sys.argv[1], "w:xz", preset=9) as archive,
    tempfile.TemporaryDirectory() as folder,
    contextlib.chdir(folder),
):
    write_models()
    write_stopped_runs()
    archive.add(".", filter=anonymous)
