#!/usr/bin/env python3
"""Start `unips serve` on loopback, and time it by gRPC, HTTP and shared memory beside the same call in process.

With --plain, compare it with the same model behind a plain Triton Python model that calls eager PyTorch.
With --behind, time small requests behind heavy ones whose clients have gone.
"""

import argparse
import json
import os
import shutil
import socket
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from multiprocessing.shared_memory import SharedMemory
from pathlib import Path
from typing import Any

import numpy as np
import tritonclient.grpc
import tritonclient.http
from common import run_script
from tables import Row, Rows, labelled, percentiles
from tritonclient.utils import InferenceServerException

from unips import Sharpener
from unips.arrays import Array
from unips.console import Parser
from unips.errors import UnipsError
from unips.inference.bundle import Bundle
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle
from unips.limits import MAX_STEPS, USUAL_TILE, check_number
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids
from unips.serving.client.network import unregister
from unips.serving.settings import PORTS, ServerSettings
from unips.serving.supervisor.environment import prepare_environment
from unips.serving.supervisor.launcher import serve
from unips.serving.supervisor.processes import stat_fields
from unips.serving.supervisor.server import Server, supervising
from unips_export.verify.cases import landscape, psnr

TRANSPORTS = "grpc", "http", "shm"
PATIENCE = 1.0  # A heavy request surely reaches the server within so many seconds.
USER_TIME, SYSTEM_TIME = 11, 12  # These are indices into `stat_fields`.
PLAIN_CONFIG = """backend: "python"
input [ { name: "PAN" data_type: TYPE_FP32 dims: [1,1,-1,-1] }, { name: "MS" data_type: TYPE_FP32 dims: [1,-1,-1,-1] } ]
output [ { name: "FUSED" data_type: TYPE_FP32 dims: [1,-1,-1,-1] } ]
instance_group [ { kind: KIND_CPU } ]
parameters { key: "bundle" value { string_value: %s } }
"""
Call = Callable[..., Array]


def free_ports() -> dict[str, int]:
    with ExitStack() as stack:
        sockets = {name: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for name in PORTS}
        return {name: bound.getsockname()[1] for name, bound in sockets.items()}


def make_pair(size: int, bands: int = 4, seed: int = 0) -> tuple[Array, Array]:
    truth, axis = 1000 * landscape(np.random.default_rng(seed), bands, size, size), Axis(size, size // 4, 4)
    return truth.mean(0)[None, None], Grids(axis, axis).downsample(truth)[None]


@contextmanager
def caller(server: Server, transport: str) -> Iterator[Call]:
    """One stock client, for one thread. With shared memory, every call must have the first one's shapes."""
    library, port = (tritonclient.http, "http") if transport == "http" else (tritonclient.grpc, "grpc")
    settings = {"network_timeout": 600} if transport == "http" else {}
    regions: list[SharedMemory] = []
    with (
        library.InferenceServerClient(f"{server.host}:{server.ports[port]}", **settings) as client,
        ExitStack() as stack,
    ):

        def view(index: int, shape: tuple[int, ...], port: Any) -> Array:
            size = 4 * int(np.prod(shape))
            if index == len(regions):
                regions.append(region := SharedMemory(f"unips-bench-{uuid.uuid4().hex}", create=True, size=size))
                stack.callback(region.unlink)
                client.register_system_shared_memory(region.name, f"/{region.name}", size)
                stack.callback(unregister, client, region.name)
            port.set_shared_memory(regions[index].name, size)
            return np.ndarray(shape, np.float32, regions[index].buf)

        def call(pan: Array, ms: Array, **parameters: Any) -> Array:
            inputs = [library.InferInput(name, x.shape, "FP32") for name, x in (("PAN", pan), ("MS", ms))]
            output = library.InferRequestedOutput("FUSED")
            for index, image in enumerate((pan, ms)):
                if transport == "shm":
                    view(index, image.shape, inputs[index])[:] = image
                else:
                    inputs[index].set_data_from_numpy(image)
            shared = view(2, (*ms.shape[:2], *pan.shape[2:]), output) if transport == "shm" else None
            result = client.infer("unips", inputs, outputs=[output], parameters=parameters)
            return result.as_numpy("FUSED") if shared is None else shared.copy()

        yield call


def _timed(action: Callable[[], object], count: int) -> list[float]:
    marks = [time.perf_counter()]
    for _ in range(count):
        action()
        marks.append(time.perf_counter())
    return np.diff(marks).tolist()


def latencies(routes: dict[str, tuple[Server, str]], sharpener: Sharpener, args: argparse.Namespace) -> Iterator[Row]:
    """Latency and throughput for each server and transport, and each number of clients, beside the local call."""
    pan, ms = make_pair(args.size)
    expected = sharpener(pan[0], ms[0], args.steps)

    def client(route: str, count: int) -> list[float]:
        with caller(*routes[route]) as call:

            def checked() -> None:
                if psnr(call(pan, ms, steps=args.steps)[0], expected) < 55:
                    raise UnipsError(f"the answer by {route} is not the local one")

            return _timed(checked, count)

    def row(route: str, clients: int, times: list[float], seconds: float) -> Row:
        entry = {"transport": route, "clients": clients, "requests": len(times), **percentiles(times)}
        return entry | {"p99": float(np.percentile(times, 99)), "per_second": len(times) / seconds}

    for route in routes:
        client(route, 1)
    # One client at a time is the figure that is held against the local call, so those take turns.
    alone: dict[str, list[float]] = {name: [] for name in ("in process", *routes)}
    for _ in range(args.requests):
        alone["in process"] += _timed(lambda: sharpener(pan[0], ms[0], args.steps), 1)
        for route in routes:
            alone[route] += client(route, 1)
    yield from (row(name, 1, times, sum(times)) for name, times in alone.items())
    for clients in (count for count in args.clients if count > 1):
        for route in routes:
            start = time.perf_counter()
            with ThreadPoolExecutor(clients) as pool:
                each = list(pool.map(client, [route] * clients, [max(args.requests // clients, 2)] * clients))
            yield row(route, clients, [t for times in each for t in times], time.perf_counter() - start)


@contextmanager
def serve_plainly(bundle: Bundle) -> Iterator[Server]:
    """The same tritonserver, with only `plain_model.py` in its repository."""
    with supervising(ServerSettings("127.0.0.1", free_ports())) as supervisor:
        environment, folder = prepare_environment(), supervisor.repository / "unips"
        (folder / "1").mkdir(parents=True)
        shutil.copy(Path(__file__).with_name("plain_model.py"), folder / "1" / "model.py")
        (folder / "config.pbtxt").write_text(PLAIN_CONFIG % json.dumps(str(bundle.folder)))
        with supervisor.run(environment.program(), environment.variables(), supervisor.folder / "log") as server:
            server.wait_until_ready()  # `run` waits only for the models that unips wrote.
            yield server


def _abandon(server: Server, pair: tuple[Array, Array]) -> None:
    """Send a request of the most steps, and stop waiting for it."""
    inputs = [
        tritonclient.grpc.InferInput(name, image.shape, "FP32").set_data_from_numpy(image)
        for name, image in zip(("PAN", "MS"), pair, strict=True)
    ]
    with tritonclient.grpc.InferenceServerClient(f"{server.host}:{server.ports['grpc']}") as client:
        try:
            client.infer("unips", inputs, parameters={"steps": MAX_STEPS}, client_timeout=PATIENCE)
        except InferenceServerException as error:
            if error.status() != "StatusCode.DEADLINE_EXCEEDED":
                raise UnipsError(f"a heavy request was refused: {error.message()}") from None
        else:
            raise UnipsError("a heavy request was answered before it could be abandoned: raise --size")


def _busy_cores(server: Server) -> float:
    """How many cores the server keeps busy over the next second."""

    def ticks() -> int:
        return sum(int(fields[USER_TIME]) + int(fields[SYSTEM_TIME]) for fields in map(stat_fields, server.members))

    before = ticks()
    time.sleep(1)
    return (ticks() - before) / os.sysconf("SC_CLK_TCK")


def behind(server: Server, args: argparse.Namespace) -> Rows:
    """The latency of small requests on an idle server, and then behind abandoned heavy ones."""
    heavy, small = make_pair(args.size), make_pair(64)
    with caller(server, "grpc") as call:

        def row(count: int) -> dict[str, Any]:
            times = _timed(lambda: call(*small, steps=args.steps), args.requests)
            return {"behind": count, **percentiles(times), "slowest": max(times), "busy_cores": _busy_cores(server)}

        call(*small, steps=args.steps)
        idle = row(0)
        for _ in range(args.behind):
            _abandon(server, heavy)
        loaded = row(args.behind)
    if loaded["busy_cores"] < 0.5:
        raise UnipsError("the heavy requests ended before the small ones did: raise --size")
    return [idle, loaded]


def measure(args: argparse.Namespace) -> Iterator[Row]:
    for name, low, high in (("steps", 1, MAX_STEPS), ("size", 32, 2048), ("requests", 1, 10_000)):
        check_number(f"--{name}", getattr(args, name), low, high, whole=True)
    if args.plain and args.size > USUAL_TILE:
        raise UnipsError(f"--plain compares one tile, so --size can be at most {USUAL_TILE}")
    bundle, sharpener = load_bundle(args.model), Sharpener(args.model)
    with ExitStack() as stack:
        server = stack.enter_context(serve(bundle, choose(bundle), ServerSettings("127.0.0.1", free_ports())))
        routes = {transport: (server, transport) for transport in TRANSPORTS}
        if args.plain:
            plain = stack.enter_context(serve_plainly(bundle))
            routes = {"grpc": routes["grpc"], "grpc, a plain model on eager PyTorch": (plain, "grpc")}
        size = f"{'64² behind ' * bool(args.behind)}{args.size}² with 4 bands, steps={args.steps}"
        for row in behind(server, args) if args.behind else latencies(routes, sharpener, args):
            yield labelled(row, model=args.model, size=size)


if __name__ == "__main__":
    parser = Parser(prog="serving.py", description=__doc__)
    add = parser.add_argument
    add("--model", default="T", help="(default: %(default)s)")
    add("--steps", type=int, default=10)
    add("--size", type=int, default=256)
    add(
        "--clients",
        type=int,
        nargs="+",
        choices=range(1, 65),
        default=[1, 2, 4, 8],
        metavar="N",
        help="(default: 1 2 4 8)",
    )
    add("--requests", type=int, default=16, help="for each row (default: %(default)s)")
    add("--plain", action="store_true")
    add("--behind", type=int, choices=range(17), default=0, metavar="REQUESTS", help="each of --size and 1000 steps")
    run_script(parser, measure)
