"""The real `tritonserver` as its operator sees it: under load, while it stops, and when it dies."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tritonclient.grpc as grpc
from tritonclient.utils import InferenceServerException

from benchmarks.serving import caller
from tests.runtime.serving.servers import in_flight, infer, metric, running, wait_until
from tests.support import make_pair, psnr, write_pair
from unips import Sharpener, UnipsError
from unips.errors import InputWarning
from unips.inference.model_source import load_bundle
from unips.jobs.output.writer import SceneWriter
from unips.serving import leftovers
from unips.serving.admission import OVERHEAD_BYTES
from unips.serving.client.network import RemoteNetwork
from unips.serving.memory import request_bytes
from unips.serving.settings import ServerSettings
from unips.serving.supervisor import server as supervisor

HEAVY, SMALL = make_pair(384, 384)[:2], make_pair(48, 48)[:2]


def _status(call, *arguments, **parameters):
    """How a call ended: "done", the server's status, or "lost" if no connection carried it."""
    try:
        call(*arguments, **parameters)
    except InferenceServerException as error:
        return error.status()
    except (OSError, HTTPException):
        return "lost"
    return "done"


@pytest.fixture
def large_stacks():
    """The threads of a server that starts now need 64 MB each, so a limit can stop them and nothing else."""
    before = resource.getrlimit(resource.RLIMIT_STACK)
    resource.setrlimit(resource.RLIMIT_STACK, (64 << 20, before[1]))
    yield
    resource.setrlimit(resource.RLIMIT_STACK, before)


@contextmanager
def no_room_for_a_thread(server, model):
    stub = next(pid for pid in server.members if f"/{model}/" in Path(f"/proc/{pid}/cmdline").read_text())
    kilobytes = int(re.search(r"VmData:\s*(\d+)", Path(f"/proc/{stub}/status").read_text())[1])
    before = resource.prlimit(stub, resource.RLIMIT_DATA)
    resource.prlimit(stub, resource.RLIMIT_DATA, ((kilobytes << 10) + (48 << 20), before[1]))
    yield
    resource.prlimit(stub, resource.RLIMIT_DATA, before)


@pytest.mark.usefixtures("large_stacks")
def test_a_loaded_server_serves_small_requests_shows_its_load_and_refuses_what_it_cannot_hold(monkeypatch):
    """Only orders are asserted, and no times. The limit holds four and a half heavy requests, which never finish."""
    shapes = [(1, *image.shape) for image in HEAVY]
    limit = int(4.5 * (request_bytes(*shapes, 4, False, load_bundle().info, 1) + OVERHEAD_BYTES)) >> 20
    with ThreadPoolExecutor(5) as pool, running("--queue-mb", limit, "--drain", 0, "--threads", 1) as server:
        requests = partial(metric, server, "unips_requests_total")
        waiting = partial(metric, server, "unips_requests_waiting", worker="unips_bridge")
        heavy = [pool.submit(infer, server, *HEAVY, steps=1000) for _ in range(4)]
        wait_until(lambda: waiting() == 3)
        with no_room_for_a_thread(server, "unips_bridge"):
            with pytest.raises(InferenceServerException, match=r"UNAVAILABLE.*threads: try again"):
                infer(server, *SMALL)
            wait_until(lambda: in_flight(server) == 4)

        names = "unips_compute_seconds_total", "unips_wait_seconds_total", "unips_pixels_total"
        done, before = requests(outcome="done"), np.array([metric(server, name) for name in names])

        assert infer(server, *SMALL).shape == (4, 48, 48)
        assert not any(future.done() for future in heavy)
        computed, waited, pixels = np.array([metric(server, name) for name in names]) - before
        assert (computed > 0, waited > 0, pixels, requests(outcome="done")) == (True, True, 48 * 48, done + 1)

        heavy.append(pool.submit(infer, server, *HEAVY, steps=1000))
        wait_until(lambda: metric(server, "unips_requests_waiting", stage="prepare") == 1)
        assert (waiting(), in_flight(server)) == (3, 5)  # The fifth is admitted, but has no room to begin.
        for transport, status in (("grpc", "StatusCode.UNAVAILABLE"), ("http", "503")):
            with caller(server, transport) as call:
                assert _status(call, *(image[None] for image in SMALL)) == status
        assert (requests(outcome="refused"), requests(outcome="failed")) == (3, 0)

        # Our own client asks again, more often than after a lost connection, until its timeout.
        clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
        clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
        monkeypatch.setattr("unips.serving.client.network.time", clock)
        with pytest.raises(UnipsError, match=r"stayed busy for the timeout of 60 s.* full"):
            RemoteNetwork(f"http://127.0.0.1:{server.ports['http']}", 60)
        assert requests(outcome="refused") > 13

        server.process.terminate()
        assert server.process.wait(60) == 1
        assert "dropped 5 unfinished requests when --drain 0 ran out" in server.process.stderr.read()
        assert {future.exception().status() for future in heavy} == {"StatusCode.UNAVAILABLE"}
        assert not server.leftovers()


def test_a_stream_of_small_requests_does_not_starve_a_larger_one_and_sigterm_drops_nothing(sharpener, tmp_path):
    pair, stop, flags = make_pair(128, 128)[:2], threading.Event(), ["--precision", "fp32", "--drain", 600]

    def stream(transport):
        statuses = set()
        with caller(server, transport) as call:
            while not stop.is_set():
                statuses.add(status := _status(call, *(image[None] for image in SMALL), steps=10))
                stop.wait(0 if status == "done" else 0.05)
        return statuses

    with (
        ThreadPoolExecutor(8) as pool,
        running(*flags, "--log", tmp_path / "log", "--", "--id=passed-on") as server,
        closing(HTTPConnection("127.0.0.1", server.ports["http"])) as kept_open,
    ):

        def get(path):
            kept_open.request("GET", path)
            response = kept_open.getresponse()
            return response.status, response.read()

        try:
            assert json.loads(get("/v2")[1])["name"] == "passed-on"
            streams = [pool.submit(stream, transport) for transport in ("grpc", "grpc", "grpc", "http")]
            wait_until(lambda: metric(server, "unips_requests_waiting") >= 2)
            assert infer(server, *pair, steps=10).shape == (4, 128, 128)

            # Each stream has one request at a time, so five that wait in the bridge include both of these.
            larger = [pool.submit(infer, server, *pair, steps=60) for _ in range(2)]
            waiting = partial(metric, server, "unips_requests_waiting", worker="unips_bridge")
            wait_until(lambda: waiting() == 5 or any(future.done() for future in larger))
            assert get("/v2/health/ready")[0] == 200
            server.process.terminate()
            wait_until(lambda: get("/v2/health/ready")[0] != 200)
            assert get("/v2/health/live")[0] == 200
            assert server.process.wait(600) == 0, server.process.stderr.read()
        finally:
            stop.set()
        expected = sharpener(*pair, 60)
        assert all(psnr(future.result(), expected) > 80 for future in larger)
        assert set().union(*(each.result() for each in streams)) - {"lost"} == {"done", "503", "StatusCode.UNAVAILABLE"}
        assert not server.leftovers()
    assert "Signal (11)" not in (tmp_path / "log").read_text()


def test_risks_are_warned_of(monkeypatch):
    with pytest.warns(InputWarning, match="no authentication"):
        supervisor.warn_of_risks(ServerSettings("0.0.0.0", {}))
    with pytest.warns(InputWarning, match="ready while it drains"):
        supervisor.warn_of_risks(ServerSettings("127.0.0.1", {}, triton_args=["--model-control-mode=explicit"]))
    monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=64 << 20))
    with pytest.warns(InputWarning, match="--shm-size"):
        supervisor.warn_of_risks(ServerSettings("127.0.0.1", {}))


@pytest.mark.filterwarnings("ignore::unips.UntrainedWarning")
def test_the_papers_network_is_served_until_a_model_dies_in_mid_scene(small_bundle, refused, tmp_path, monkeypatch):
    pan, ms, _ = make_pair(32, 700)
    with running("--model", small_bundle.folder, "--backend", "onnxruntime", "--threads", 1) as server:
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


def test_a_dead_servers_folder_is_cleared_at_once_and_a_living_ones_never(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with leftovers.server_folder() as living:
        dead = shutil.copytree(living, tmp_path / f"{leftovers.SERVER_PREFIX}dead")
        leftovers.clear_dead_servers()
        assert (living.exists(), dead.exists()) == (True, False)


def test_what_killed_processes_leave_is_cleared(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with running("--threads", 1, env=environment) as killed:
        killed.process.kill()
    (folder,) = tmp_path.glob("unips-serve-*")
    with running("--threads", 1, env=environment) as server, grpc.InferenceServerClient(server.url) as client:
        assert not folder.exists()
        assert not list(Path("/dev/shm").glob(f"{folder.name}*"))

        hang = "import contextlib, sys, unips.serving.client.network as c; s = contextlib.ExitStack()"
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


@pytest.fixture
def hang_ups_are_heard():
    """Even under nohup. A `preexec_fn` would need a full fork, in which gRPC's threads can abort the child."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)


def test_a_deadline_cancels_a_request_and_a_hang_up_ends_the_server_cleanly(tmp_path, hang_ups_are_heard):
    with running("--deadline", 0.01, "--threads", 1, env=os.environ | {"TMPDIR": str(tmp_path)}) as server:
        before = metric(server, "unips_requests_total", outcome="cancelled")
        with pytest.raises(InferenceServerException, match=r"CANCELLED.*deadline of 0\.01 s"):
            infer(server, *HEAVY, steps=1000)
        assert metric(server, "unips_requests_total", outcome="cancelled") == before + 1
        server.process.send_signal(signal.SIGHUP)
        assert server.process.wait(30) == 0
    assert not list(tmp_path.glob("unips-serve-*"))


def test_off_linux_the_server_says_so_first(refused, monkeypatch):
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr(supervisor, "SHARED_MEMORY", Path("/no/such/folder"))
    refused(["serve"], "needs Linux")
