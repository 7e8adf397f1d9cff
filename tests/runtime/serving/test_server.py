"""The real `tritonserver`, on loopback."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tritonclient.grpc as grpc
from tritonclient.utils import InferenceServerException

from benchmarks.serving import caller, free_ports, soak
from tests.support import ROOT, landsat, make_pair, psnr, read, unips_command, write_pair
from unips import Sharpener, UnipsError
from unips.errors import InputWarning
from unips.inference.bundle import GRAPHS, load_bundle
from unips.jobs.writer import SceneWriter
from unips.serving import launcher, leftovers
from unips.serving.client import RemoteNetwork, unregister
from unips.serving.environment import prepare_environment
from unips.serving.repository import TEMPLATE, graph_config


@contextmanager
def running(*flags, **options):
    ports, regions = free_ports(), set(os.listdir("/dev/shm"))
    command = unips_command("serve", *flags, *(f"--{name}-port={port}" for name, port in ports.items()))
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options) as process:
        try:
            lines = [process.stdout.readline() for _ in range(7)]
            assert "ready" in lines[0], process.stderr.read()
            triton = int(subprocess.check_output(["pgrep", "-P", str(process.pid)]))
            members = launcher._living(triton)
            maps = "".join(Path(f"/proc/{member}/maps").read_text() for member in members)
            mapped = set(re.findall(r"/dev/shm/(\S+)", maps))
            assert mapped

            def own_regions():
                """Another test file may be running a Triton of its own."""
                return {name for name in set(os.listdir("/dev/shm")) - regions if name in mapped or "unips" in name}

            yield SimpleNamespace(
                process=process,
                host="127.0.0.1",
                ports=ports,
                snippet="".join(lines[2:]),
                triton=triton,
                members=members,
                leftovers=lambda: launcher._living(triton) or own_regions(),
                url=f"127.0.0.1:{ports['grpc']}",
            )
        finally:
            process.terminate()


@pytest.fixture(scope="module")
def server():
    with running("--precision", "fp32") as started:
        yield started
        started.process.terminate()
        assert started.process.wait(30) == 0
        assert not started.leftovers()


@pytest.fixture(params=["grpc", "http"])
def call(request, server):
    with caller(server, request.param) as function:
        yield function


def test_the_printed_snippet_and_the_examples_work(server, sharpener, tmp_path):
    assert subprocess.check_output([sys.executable, "-c", server.snippet], text=True) == "(1, 4, 128, 128)\n"
    pan, ms, _ = make_pair(48, 64)
    for name in ("grpc", "http"):
        arguments = f"127.0.0.1:{server.ports[name]}", *write_pair(tmp_path, pan, ms), tmp_path / f"{name}.npy"
        subprocess.run([sys.executable, ROOT / "examples" / f"{name}_client.py", *arguments], check=True)
        assert psnr(np.load(arguments[-1]), sharpener(pan, ms, 3)) > 55


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((48, 64, 4, 4), {}),
        ((45, 39, 1, 3), {"steps": 2, "align": "none"}),
        ((50, 40, 19, 2.5), {"steps": 2, "guidance": 50.0}),
        ((48, 48, 8, 6), {"steps": 1, "sensor": "worldview-3"}),
        ((48, 48, 4, 4), {"steps": 1, "consistent": True, "nodata": -1}),
        ((16, 700, 3, 2), {"steps": 2, "mtf": 0.25, "guidance": "50"}),
    ],
)
def test_the_ensemble_returns_what_sharpen_does(call, sharpener, shape, options):
    pairs = [make_pair(*shape, seed=seed)[:2] for seed in range(2)]
    results = call(*map(np.stack, zip(*pairs, strict=True)), **options)
    local = {"steps": 10, **options, "guidance": float(options.get("guidance", 0))}
    for pair, result in zip(pairs, results, strict=True):
        assert psnr(result, sharpener(*pair, **local)) > 80


def test_the_server_aligns_and_keeps_gaps(server, sharpener):
    pan, ms = landsat()[0][:, 4:164, 1:161].astype("float32"), landsat()[1][:, :80, :80].astype("float32")
    ms[:, :9, :9] = np.nan
    with caller(server, "shm") as call:
        result, expected = call(pan[None], ms[None], steps=1)[0], sharpener(pan, ms, 1)
    np.testing.assert_array_equal(np.isnan(result), np.isnan(expected))
    assert (
        psnr(result[:, 18:], expected[:, 18:]) > 80 > psnr(result[:, 18:], sharpener(pan, ms, 1, align="none")[:, 18:])
    )


@pytest.mark.parametrize(
    ("pan", "ms", "parameters", "cause"),
    [
        ((1, 3, 32, 32), (1, 4, 8, 8), {}, "PAN"),
        ((1, 1, 32, 32), (4, 8, 8), {}, "MS|batch"),
        ((2, 1, 32, 32), (1, 4, 8, 8), {}, "batch"),
        ((9, 1, 32, 32), (9, 4, 8, 8), {}, "batch"),
        ((1, 1, 8, 8), (1, 4, 32, 32), {}, "swapped"),
        ((1, 1, 64, 32), (1, 4, 8, 8), {}, "proportions"),
        ((1, 1, 8, 8), (1, 600, 2, 2), {}, "512"),
        ((1, 1, 4100, 4100), (1, 1, 205, 205), {}, "pixels"),
        ((1, 1, 1024, 1024), (1, 200, 32, 32), {}, "message"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"steps": 1001}, "steps"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"steps": True}, "steps"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"guidance": "inf"}, "guidance"),
        ((1, 1, 32, 32), (1, 4, 8, 8), {"tile": 32}, "unknown parameter 'tile'"),
    ],
)
def test_a_bad_request_is_an_invalid_argument(call, pan, ms, parameters, cause):
    with pytest.raises(InferenceServerException, match=cause) as caught:
        call(np.ones(pan, "float32"), np.ones(ms, "float32"), **parameters)
    assert caught.value.status() in ("400", "StatusCode.INVALID_ARGUMENT")
    assert "/" not in caught.value.message()


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_a_parameter_that_is_not_finite_is_refused(server, value):
    pan, ms, _ = make_pair(32, 32)
    with caller(server, "grpc") as call, pytest.raises(InferenceServerException, match="guidance") as caught:
        call(pan[None], ms[None], guidance=value)
    assert caught.value.status() == "StatusCode.INVALID_ARGUMENT"


def test_mixed_requests_each_get_their_own_answer(server, sharpener):
    rows = soak(server, sharpener, 120)
    assert [sum(row[kind] for row in rows) for kind in ("right", "refused", "wrong", "lost")] == [80, 40, 0, 0]


def test_requests_are_batched_and_a_bad_one_fails_alone(server):
    with grpc.InferenceServerClient(server.url) as client:

        def mapping(bands):
            mosaic = np.random.default_rng(0).random((1, bands, 256, 256), "float32")
            try:
                request = grpc.InferInput("mosaic", mosaic.shape, "FP32").set_data_from_numpy(mosaic)
                return client.infer("unips_mit", [request]).as_numpy("mapping")
            except InferenceServerException:
                return None

        alone = mapping(16)
        with ThreadPoolExecutor(8) as pool:
            results = list(pool.map(mapping, ([16] * 7 + [17]) * 4))
        statistics = client.get_inference_statistics("unips_mit").model_stats[0]
    assert [result is None for result in results] == ([False] * 7 + [True]) * 4
    assert all(np.allclose(result, alone, atol=1e-6) for result in results if result is not None)
    assert max(batch.batch_size for batch in statistics.batch_stats) > 1


@pytest.mark.parametrize(("scheme", "shared"), [("grpc", True), ("http", True), ("grpc", False)])
def test_a_scene_through_the_server_equals_the_local_one(server, fuse, cli, tmp_path, monkeypatch, scheme, shared):
    files, regions, original = write_pair(tmp_path, *make_pair(96, 160)[:2]), [], RemoteNetwork._share

    def share(*arguments):
        regions.append(original(*arguments) if shared else None)
        return regions[-1]

    monkeypatch.setattr(RemoteNetwork, "_share", share)
    flags = (
        "--steps",
        2,
        "--guidance",
        5,
        "--tile",
        64,
        "-q",
        "--server",
        f"{scheme}://127.0.0.1:{server.ports[scheme]}",
    )
    assert cli("sharpen", *files, tmp_path / "served.tif", *flags) == (0, "", "")
    assert psnr(read(tmp_path / "served.tif"), fuse(*files, steps=2, guidance=5, tile=64)) > 90
    assert [region is not None for region in regions] == [shared] * 7


@pytest.mark.parametrize("scheme", ["grpc", "http"])
def test_a_clients_timeout(server, scheme):
    with pytest.raises(UnipsError, match="no answer within"):
        Sharpener(server=f"{scheme}://127.0.0.1:{server.ports[scheme]}", timeout=0.3)(*make_pair(64, 64)[:2], steps=200)


def test_mistakes_in_starting_or_calling(server, refused, tmp_path, monkeypatch):
    monkeypatch.setattr("unips.serving.client.RETRY_PAUSES", [0])
    job = ["sharpen", *write_pair(tmp_path, *make_pair()[:2]), tmp_path / "out.tif", "--server"]
    refused([*job, f"127.0.0.1:{free_ports()['grpc']}"], "cannot be reached")
    refused([*job, "ftp://127.0.0.1"], "grpc://HOST:PORT")
    refused([*job, server.url, "--precision", "fp32"], "its own model")
    refused(["serve", "--http-port", server.ports["http"]], "--http-port", "in use")


def test_risks_are_warned_of(monkeypatch):
    with pytest.warns(InputWarning, match="no authentication"):
        launcher.warn_of_risks("0.0.0.0")
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=64 << 20))
    with pytest.warns(InputWarning, match="--shm-size"):
        launcher.warn_of_risks("127.0.0.1")


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
def test_the_papers_network_is_served_until_a_model_dies_in_mid_scene(small_bundle, refused, tmp_path, monkeypatch):
    pan, ms, _ = make_pair(32, 700)
    with running("--model", small_bundle.folder, "--backend", "onnxruntime") as server:
        with caller(server, "grpc") as call:
            assert (
                psnr(call(pan[None], ms[None], steps=2)[0], Sharpener(small_bundle.folder, "onnxruntime")(pan, ms, 2))
                > 55
            )
        stub = next(pid for pid in server.members if b"unips_tiles" in Path(f"/proc/{pid}/cmdline").read_bytes())
        original = SceneWriter.write

        def write_and_kill(writer, data):
            if not writer.checksums:
                os.kill(stub, signal.SIGKILL)
            original(writer, data)

        monkeypatch.setattr(SceneWriter, "write", write_and_kill)
        monkeypatch.setattr("unips.inference.sampler.ModelInfo.warn_if_untrained", lambda _: None)
        files = write_pair(tmp_path, pan, ms)
        refused(
            ["sharpen", *files, tmp_path / "out.tif", "-q", "--tile", 32, "--server", server.url],
            server.url,
            "--resume",
        )
        assert sorted(tmp_path.iterdir()) == sorted([*files, tmp_path / "out.tif.partial"])
        assert server.process.wait(30) == 1
        assert "died" in server.process.stderr.read()
        assert not server.leftovers()


def test_the_committed_configs_are_those_of_the_shipped_bundle():
    for graph in GRAPHS:
        assert (TEMPLATE / f"unips_{graph}" / "config.pbtxt").read_text() == graph_config(
            load_bundle(), graph, "python"
        )


def test_the_real_server_accepts_the_native_configs_up_to_their_missing_backend(cli, tmp_path):
    assert cli("repository", tmp_path / "models", "--device", "cpu")[0] == 0
    assert (tmp_path / "models" / "unips_step" / "1" / "model.onnx").read_bytes() == load_bundle().file(
        "step.onnx"
    ).read_bytes()
    assert cli("repository", tmp_path / "plans", "--backend", "tensorrt")[0] == 0
    assert cli("repository", tmp_path / "cuda")[0] == 0
    for_cuda = (tmp_path / "cuda" / "unips_mit" / "config.pbtxt").read_text()
    assert 'key: "use_tf32" value: "0"' in for_cuda
    (tmp_path / "models" / "unips_mit" / "config.pbtxt").write_text(for_cuda.replace("KIND_GPU gpus: [0]", "KIND_CPU"))
    for graph in GRAPHS:
        (tmp_path / "models" / f"plan_{graph}" / "1").mkdir(parents=True)
        config = (tmp_path / "plans" / f"unips_{graph}" / "config.pbtxt").read_text()
        config = config.replace(f"unips_{graph}", f"plan_{graph}").replace(
            "KIND_GPU gpus: [0]", "KIND_CPU"
        )  # refused with no GPU
        (tmp_path / "models" / f"plan_{graph}" / "config.pbtxt").write_text(config)
    (tmp_path / "plans" / "unips_fetch").rename(tmp_path / "models" / "unips_fetch")
    (tmp_path / "models" / "unsound" / "1").mkdir(parents=True)
    (tmp_path / "models" / "unsound" / "config.pbtxt").write_text(
        config.replace("plan_guided_step", "unsound").replace("-1", "-2")
    )

    environment, ports = prepare_environment(), free_ports()
    command = [*environment.command(tmp_path / "models", "127.0.0.1", ports), "--model-control-mode=explicit"]
    with subprocess.Popen(command, env=environment.variables(), stderr=subprocess.DEVNULL) as process:
        try:
            with socket.socket() as probe:
                while probe.connect_ex(("127.0.0.1", ports["grpc"])) and process.poll() is None:
                    time.sleep(0.1)
            client = grpc.InferenceServerClient(f"127.0.0.1:{ports['grpc']}")
            causes = {f"unips_{g}": "backend 'onnxruntime'" for g in GRAPHS} | {
                f"plan_{g}": "backend 'tensorrt'" for g in GRAPHS
            }
            for model, cause in (causes | {"unsound": "failed to poll"}).items():
                with pytest.raises(InferenceServerException, match=cause):
                    client.load_model(model)
            client.load_model("unips_bridge")
            client.load_model("unips_fetch")
        finally:
            process.terminate()


def test_a_region_that_is_briefly_in_use_is_still_unregistered():
    answers = iter([InferenceServerException("it is currently in use"), None, AssertionError("asked again")])

    def ask(_):
        if error := next(answers):
            raise error

    unregister(SimpleNamespace(unregister_system_shared_memory=ask), "region")
    assert len(list(answers)) == 1


def test_heavy_and_abandoned_work_holds_up_no_small_request_and_ends_at_the_deadline():
    """No time is asserted: behind the heavy ones, the small request would itself pass the deadline."""
    heavy, small = ([image[None] for image in make_pair(side, side)[:2]] for side in (384, 64))
    inputs = [
        grpc.InferInput(n, x.shape, "FP32").set_data_from_numpy(x) for n, x in zip(("PAN", "MS"), heavy, strict=True)
    ]
    with (
        running("--deadline", 6) as server,
        grpc.InferenceServerClient(server.url) as client,
        ThreadPoolExecutor(8) as pool,
    ):
        send = partial(client.infer, "unips", inputs, parameters={"steps": 1000})
        abandoned = [pool.submit(send, client_timeout=1) for _ in range(4)]
        waiting = [pool.submit(send) for _ in range(4)]
        assert all("DEADLINE_EXCEEDED" in future.exception().status() for future in abandoned)
        with caller(server, "http") as call:
            assert call(*small).shape == (1, 4, 64, 64)
        assert not any(future.done() for future in waiting)
        for future in waiting:
            assert future.exception().status() == "StatusCode.CANCELLED"
            assert "deadline of 6 s" in future.exception().message()


def test_what_killed_processes_leave_is_cleared(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with running(env=environment) as killed:
        killed.process.kill()
    (folder,) = tmp_path.glob("unips-serve-*")
    with running(env=environment) as server, grpc.InferenceServerClient(server.url) as client:
        assert not folder.exists()
        assert not list(Path("/dev/shm").glob(f"{folder.name}*"))

        hang = "import contextlib, sys, unips.serving.client as c; s = contextlib.ExitStack()"
        hang += f"; c.RemoteNetwork('{server.url}', 9)._share(s, 4096); print(flush=True); sys.stdin.read()"
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen([sys.executable, "-c", hang], start_new_session=True, **pipes) as other:
            other.stdout.readline()
            time.sleep(leftovers.GRACE)
            RemoteNetwork(server.url, 9)
            (name,) = client.get_system_shared_memory_status().regions
            os.killpg(other.pid, signal.SIGKILL)
        RemoteNetwork(f"http://127.0.0.1:{server.ports['http']}", 9)
        assert not client.get_system_shared_memory_status().regions
        assert not Path("/dev/shm", name).exists()

        os.kill(server.triton, signal.SIGKILL)
        assert server.process.wait(30) == 1
        assert server.process.stderr.read().startswith("unips: error: tritonserver died: it was ended by SIGKILL")
    assert not list(tmp_path.glob("unips-serve-*"))


def test_a_hang_up_ends_the_server_cleanly(tmp_path):
    with running(
        env=os.environ | {"TMPDIR": str(tmp_path)}, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)
    ) as server:
        server.process.send_signal(signal.SIGHUP)
        assert server.process.wait(30) == 0
    assert not list(tmp_path.glob("unips-serve-*"))


def test_off_linux_the_server_says_so_first(refused, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr(launcher, "SHARED_MEMORY", Path("/no/such/folder"))
    refused(["serve"], "needs Linux")
