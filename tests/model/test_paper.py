"""The paper's network against what its authors' own code gave, and reading that code's checkpoints."""

import importlib
import json
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch.utils.flop_counter import FlopCounterMode

from tests.support import FOUNDPS, TINY, needs_recordings
from unips.errors import InputError, ModelError
from unips_model.checkpoint import Checkpoint, load_checkpoint
from unips_model.models import new_model, random_model
from unips_model.paper.authors import authors_name
from unips_model.paper.mit import choose_experts
from unips_model.variants import VARIANTS

# The parameters, and the GMAC of a call at 256², of the authors' code: MiliLab/FoundPS at cdf72f9.
SIZES = {"T": (5_890_720, 53.4), "S": (11_460_352, 163.1), "B": (11_362_048, 70.5), "L": (32_759_744, 229.5)}
RECORDED_LAYERS = {
    "init_conv": "stem",
    "downs.0.0": "encoder.0.latent.first",
    "downs.0.2": "encoder.0.latent",
    "downs.0.5": "encoder.0.pan",
    "downs.0.6": "encoder.0.interaction",
    "downs.0.7": "encoder.0.resample",
    "downs.3.7": "encoder.3.resample",
    "mid_attn": "middle_attention",
    "mid_block2": "middle_second",
    "ups.0.7": "decoder.0.resample",
    "ups.3.7": "decoder.3.resample",
    "final_res_block": "final",
    "final_conv": "out",
}


@pytest.mark.parametrize("name", SIZES)
def test_the_variants_have_the_authors_parameters_and_arithmetic(name):
    with torch.device("meta"), FlopCounterMode(display=False) as counter:
        model, z = new_model(VARIANTS[name]), torch.zeros(1, 64, 256, 256)
        model.unet(z, z, z[:, :1], torch.zeros(1))
    assert sum(weight.numel() for weight in model.parameters()) == SIZES[name][0]
    assert counter.get_total_flops() / 2e9 == pytest.approx(SIZES[name][1], rel=0.01)


@needs_recordings
def test_every_tensor_has_the_authors_name_and_shape():
    shapes = json.loads((FOUNDPS / "shapes.json").read_text())
    for column, name in enumerate(shapes["variants"]):
        with torch.device("meta"):
            ours = {authors_name(key): list(x.shape) for key, x in new_model(VARIANTS[name]).state_dict().items()}
        assert ours == {key: each[column] for key, each in shapes["tensors"].items() if each[column] and "." in key}


@needs_recordings
@pytest.mark.parametrize(("case", "steps"), [("T_4_bands", 10), ("T_7_bands", 3), ("L_8_bands", 3)])
def test_the_reference_gives_what_the_authors_code_did(case, steps, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(FOUNDPS.parent / "tools")
    recorded, tool = np.load(FOUNDPS / f"{case}.npz"), importlib.import_module("foundps")
    torch.save(tool.weights(str(recorded["variant"]), int(recorded["seed"])), tmp_path / "model.pt")
    model, first_call = load_checkpoint(tmp_path / "model.pt").model, {}
    for theirs, ours in RECORDED_LAYERS.items():
        model.unet.get_submodule(ours).register_forward_hook(
            lambda _, __, output, name=theirs: first_call.setdefault(name, output) is None or None
        )
    pan, ms = (torch.tensor(recorded[name] / tool.PEAK, dtype=torch.float32)[None] for name in ("pan", "ms"))
    pan, ms = pan.clamp(0, 1), torch.nn.functional.interpolate(ms, pan.shape[2:]).clamp(0, 1)
    with torch.no_grad():
        fused, (mapping, _, scores) = model(ms, pan, steps), model.mit(torch.cat([pan, ms], 1))
    np.testing.assert_array_equal(choose_experts(scores, ms.shape[1])[0], recorded["experts"])
    np.testing.assert_allclose(mapping[0], recorded["mapping"], atol=1e-5)
    for name, output in first_call.items():
        np.testing.assert_allclose(output[0, :, :4, :4], recorded[f"after {name}"], atol=2e-4, err_msg=name)
    assert first_call.keys() == RECORDED_LAYERS.keys()
    np.testing.assert_allclose(fused[0].clamp(0, 1), recorded[f"fused_{steps}"].clip(0, 1), atol=2e-5)


@pytest.mark.parametrize("mapping", ["cayley", "softmax"])
@pytest.mark.parametrize("bands", [1, 2, 7, 16])
def test_either_mapping_has_a_right_inverse(mapping, bands):
    images = torch.rand(2, 1 + bands, 32, 64, generator=torch.Generator().manual_seed(bands))
    forward, inverse, _ = random_model(replace(TINY, mapping=mapping)).mit(images)
    torch.testing.assert_close(forward @ inverse, torch.eye(bands).expand(2, -1, -1), atol=1e-4, rtol=0)


def as_authors(model, prefix=""):
    tensors = {authors_name(name): tensor for name, tensor in model.state_dict().items()} | {"Theta": torch.ones(1000)}
    return {prefix + name: tensor for name, tensor in tensors.items()}


def trainer_file(model, path, prefix=""):
    other = random_model(TINY, seed=1)
    average = {"step": torch.tensor(9)} | as_authors(other, "online_model.") | as_authors(model, "ema_model." + prefix)
    torch.save({"step": 9, "model": as_authors(other), "opt": {"state": {}}, "ema": average}, path)


WAYS_TO_SAVE = {
    "model-1.pt": trainer_file,
    "distributed.pt": lambda model, path: trainer_file(model, path, "module."),
    "bare.pth": lambda model, path: torch.save(as_authors(model), path),
    "prefixed.ckpt": lambda model, path: torch.save(as_authors(model, "module."), path),
    "old-format.pt": lambda model, path: torch.save(as_authors(model), path, _use_new_zipfile_serialization=False),
    "tensors.safetensors": lambda model, path: safetensors.torch.save_file(as_authors(model), path),
}


@pytest.mark.parametrize("name", WAYS_TO_SAVE)
def test_a_file_gives_its_moving_average_its_sizes_and_its_name(name, tmp_path):
    model = random_model(TINY)
    WAYS_TO_SAVE[name](model, tmp_path / name)
    loaded = load_checkpoint(tmp_path / name).model
    assert loaded.config == replace(TINY, name=Path(name).stem)
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)
    assert load_checkpoint(tmp_path / name, "cayley").model.mit.is_cayley


@pytest.mark.parametrize(
    ("name", "tensor", "fault"),
    [
        ("model.downs.0.6.fuse.0.weight", None, "is missing"),
        ("model.ups.1.0.res_conv.bias", torch.zeros(3), "has the shape [3], and should have [16]"),
        ("model.init_conv.weight", torch.zeros(12, 65, 7, 7), "should be a multiple of 8"),
        ("model.final_conv.bias", torch.full((32,), torch.nan), "not finite"),
        ("model.extra.weight", torch.zeros(3), "belongs to none of its layers"),
    ],
)
def test_a_file_that_does_not_fit_names_the_tensor_at_fault(name, tensor, fault, tmp_path):
    tensors = as_authors(random_model(TINY)) | {name: tensor}
    torch.save({key: value for key, value in tensors.items() if value is not None}, tmp_path / "bad.pt")
    with pytest.raises(ModelError, match=rf"bad\.pt .* {re.escape(name)} .*{re.escape(fault)}"):
        load_checkpoint(tmp_path / "bad.pt")


class MakesAFile:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_in_a_pickle_is_run_and_other_files_are_refused(tmp_path, refused):
    torch.save({"model": MakesAFile(tmp_path / "ran")}, tmp_path / "code.pt")
    trainer_file(random_model(TINY), tmp_path / "whole.pt")
    (tmp_path / "short.pt").write_bytes((tmp_path / "whole.pt").read_bytes()[:5000])
    (tmp_path / "empty.pt").touch()
    for name in ("code.pt", "short.pt", "empty.pt"):
        with pytest.raises(ModelError, match=f"cannot read .*{name}"):
            load_checkpoint(tmp_path / name)
    assert not (tmp_path / "ran").exists()
    refused(["info", "--model", tmp_path / "short.pt"], "short.pt", "cut short")


def test_a_checkpoint_takes_its_folders_name_and_keeps_its_mapping(tmp_path):
    (tmp_path / "tuned").mkdir()
    Checkpoint(random_model(TINY), {}).save(tmp_path / "tuned")
    assert load_checkpoint(tmp_path / "tuned").model.config == replace(TINY, name="tuned")
    with pytest.raises(InputError, match="records its own"):
        load_checkpoint(tmp_path / "tuned", "cayley")
