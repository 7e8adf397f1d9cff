"""The GPU back ends' own logic, with no GPU."""

import gc
import os
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tests.runtime.inference.pretend_gpu import pretend_engines, pretend_tensorrt
from tests.support import make_pair, run_unips, write_pair
from unips import Sharpener, UnipsError
from unips.fusion.guidance import guidance_inputs
from unips.imagery.arrays.from_numpy import scene_from_arrays
from unips.imagery.scene import Composite
from unips.inference.backend_table import GPU_BACKENDS
from unips.inference.backends import Choice, cuda, onnxruntime_gpu
from unips.inference.backends.offline import import_onnxruntime
from unips.inference.bundle import SHIPPED
from unips.inference.choosing import choose
from unips.inference.engines import shape_profile
from unips.inference.loader import tiles_in_flight
from unips.inference.model_source import load_bundle
from unips.inference.sampler import Sampler
from unips.jobs.tiles.tiling import Layout
from unips.options import Options
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids
from unips.serving.repository.layout import lay_out_native, lay_out_python
from unips_export.verify.cases import Case, relative_error
from unips_model.checkpoint import load_checkpoint

without_gpu = pytest.mark.skipif(not cuda.why_unavailable(), reason="this machine has a GPU")
ORT_GPU = Path(sys.prefix, "onnxruntime-gpu")  # `make test` puts it here, apart from onnxruntime


@pytest.fixture
def bundle(tmp_path):
    return pretend_engines(SHIPPED, tmp_path / "my bundle")


def test_sampling_keeps_its_state_on_the_device_and_replays_one_graph(gpu, bundle):
    sampler, model = Sampler(bundle.info, choose(bundle).open(bundle)), load_checkpoint("nano").model
    for seed in range(4):
        gpu.calls.clear()
        gpu.copied.clear()
        case = Case.make(1, 4, 32, 48, seed=seed)
        assert relative_error(case.through_bundle(sampler, 10), case.through_reference(model, 10)) < 1e-5
    assert gpu.calls["cudaGraphLaunch"] == 13
    assert not {"cudaMalloc", "cudaMallocHost", "cudaStreamBeginCapture"} & gpu.calls.keys()
    assert gpu.calls["cudaStreamSynchronize"] == 3  # for T, T* and the result
    assert gpu.copied["DeviceToHost"] == 4 * (4 * 32 * 48 + 2 * 16 * 16)


@pytest.mark.parametrize("guidance", [0, 5])
def test_tiles_of_many_shapes_on_several_streams(gpu, bundle, sharpener, guidance):
    pan, ms, _ = make_pair(150, 200)
    on_gpu, options = Sharpener(bundle.folder, threads=2), {"steps": 3, "guidance": guidance, "tile": 64}
    assert on_gpu.backend == "tensorrt"
    for _ in range(2):
        assert relative_error(on_gpu(pan, ms, **options), sharpener(pan, ms, **options)) < 1e-5
    assert gpu.calls["cudaStreamCreateWithFlags"] == 3  # the caller's, and two that the second scene reuses


def test_idle_workers_give_their_memory_back(gpu, bundle, monkeypatch):
    def blocks_in_use():
        return gpu.calls["cudaMalloc"] - gpu.calls["cudaFree"]

    monkeypatch.setattr("unips.inference.backends.device.IDLE_SECONDS", 0.05)
    sampler, case, busy = Sampler(bundle.info, choose(bundle).open(bundle)), Case.make(1, 3, 16, 16), []
    meeting = threading.Barrier(4, lambda: busy.append(blocks_in_use()))
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: (case.through_bundle(sampler, 1), meeting.wait()), range(4)))
    for _ in range(500):
        if gpu.calls["cudaStreamDestroy"] < 3:
            time.sleep(0.02)
    assert (gpu.calls["cudaStreamCreateWithFlags"], gpu.calls["cudaStreamDestroy"]) == (4, 3)
    assert blocks_in_use() == busy[0] / 4


@pytest.mark.parametrize("ratio", [1.2, 2.5, 3, 4])
def test_guided_tiles_of_one_size_have_one_shape(ratio):
    shapes, axis = set(), Axis(2000, int(2000 / ratio), ratio)
    for start in range(0, 400, 28):
        own = axis.crop(slice(start, start + 416))[0]
        excess, matrix = np.zeros((1, own.coarse, own.coarse), np.float32), np.zeros((1, 1), np.float32)
        sensor = {"excess": excess, "valid": excess, "to_bands": matrix, "from_bands": matrix, "divisors": matrix[0]}
        inputs = guidance_inputs(1, Grids(own, own), 4, pixels=1, **sensor)
        shapes.add(tuple(array.shape for array in inputs.values()))
    assert len(shapes) == 1


def test_a_gpu_gets_a_tile_for_each_core_and_the_papers_network_a_smaller_profile(tiny_bundle):
    assert [tiles_in_flight(Choice("torch", "fp16", cores), load_bundle().info) for cores in (1, 12, 64)] == [2, 12, 16]
    assert shape_profile(tiny_bundle, "guided_step")["state"][2] == [1, 32, 640, 640]
    scene = scene_from_arrays(np.zeros((3200, 3200), np.uint8), np.zeros((1, 100, 100), np.uint8), Options())
    layout = Layout.choose(
        Composite.of(scene), SimpleNamespace(info=tiny_bundle.info, specialises=True), Options(guidance=1)
    )
    assert max(side.stop - side.start for tile in layout for side in tile.window) <= 640


def test_foreign_plans_are_refused_with_the_command_that_rebuilds_them(gpu, bundle):
    command = f"build_engines.py --model '{bundle.folder}' --target tensorrt --precision fp32 --out '{bundle.folder}'"
    gpu.architecture = 120
    with pytest.raises(UnipsError, match=f"for sm 89, and this GPU is sm 120: run python export/{command}"):
        Sharpener(bundle.folder)
    sys.modules["tensorrt"].__version__ = "11.5"
    with pytest.raises(UnipsError, match=f"from tensorrt 11.4, and this is 11.5: run python export/{command}"):
        Sharpener(bundle.folder)
    with pytest.raises(UnipsError, match="has no tensorrt fp16 engines: run"):
        Sharpener(backend="tensorrt")
    assert (Sharpener(bundle.folder, backend="openvino").backend, Sharpener(precision="fp32").backend) == (
        "openvino",
        "native",
    )


def test_a_tile_past_the_profile_is_refused(gpu, bundle):
    with pytest.raises(UnipsError, match="give a smaller tile"):
        Sharpener(bundle.folder)(*make_pair(32, 800)[:2], tile=800)


@pytest.fixture
def ort(gpu, monkeypatch):
    """ONNX Runtime, whose CPU provider stands in for CUDA. That runs at once, so the queue must too."""
    monkeypatch.setitem(onnxruntime_gpu.PROVIDERS, "onnxruntime-cuda", "CPUExecutionProvider")
    monkeypatch.setattr(onnxruntime_gpu, "DEVICE", "cpu")
    monkeypatch.setattr(gpu, "queue", lambda stream, work: work())
    return import_onnxruntime()


def test_onnx_runtime_works_on_our_buffers(ort):
    bundle, model = load_bundle(), load_checkpoint("nano").model
    sampler = Sampler(bundle.info, choose(bundle, "onnxruntime-cuda").open(bundle))
    for side, guidance in ((32, 0), (256, 0), (32, 1), (256, 0)):
        case = Case.make(1, 3, side, side)
        assert (
            relative_error(case.through_bundle(sampler, 2, guidance), case.through_reference(model, 2, guidance)) < 1e-5
        )


def test_no_session_opens_or_closes_while_another_worker_captures(ort, monkeypatch):
    """ONNX Runtime waits for the whole device then, and it captures inside a session's first run."""
    capturing, clashes, opened = set(), [], []

    class Watched(ort.InferenceSession):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            self.captured = False
            opened.append(None)
            clashes.extend(capturing)

        def run_with_iobinding(self, *arguments):
            if not self.captured:
                capturing.add(id(self))
                time.sleep(0.05)
                capturing.remove(id(self))
                self.captured = True
            super().run_with_iobinding(*arguments)

        def __del__(self):
            clashes.extend(capturing)

    monkeypatch.setattr(ort, "InferenceSession", Watched)
    Sharpener(backend="onnxruntime-cuda", threads=3)(*make_pair(800, 800)[:2])
    gc.collect()
    assert len(opened) >= 3 * 3
    assert not clashes


def test_a_session_keeps_one_thread_and_replays_outside_the_capture_lock(ort, monkeypatch):
    """Each request has a new thread, and ONNX Runtime would capture a new CUDA graph for each."""
    runs, run = {}, ort.InferenceSession.run_with_iobinding

    def watched(session, *arguments):
        runs.setdefault(id(session), []).append((threading.current_thread(), cuda.CAPTURE_LOCK._is_owned()))
        run(session, *arguments)

    monkeypatch.setattr(ort.InferenceSession, "run_with_iobinding", watched)
    bundle, case = load_bundle(), Case.make(1, 3, 256, 256)
    sampler = Sampler(bundle.info, choose(bundle, "onnxruntime-cuda").open(bundle))
    for _ in range(3):
        with ThreadPoolExecutor(1) as request:
            request.submit(case.through_bundle, sampler, 2).result()
    assert {len({thread for thread, _ in each}) for each in runs.values()} == {1}
    assert [locked for _, locked in max(runs.values(), key=len)] == [True] * 3 + [False] * 3


@pytest.mark.parametrize(
    ("message", "fatal"),
    [
        ("unips_step: unable to enqueue for inference unips_step_0_0", True),
        ("unips_step: unable to execute graph for inference unips_step_0_0: hardware stack error", True),
        ("cudaStreamSynchronize failed with cudaErrorIllegalAddress", True),
        ("unips_step: request specifies invalid shape for input 'state'", False),
        ("cudaMalloc failed with cudaErrorMemoryAllocation", False),
    ],
)
def test_errors_that_lose_the_gpu_are_told_from_others(message, fatal):
    assert cuda.is_fatal(RuntimeError(message)) == fatal


def test_tensorrt_rtx_captures_only_compiled_kernels_and_keeps_them(gpu, tmp_path, monkeypatch):
    monkeypatch.setenv("UNIPS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setitem(sys.modules, "tensorrt_rtx", pretend_tensorrt(gpu))
    bundle = pretend_engines(SHIPPED, tmp_path / "rtx", target="tensorrt-rtx")
    for side, compilations, captures in ((256, 3, 1), (256, 0, 1), (32, 0, 0)):
        gpu.calls.clear()
        Case.make(1, 4, side, side).through_bundle(Sampler(bundle.info, choose(bundle).open(bundle)), 4)
        assert (gpu.calls["compilations"], gpu.calls["cudaStreamBeginCapture"]) == (compilations, captures)


@without_gpu
@pytest.mark.parametrize("backend", GPU_BACKENDS)
def test_a_gpu_back_end_with_no_gpu_is_an_error(backend, refused, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET")
    refused(["info", "--backend", backend], "gpu extra" if backend.startswith("onnxruntime") else "GPU")


@without_gpu
@pytest.mark.skipif(not ORT_GPU.is_dir(), reason="onnxruntime-gpu is not installed: run make test")
@pytest.mark.parametrize("backend", onnxruntime_gpu.PROVIDERS)
def test_the_silent_fallback_of_onnxruntime_gpu_is_an_error(backend, tmp_path):
    files, environment = write_pair(tmp_path, *make_pair()[:2]), os.environ | {"PYTHONPATH": str(ORT_GPU)}
    result = run_unips("sharpen", *files, tmp_path / "out.tif", "--backend", backend, env=environment, check=False)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert f"{onnxruntime_gpu.PROVIDERS[backend]} cannot start" in line
    assert not (tmp_path / "out.tif").exists()


def test_a_missing_onnx_runtime_names_the_gpu_extra(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    assert '".[gpu]"' in onnxruntime_gpu.why_unavailable("onnxruntime-cuda", "fp32", None)


def test_repositories_for_a_gpu(bundle, tmp_path):
    lay_out_python(bundle, tmp_path / "own", Choice("tensorrt", "fp32", 8))
    assert not (tmp_path / "own" / "unips_step").exists()
    assert '"tensorrt"' in (tmp_path / "own" / "unips_bridge" / "config.pbtxt").read_text()
    assert load_bundle(tmp_path / "own" / "unips_bridge" / "1" / "bundle").file("step.plan")
    lay_out_native(bundle, tmp_path / "native", "tensorrt", "gpu", tensorrt="11.4.post1")
    assert (tmp_path / "native" / "unips_step" / "1" / "model.plan").exists()
    assert (tmp_path / "native" / "unips_fetch").exists()
