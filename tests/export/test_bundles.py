import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest

from tests.support import ROOT, SMALL, TINY, make_pair
from unips import Sharpener, UnipsError, UntrainedWarning
from unips.inference.backends import Choice, runnable
from unips.inference.bundle import GRAPHS, SHIPPED
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler
from unips_export.build import build_bundle, write_bundle
from unips_export.command import main
from unips_export.onnx.catalogue import make_graph
from unips_export.onnx.legacy import rewrites, unet_graphs
from unips_export.onnx.ops import _undo_stride as undo_stride
from unips_export.verify.cases import Case, relative_error
from unips_export.verify.parity import checkable, verify
from unips_model.checkpoint import Checkpoint, load_checkpoint
from unips_model.models import random_model
from unips_model.variants import VARIANTS


@pytest.mark.parametrize("config", [TINY, SMALL, VARIANTS["nano"]], ids=lambda config: config.name)
def test_random_weights_match_the_reference_on_every_back_end(config, tmp_path):
    model = random_model(config)
    bundle = write_bundle(Checkpoint(model), tmp_path)
    checks = list(verify(bundle, model, runnable(bundle)))
    assert {check.backend for check in checks} >= {"openvino", "onnxruntime"}
    assert [str(check) for check in checks if not check.passed] == []


def test_the_shipped_bundle_matches_its_weights_and_is_small():
    checks = verify(load_bundle(), load_checkpoint("nano").model, checkable())
    assert [str(check) for check in checks if not check.passed] == []
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 10e6


@pytest.mark.parametrize("name", ["T", *(pytest.param(name, marks=pytest.mark.thorough) for name in "SBL")])
def test_the_papers_variants_and_their_gradients_match(name, tmp_path):
    model, case = random_model(VARIANTS[name]), Case.for_paper(1, 2, 16, 24)
    bundle = write_bundle(Checkpoint(model), tmp_path)
    sampler = Sampler(bundle.info, Choice("onnxruntime", "fp32", 1).open(bundle))
    native = Sampler(bundle.info, Choice("native", "fp32", 2).open(bundle))
    for network, steps, guidance in ((native, 3, 0), (sampler, 3, 0), (sampler, 1, 1e9), (native, 1, 1e9)):
        result, expected = case.through_bundle(network, steps, guidance), case.through_reference(model, steps, guidance)
        assert relative_error(result, expected) < 1e-4


def test_graphs_hold_only_standard_ops_at_opset_18():
    for name in GRAPHS:
        model = onnx.load(SHIPPED / f"{name}.onnx")
        assert [(opset.domain, opset.version) for opset in model.opset_import] == [("", 18)]
        assert [node.op_type for node in model.graph.node] == [
            node.op_type for node in make_graph(name, load_checkpoint("nano").model).graph.node
        ], "the exporter has changed: run make ship"


def test_a_wrong_export_leaves_no_bundle_and_keeps_the_old_one(small_bundle, tmp_path, monkeypatch):
    monkeypatch.setattr(unet_graphs, "narrow_stem", lambda unet: 1.1 * rewrites.narrow_stem(unet))
    monkeypatch.setattr("unips_export.build.checkable", lambda bundle: [("onnxruntime", "fp32")])
    old = shutil.copytree(small_bundle.folder, tmp_path / "old")
    with pytest.raises(UnipsError, match="does not match the reference"):
        build_bundle(Checkpoint(random_model(SMALL, seed=1)), old)
    assert list(tmp_path.iterdir()) == [old]
    assert (old / "manifest.json").read_text() == (small_bundle.folder / "manifest.json").read_text()


def test_export_never_replaces_a_folder_that_is_not_a_bundle(tmp_path, capsys):
    (tmp_path / "manifest.json").write_text('{"name": "a web app"}')
    assert main(["--out", str(tmp_path)]) == 1
    assert "will not be replaced" in capsys.readouterr().err
    assert main(["--model", "XL"]) == 1
    assert "nano, T, S, B, L" in capsys.readouterr().err


def test_a_wrong_gradient_does_not_hide_behind_the_clamp(tmp_path, monkeypatch):
    monkeypatch.setattr("unips_export.onnx.ops._undo_stride", lambda g, weight: undo_stride(g, 0 * weight))
    model = random_model(TINY)
    checks = verify(write_bundle(Checkpoint(model), tmp_path), model, [("onnxruntime", "fp32")])
    assert "the gradient" in [check.case.partition(",")[0] for check in checks if not check.passed]


def test_a_checkpoint_is_built_under_its_own_name_and_a_narrow_one_says_what_cannot_run_it(
    tmp_path, monkeypatch, capsys
):
    (tmp_path / "tuned").mkdir()
    Checkpoint(random_model(replace(TINY, width=8)), {}).save(tmp_path / "tuned")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("unips_export.build.checkable", lambda bundle: [("onnxruntime", "fp32")])
    assert main(["--model", "tuned", "--target", "cpu"]) == 0
    assert "its width has 8 channels, and the native kernels need a multiple of 16" in capsys.readouterr().out
    assert load_bundle("build/tuned").info.name == "tuned"
    with pytest.raises(UnipsError, match="widths that divide by 16"):
        Sharpener("build/tuned", "native")


def test_an_op_with_no_native_kernel_leaves_the_other_back_ends(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("unips_export.onnx.ops.gelu", lambda x: x.graph.record(x.op("Softplus"), (x, lambda g: g)))
    assert "step.program" not in write_bundle(Checkpoint(random_model(TINY)), tmp_path).manifest["files"]
    assert "the native kernels have no op Softplus" in capsys.readouterr().out


def test_the_script_runs_its_own_clone_and_not_the_installed_copy(tmp_path):
    for folder in ("export", "model"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
    layers = tmp_path / "model" / "unips_model" / "paper" / "layers.py"
    layers.write_text(layers.read_text("utf-8").replace("nn.GELU()", "nn.Mish()"), "utf-8")
    script = [sys.executable, tmp_path / "export" / "build_engines.py", "--model", "T", "--target", "cpu"]
    result = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (result.returncode, len(result.stderr.splitlines())) == (1, 1)
    assert "no graph ops for the layer Mish" in result.stderr


def test_random_weights_warn_whenever_they_are_loaded(small_bundle):
    for _ in range(2):
        with pytest.warns(UntrainedWarning):
            Sharpener(small_bundle.folder)


@pytest.mark.parametrize(
    ("backend", "name"),
    [("openvino", "mit.onnx"), ("native", "weights.safetensors"), ("native", "single_step.program")],
)
def test_a_damaged_graph_is_refused(tmp_path, backend, name):
    folder = shutil.copytree(SHIPPED, tmp_path / "bundle")
    (folder / name).write_bytes((folder / name).read_bytes()[:-1] + b"!")
    with pytest.raises(UnipsError, match=f"{name} is damaged"):
        Sharpener(folder, backend).sharpen(*make_pair()[:2])


@pytest.fixture(scope="module")
def small_sampler(small_bundle):
    return Sampler(small_bundle.info, Choice("openvino", "fp32", 1).open(small_bundle))


def test_images_in_a_guided_batch_do_not_affect_each_other(small_sampler):
    both = Case.make(2, 3, 24, 32)
    second = replace(both, **{name: getattr(both, name)[1:] for name in ("excess", "ms", "conditioning", "mosaic")})
    together, alone = (case.through_bundle(small_sampler, 3, 50) for case in (both, second))
    assert relative_error(together[1:], alone) < 1e-5
    assert relative_error(second.through_bundle(small_sampler, 3), alone) > 1e-3


def test_a_small_step_against_the_gradient_lowers_the_objective(small_sampler, monkeypatch):
    """Two steps at one time that keep the state, so that only guidance moves it."""
    monkeypatch.setattr("unips.inference.sampler.schedule", lambda steps, reuse: [(99, 1.0, 0.0)] * steps)
    norms = small_sampler.sample(Case.make(2, 3, 24, 32).sampler_inputs(small_sampler, 3, 0.05))[1]
    assert (np.diff(norms) < 0).all()


def test_the_norm_of_a_whole_tile_is_summed_accurately():
    bundle, case = load_bundle(), Case.make(1, 4, 384, 384)
    samplers = (Sampler(bundle.info, Choice(name, "fp32", 1).open(bundle)) for name in ("openvino", "onnxruntime"))
    np.testing.assert_allclose(
        *(sampler.sample(case.sampler_inputs(sampler, 1, 1.0))[1] for sampler in samplers), rtol=1e-5
    )
