#!/usr/bin/env python3
"""Start `unips serve` on loopback, and time it by gRPC, HTTP and shared memory beside the same call in process.

With --soak, send a mix of good and bad requests instead, and check each answer and the server's memory.
With --behind, time small requests behind heavy ones whose clients have gone.
"""

import argparse
import os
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
from common import Rows, run_script
from tritonclient.utils import InferenceServerException

from unips import Sharpener
from unips.arrays import Array
from unips.console import Parser
from unips.errors import UnipsError
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle
from unips.limits import MAX_STEPS, check_number
from unips.resampling.axis import Axis
from unips.resampling.grids import Grids
from unips.serving.client.network import unregister
from unips.serving.settings import PORTS, ServerSettings
from unips.serving.supervisor.launcher import serve
from unips.serving.supervisor.processes import stat_fields
from unips.serving.supervisor.server import Server
from unips_export.verify.cases import landscape, psnr

TRANSPORTS = "grpc", "http", "shm"
PATIENCE = 1.0  # A heavy request surely reaches the server within so many seconds.
USER_TIME, SYSTEM_TIME = 11, 12  # These are indices into `stat_fields`.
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


def latencies(server: Server, sharpener: Sharpener, args: argparse.Namespace) -> Rows:
    """Latency and throughput for each transport and number of clients, beside the local call."""
    pan, ms = make_pair(args.size)
    expected = sharpener(pan[0], ms[0], args.steps)

    def client(transport: str, count: int) -> list[float]:
        with caller(server, transport) as call:

            def checked() -> None:
                if psnr(call(pan, ms, steps=args.steps)[0], expected) < 55:
                    raise RuntimeError(f"the answer by {transport} is not the local one")

            return _timed(checked, count)

    def row(transport: str, clients: int, times: list[float], seconds: float) -> dict[str, Any]:
        percentiles = {f"p{p}": float(np.percentile(times, p)) for p in (50, 95, 99)}
        return {
            "transport": transport,
            "clients": clients,
            "requests": len(times),
            **percentiles,
            "per_second": len(times) / seconds,
        }

    client("grpc", 1)
    # One client at a time is the figure that is held against the local call, so those take turns.
    alone: dict[str, list[float]] = {name: [] for name in ("in process", *TRANSPORTS)}
    for _ in range(args.requests):
        alone["in process"] += _timed(lambda: sharpener(pan[0], ms[0], args.steps), 1)
        for transport in TRANSPORTS:
            alone[transport] += client(transport, 1)
    rows = [row(name, 1, times, sum(times)) for name, times in alone.items()]
    for clients in (count for count in args.clients if count > 1):
        for transport in TRANSPORTS:
            start = time.perf_counter()
            with ThreadPoolExecutor(clients) as pool:
                times = pool.map(client, [transport] * clients, [max(args.requests // clients, 2)] * clients)
                rows.append(row(transport, clients, [t for each in times for t in each], time.perf_counter() - start))
    return rows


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
            return {"behind": count, "p50": np.median(times), "slowest": max(times), "busy_cores": _busy_cores(server)}

        call(*small, steps=args.steps)
        idle = row(0)
        for _ in range(args.behind):
            _abandon(server, heavy)
        loaded = row(args.behind)
    if loaded["busy_cores"] < 0.5:
        raise UnipsError("the heavy requests ended before the small ones did: raise --size")
    return [idle, loaded]


def memory_megabytes(server: Server) -> int:
    """The memory of all the server's processes, with shared pages counted once."""
    rollups = (Path(f"/proc/{member}/smaps_rollup").read_text() for member in server.members)
    return sum(int(text.partition("Pss:")[2].split()[0]) for text in rollups) // 1024


def soak(server: Server, sharpener: Sharpener, total: int) -> Rows:
    """Send good and bad requests. Each good one has its own brightness, so that mixed-up answers are noticed."""
    pairs = [make_pair(size, bands, seed) for seed, (size, bands) in enumerate([(32, 4), (32, 4), (32, 3), (48, 8)])]
    expected = [sharpener(pan[0], ms[0], 2) for pan, ms in pairs]
    faults: list[dict[str, Any]] = [{"steps": 0}, {"guidance": "nan"}, {"colour": "red"}, {"sensor": "none"}]

    def client(numbers: range) -> list[str]:
        outcomes = []
        with caller(server, TRANSPORTS[numbers.start % 2]) as call:
            for number in numbers:
                (pan, ms), gain, bad = pairs[number // 7 % 4], np.float32(1 + number / 50), number % 3 == 0
                try:
                    result = call(pan, ms * gain, **(faults[number // 3 % 4] if bad else {"steps": 2}))[0]
                    outcomes.append(
                        "right" if not bad and psnr(result, expected[number // 7 % 4] * gain) > 55 else "wrong"
                    )
                except InferenceServerException as error:
                    refusal = error.status() in ("400", "StatusCode.INVALID_ARGUMENT")
                    outcomes.append("refused" if bad and refusal else "lost")
        return outcomes

    rows = []
    for start in range(0, total, stride := -(-total // 5)):
        stop = min(start + stride, total)
        with ThreadPoolExecutor(8) as pool:
            outcomes = [o for each in pool.map(client, (range(start + i, stop, 8) for i in range(8))) for o in each]
        counts = {kind: outcomes.count(kind) for kind in ("right", "refused", "wrong", "lost")}
        rows.append({"sent": stop, **counts, "memory_mb": memory_megabytes(server)})
    return rows


def measure(args: argparse.Namespace) -> Rows:
    for name, low, high in (("steps", 1, MAX_STEPS), ("size", 32, 2048), ("requests", 1, 10_000), ("soak", 0, 100_000)):
        check_number(f"--{name}", getattr(args, name), low, high, whole=True)
    bundle, sharpener = load_bundle(args.model), Sharpener(args.model)
    with serve(bundle, choose(bundle), ServerSettings("127.0.0.1", free_ports())) as server:
        if args.soak:
            return soak(server, sharpener, args.soak)
        return behind(server, args) if args.behind else latencies(server, sharpener, args)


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
    add("--soak", type=int, default=0, metavar="REQUESTS")
    add("--behind", type=int, choices=range(17), default=0, metavar="REQUESTS", help="each of --size and 1000 steps")
    run_script(parser, measure, failed=lambda row: row.get("wrong") or row.get("lost"))
