import json
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch

from tests.support import ROOT, TINY, grid, landsat, make_pair, psnr, read, write, write_pair
from unips.errors import ModelError
from unips_export.verify.cases import Case
from unips_model.checkpoint import load_checkpoint, read_tensors
from unips_model.models import random_model
from unips_model.paper.authors import authors_name
from unips_model.training.ground import Picture
from unips_model.training.imagery import read_pictures
from unips_model.training.loss import load_balance
from unips_model.training.pairs import PairMaker
from unips_model.training.paper_task import paper_loss
from unips_model.variants import VARIANTS

QUICK = ["--crop", "32", "--batch", "2", "--threads", "1", "-q"]


@pytest.fixture(scope="module")
def imagery(tmp_path_factory):
    folder, (pan, ms) = tmp_path_factory.mktemp("imagery"), landsat()
    (folder / "paired").mkdir()
    write_pair(folder / "paired", pan[:, 1:257, 1:257], ms[:, :128, :128], ratio=2)
    write(folder / "alone.tif", ms[1:5, 200:400, 200:400], grid(30))
    return folder


def unips_train(*arguments, launcher=()):
    return [sys.executable, *launcher, "-m", "unips", "train", *map(str, arguments), *QUICK]


@pytest.fixture(scope="module")
def trained(imagery, tmp_path_factory):
    out = tmp_path_factory.mktemp("runs") / "unbroken"
    subprocess.run(unips_train(imagery, "--out", out, "--iterations", 24), check=True)
    return out


def test_a_killed_run_resumes_to_the_very_same_weights(imagery, trained, tmp_path):
    command = unips_train(imagery, "--out", tmp_path, "--iterations", 24)
    with subprocess.Popen([*command, "--save-every", "0"]) as run:
        while not (tmp_path / "config.json").exists() and run.poll() is None:
            time.sleep(0.02)
        run.send_signal(signal.SIGKILL)
    assert 0 < load_checkpoint(tmp_path).training["iterations_done"] < 24
    subprocess.run(command, check=True)
    torch.testing.assert_close(
        *(read_tensors(f / "resume.safetensors")[0] for f in (tmp_path, trained)), rtol=0, atol=0
    )
    assert read(tmp_path / "progress.png").std() > 0


def test_a_checkpoint_goes_straight_into_export_and_sharpen(trained, imagery, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
    build = [sys.executable, ROOT / "export" / "build_engines.py", "--model", trained, "--out", tmp_path / "bundle"]
    assert "error" in subprocess.run(build, check=True, capture_output=True, text=True).stdout
    pair = imagery / "paired" / "pan.tif", imagery / "paired" / "ms.tif"
    for name, model in {"a": trained, "b": tmp_path / "bundle", "shipped": "nano"}.items():
        code, printed, said = cli("sharpen", *pair, tmp_path / f"{name}.tif", "--model", model, "--steps", 1, "-q")
        assert (code, printed) == (0, "")
        assert all("do not line up" in line for line in said.splitlines())  # The crop is all cloud, with parallax.
    np.testing.assert_array_equal(read(tmp_path / "a.tif"), read(tmp_path / "b.tif"))
    assert 35 < psnr(read(tmp_path / "a.tif"), read(tmp_path / "shipped.tif")) < 100


def test_two_processes_under_torchrun_share_their_gradients(imagery, trained, tmp_path):
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", "--master-port=29731"]
    subprocess.run(unips_train(imagery, "--out", tmp_path, "--iterations", 24, launcher=launcher), check=True)
    # Rank 0 draws the same batches as a lone process, so only rank 1's gradients can make the difference.
    alone, shared = (load_checkpoint(folder).model.unet.out.weight for folder in (trained, tmp_path))
    assert 0.01 < (alone - shared).norm() / alone.norm() < 2


def test_fine_tuning_starts_from_the_checkpoint_and_records_it(imagery, cli, tmp_path):
    assert cli("train", imagery, "--init", "nano", "--out", tmp_path, "--iterations", 2, *QUICK)[0] == 0
    before, after = load_checkpoint("nano"), load_checkpoint(tmp_path)
    assert 0 < (after.model.unet.stem.weight - before.model.unet.stem.weight).abs().max() < 1e-3
    assert after.training["init"] == before.training


def test_the_first_step_alone_trains_the_unet_and_leaves_the_mapping(imagery, trained, cli, refused, tmp_path):
    flags = ["--states", "first", "--iterations", 2, *QUICK]
    assert cli("train", imagery, "--init", trained, "--out", tmp_path / "run", *flags)[0] == 0
    before, after = (load_checkpoint(folder).model for folder in (trained, tmp_path / "run"))
    assert not torch.equal(before.unet.out.weight, after.unet.out.weight)
    torch.testing.assert_close(before.mit.state_dict(), after.mit.state_dict())
    refused(["train", imagery, "--model", "T", "--out", tmp_path / "T", *flags], "--states first")


def test_the_later_steps_alone_leave_one_steps_result_as_it_is(imagery, trained, cli, tmp_path):
    flags = ["--states", "later", "--iterations", 4, *QUICK]
    assert cli("train", imagery, "--init", trained, "--out", tmp_path / "run", *flags)[0] == 0
    models, case = [load_checkpoint(folder).model for folder in (trained, tmp_path / "run")], Case.make(1, 3, 16, 16)
    np.testing.assert_array_equal(*(case.through_reference(model, 1) for model in models))
    assert not torch.equal(*(model.unet.stem.weight for model in models))


def test_the_papers_network_trains_on_imagery_under_its_folders_name(imagery, cli, tmp_path):
    assert cli("train", imagery, "--model", "T", "--out", tmp_path / "mine", "--iterations", 2, *QUICK)[0] == 0
    assert load_checkpoint(tmp_path / "mine").model.config == replace(VARIANTS["T"], name="mine")


def test_an_authors_checkpoint_learns_from_ready_made_pairs(cli, refused, tmp_path):
    pans, mss, truths = map(np.stack, zip(*(make_pair(32, 32, seed=seed) for seed in range(3)), strict=True))
    for name, arrays in (("pairs.h5", {"gt": truths, "lms": truths}), ("no-truth.h5", {})):
        with h5py.File(tmp_path / name, "w") as file:
            file.update(pan=pans.astype(float), ms=mss.astype(float), **arrays)
    model = random_model(TINY)
    torch.save({authors_name(name): x for name, x in model.state_dict().items()}, tmp_path / "model-1.pt")
    flags = ["--init", tmp_path / "model-1.pt", "--peak", 4095, "--iterations", 40, "--rate", 3e-3, *QUICK]
    assert cli("train", tmp_path / "pairs.h5", "--out", tmp_path / "run", *flags)[0] == 0
    tuned = load_checkpoint(tmp_path / "run").model
    assert tuned.config == replace(TINY, name="run")
    batch = [torch.tensor(x / 4095).float() for x in (pans, mss.repeat(4, 2).repeat(4, 3), truths)]
    before, after = (paper_loss(each, *batch).item() for each in (model, tuned))
    assert after < 0.7 * before
    refused(["train", tmp_path / "no-truth.h5", "--out", tmp_path / "other", *flags], "no-truth.h5", "ground truth")
    refused(["train", tmp_path / "pairs.h5", "--out", tmp_path / "other", *QUICK], "pairs.h5")


def test_bad_training_input_is_refused(imagery, trained, refused, tmp_path):
    refused(["train", tmp_path, "--out", tmp_path / "run"], str(tmp_path), "no multispectral image")
    refused(["train", imagery, "--out", imagery], "holds no run")
    refused(["train", imagery, "--out", tmp_path / "run", "--crop", 512], "--crop 512")
    refused(["train", imagery, "--out", tmp_path / "run", "--rate", "nan"], "--rate")
    refused(["train", imagery, "--out", trained, "--iterations", 41, *QUICK], "iterations is 24")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("inputs_version", [1, 2])
def test_pairs_cover_every_band_count_and_avoid_fill(imagery, inputs_version):
    assert [picture.pan is not None for picture in read_pictures([imagery])] == [False, True]
    ms, valid = landsat()[1][:, :200, :200].astype("float32"), np.ones((200, 200), bool)
    ms[:, :, :100], valid[:, :100] = 1e30, False
    maker = PairMaker([Picture(ms, None, valid)], 32, 1, (0, 0), inputs_version)
    batches = [maker.plain_batch(index) for index in range(500)]
    assert {batch[0].shape[1] for batch in batches} == set(range(1, 17))
    assert all(np.abs(image).max() < 1e3 for batch in batches for image in batch)


def test_load_balancing_is_least_when_experts_are_used_evenly():
    even, lopsided = (5 * torch.eye(16)).softmax(1), (5 * torch.eye(16)[[0] * 16]).softmax(1)
    assert load_balance(even, 1).item() == pytest.approx(1)
    assert load_balance(lopsided, 1) > 10


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_loads(trained, tmp_path, encoding):
    copy = shutil.copytree(trained, tmp_path / trained.name)  # A checkpoint is named after its folder.
    (copy / "config.json").write_text((trained / "config.json").read_text(), encoding, newline="\r\n")
    assert load_checkpoint(copy).describe() == load_checkpoint(trained).describe()


def test_pickles_and_later_formats_are_refused(trained, tmp_path):
    config = json.loads((trained / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config))
    torch.save(load_checkpoint(trained).model.state_dict(), tmp_path / "weights.safetensors")
    with pytest.raises(ModelError, match="cannot read"):
        load_checkpoint(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(config | {"config": config["config"] | {"inputs_version": 99}}))
    with pytest.raises(ModelError, match="inputs_version"):
        load_checkpoint(tmp_path)
    (tmp_path / "config.json").write_text(json.dumps(config | {"version": 99}))
    with pytest.raises(ModelError, match="upgrade unips"):
        load_checkpoint(tmp_path)
