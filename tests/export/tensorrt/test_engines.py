"""The graphs that engines are built from, and the real TensorRT-RTX builder."""

from dataclasses import replace

import numpy as np
import onnx
import pytest
import torch

from tests.support import SMALL, TINIEST, TINY, landsat
from unips import Sharpener, UnipsError
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.inference.backends import cuda
from unips.inference.backends.tensorrt import import_tensorrt
from unips.inference.bundle import GRAPHS, Bundle
from unips.inference.engines import EngineSet, failure_log
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler
from unips.jobs.tiles.job import prepare_job, threaded
from unips.options import Options
from unips.workers import Workers
from unips_export.build import write_bundle
from unips_export.command import main
from unips_export.onnx.writer import Graph
from unips_export.tensorrt.builder import build_engine
from unips_export.tensorrt.engines import add_engines, describe_engines, engine_graph
from unips_export.verify.cases import Case, psnr, relative_error
from unips_export.verify.evaluator import Evaluator
from unips_model.checkpoint import Checkpoint, load_checkpoint
from unips_model.models import random_model
from unips_model.variants import VARIANTS

without_gpu = pytest.mark.skipif(
    not cuda.why_unavailable() or torch.cuda.is_available(), reason="this machine has a GPU"
)


def evaluated(model, info, precision, plugins=False):
    return Sampler(info, Evaluator(lambda name: engine_graph(name, model, info, precision, plugins)))


@without_gpu
@pytest.mark.parametrize(
    ("config", "precision", "tolerance"),
    [
        (replace(SMALL, multipliers=(1, 2)), "fp32", 2e-5),
        (VARIANTS["nano"], "fp16", 1e-2),
        (replace(TINIEST, mapping="cayley"), "fp16", 1e-2),
    ],
    ids=["earlier", "nano", "paper"],
)
def test_the_plugin_graphs_equal_the_standard_ones(config, precision, tolerance, tmp_path):
    model = random_model(config)
    info = write_bundle(Checkpoint(model), tmp_path).info
    case, block = Case.for_model(info, 2, 3, 8, 12), "series" if info.family == "paper" else "interaction"
    kinds = {node.op_type for name in GRAPHS for node in engine_graph(name, model, info, precision, True).graph.node}
    assert {block, f"{block}_backward", "cayley"} <= kinds
    fused, standard = evaluated(model, info, precision, True), evaluated(model, info, "fp32")
    for steps, guidance in ((2, 0), (1, 1e9)):
        results = (case.through_bundle(sampler, steps, guidance) for sampler in (fused, standard))
        assert relative_error(*results) < tolerance


def test_fp16_graphs_keep_the_delicate_parts_in_fp32(tiny_bundle):
    model = random_model(TINY)

    def halves(name):
        graph = engine_graph(name, model, tiny_bundle.info, "fp16", False)
        graph = onnx.shape_inference.infer_shapes(graph, check_type=True, strict_mode=True).graph
        names = {v.name for v in graph.value_info if v.type.tensor_type.elem_type == onnx.TensorProto.FLOAT16}
        return [{node.op_type for node in graph.node if (node.output[0] in names) == half} for half in (True, False)]

    half, full = halves("step")
    assert "Conv" in half - full
    assert {
        "Softmax",
        "GlobalAveragePool",
        "ReduceL2",
        "Sqrt",
        "Tanh",
        "Reciprocal",
        "LayerNormalization",
    } <= full - half
    assert not halves("mit")[0]


@pytest.mark.parametrize(("name", "guidance", "side"), [("nano", 0, 192), ("nano", 1, 96), ("T", 0, 64)])
def test_fp16_does_not_overflow_on_real_imagery_with_a_glint(name, guidance, side, tmp_path):
    checkpoint = load_checkpoint(name)
    pan, ms = landsat()[0][:, :side, :side].copy(), landsat()[1][:, : side // 2, : side // 2].copy()
    pan[:, 20:24, 20:24] = ms[:, 10:12, 10:12] = 65535
    info, options, results = write_bundle(checkpoint, tmp_path).info, Options(2, guidance), []
    for precision in ("fp32", "fp16"):
        network = evaluated(checkpoint.model, info, precision)
        results.append(
            prepare_job(scene_from_arrays(pan, ms, options), options, network).assemble(threaded(network, Workers(1)))
        )
    assert 0 < network.backend.largest_half < np.finfo(np.float16).max / 8
    assert psnr(results[1], results[0]) > 60


def test_tensorrt_rtx_builds_a_bundle_that_also_runs_on_the_cpu(tmp_path, capsys):
    assert main(["--target", "tensorrt-rtx", "--out", str(tmp_path)]) == 0
    assert ("built but not run" in capsys.readouterr().out) == bool(cuda.why_unavailable())
    bundle = load_bundle(tmp_path)
    engines = EngineSet.of(bundle)
    assert (engines.target, engines.precision, engines.plugins, 89 in engines.gpus) == (
        "tensorrt-rtx",
        "fp16",
        False,
        True,
    )
    assert all(bundle.file(f"{graph}.plan").stat().st_size > 10_000 for graph in GRAPHS)
    assert Sharpener(tmp_path).backend == (Sharpener().backend if cuda.why_unavailable() else "tensorrt-rtx")


def test_tensorrt_rtx_builds_every_graph_of_t(tmp_path):
    checkpoint = load_checkpoint("T")
    engines = describe_engines("tensorrt-rtx", "fp16", False)
    bundle = add_engines(write_bundle(checkpoint, tmp_path), checkpoint.model, engines)
    assert all(bundle.file(f"{graph}.plan").stat().st_size > 10_000 for graph in GRAPHS)


@pytest.mark.parametrize("precision", ["fp16", "fp32"])
def test_an_rtx_engine_can_be_captured_avoids_tf32_and_sizes_its_memory_by_shape(monkeypatch, precision):
    trt, bundle, flags = import_tensorrt("tensorrt-rtx"), load_bundle(), []
    build = trt.Builder.build_serialized_network

    def spy(builder, network, config):
        flags.extend(config.get_flag(flag) for flag in (trt.BuilderFlag.REQUIRE_USER_ALLOCATION, trt.BuilderFlag.TF32))
        flags.append(config.get_preview_feature(trt.PreviewFeature.RUNTIME_ACTIVATION_RESIZE_10_10))
        return build(builder, network, config)

    monkeypatch.setattr(trt.Builder, "build_serialized_network", spy)
    build_engine(bundle, "mit", bundle.file("mit.onnx"), describe_engines("tensorrt-rtx", precision, False))
    assert flags == [True, False, True]


def test_a_failed_build_keeps_its_whole_log(tmp_path, monkeypatch, capsys):
    """TensorRT-RTX has no plugins, so the real builder fails on the first graph that needs one."""
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(
        "unips_export.tensorrt.engines.engine_graph", lambda *a: engine_graph(*a[:4], plugins=a[0] == "step")
    )
    assert main(["--target", "tensorrt-rtx", "--out", str(tmp_path / "bundle")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot parse the step graph" in line and str(failure_log()) in line
    log = failure_log().read_text()
    assert log.index("Building the mit graph") < log.index("[INFO]") < log.index("[ERROR]") < log.index("cannot parse")
    assert not (tmp_path / "bundle").exists()


def test_a_builder_that_crashes_is_reported_with_its_output(tmp_path, monkeypatch, capsys):
    (tmp_path / "crashing.py").write_text("import os; print('the last words', flush=True); os.abort()")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "crashing.py" / "no cache"))
    monkeypatch.setattr("unips_export.tensorrt.engines.BUILDER", "crashing")
    assert main(["--target", "tensorrt-rtx"]) == 1
    said = capsys.readouterr().err
    assert "the last words" in said and "signal (Aborted); the whole log is above" in said


def test_a_size_baked_into_a_graph_fails_the_build(tmp_path):
    graph, bundle = Graph("decode"), Bundle.open(load_bundle().folder)
    state = graph.input("state", bundle.ports("decode")[0][0].dims)
    graph.input("inverse", bundle.ports("decode")[0][1].dims)
    graph.output("change", state.along("Reshape", [0, 64, 224, 224]), ["batch", 64, 224, 224])
    onnx.save(graph.model(), tmp_path / "decode.onnx")
    with pytest.raises(UnipsError, match="cannot build the decode graph"):
        build_engine(bundle, "decode", tmp_path / "decode.onnx", describe_engines("tensorrt-rtx", "fp32", False))


@without_gpu
def test_with_no_gpu_the_target_is_the_cpu_and_tensorrt_is_refused(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("unips_export.build.build_bundle", lambda *arguments, **options: None)
    assert main(["--out", str(tmp_path)]) == 0
    assert "for the CPU, the best target" in capsys.readouterr().out
    assert main(["--target", "tensorrt", "--out", str(tmp_path)]) == 1
    assert "no usable NVIDIA GPU" in capsys.readouterr().err
