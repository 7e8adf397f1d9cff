#!/usr/bin/env python3
"""Send mixed requests to a server of two models, swap one model's weights halfway, and check every answer.

The models are nano and T. A damaged version comes before the good one, and must not be served.
"""

import argparse
import itertools
import random
import shutil
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
import tritonclient.grpc
import tritonclient.http
from common import run_script
from serving import free_ports, make_pair
from tables import Row, labelled
from tritonclient.utils import InferenceServerException

from unips import Sharpener
from unips.arrays import Array
from unips.console import Parser
from unips.errors import UnipsError, ignoring_warnings
from unips.inference.backends import Choice
from unips.inference.bundle import SHIPPED, Bundle
from unips.inference.choosing import choose
from unips.inference.model_source import load_bundle
from unips.limits import check_number
from unips.serving.served_models import parse_models
from unips.serving.settings import ServerSettings
from unips.serving.supervisor.launcher import serve_models
from unips.serving.supervisor.processes import living
from unips.serving.supervisor.server import Server
from unips_export.build import write_bundle
from unips_export.verify.cases import psnr
from unips_model.checkpoint import load_checkpoint

CLIENTS, ROWS, PAIRS = 8, 5, 12
SAME_DB = 80  # A right answer is this close to the local one. The two versions' answers are much further apart.
SETTINGS: list[dict[str, Any]] = [{"steps": 1}, {"steps": 2}, {"steps": 1, "guidance": 1.0}]
FAULTS: list[dict[str, Any]] = [{"steps": 0}, {"guidance": "nan"}, {"colour": "red"}, {"sensor": "none"}]
BAD_SHARE, PAPER_SHARE = 0.2, 0.1
OUTCOMES = "old_nano", "new_nano", "paper", "refused", "wrong", "lost"


def write_other_nano(folder: Path) -> Bundle:
    """A bundle of nano whose weights are each changed by about a tenth."""
    checkpoint, generator = load_checkpoint("nano"), torch.Generator().manual_seed(0)
    for weights in checkpoint.model.parameters():
        weights.data *= 1 + 0.1 * torch.randn(weights.shape, generator=generator)
    folder.mkdir()
    return write_bundle(checkpoint, folder)


def memory_megabytes(server: Server) -> int:
    """The memory of all the server's processes, with shared pages counted once."""
    rollups = (Path(f"/proc/{member}/smaps_rollup").read_text() for member in living(server.process.pid))
    return sum(int(text.partition("Pss:")[2].split()[0]) for text in rollups if text) >> 10


@dataclass
class Load:
    """The requests, and the local answer of each set of weights to each of them."""

    cases: list[tuple[Array, Array, dict[str, Any]]]
    expected: dict[str, list[Array]]
    swapped: threading.Event = field(default_factory=threading.Event)

    @classmethod
    def of(cls, models: dict[str, Path]) -> "Load":
        pairs = [make_pair((32, 48, 64)[seed % 3], (3, 4, 7, 8)[seed % 4], seed) for seed in range(PAIRS)]
        cases, expected = [(*pair, settings) for pair, settings in itertools.product(pairs, SETTINGS)], {}
        for name, folder in models.items():
            with Sharpener(folder, precision="fp32") as sharpener, ignoring_warnings():
                expected[name] = [sharpener(pan[0], ms[0], **settings) for pan, ms, settings in cases]
        return cls(cases, expected)

    def _outcome(self, library: Any, client: Any, number: int) -> str:
        chance = random.Random(number)
        index, is_bad = chance.randrange(len(self.cases)), chance.random() < BAD_SHARE
        model = "paper" if chance.random() < PAPER_SHARE and "paper" in self.expected else "unips"
        # Once any client has had the new weights, no later request may get the old ones.
        allowed = ["paper"] if model == "paper" else ["new_nano", *["old_nano"] * (not self.swapped.is_set())]
        *images, settings = self.cases[index]
        inputs = [
            library.InferInput(name, image.shape, "FP32").set_data_from_numpy(image)
            for name, image in zip(("PAN", "MS"), images, strict=True)
        ]
        try:
            answer = client.infer(model, inputs, parameters=chance.choice(FAULTS) if is_bad else settings)
        except InferenceServerException as error:
            return "refused" if is_bad and error.status() in ("400", "StatusCode.INVALID_ARGUMENT") else "lost"
        for name in [] if is_bad else self.expected.keys() & allowed:
            if psnr(np.asarray(answer.as_numpy("FUSED")[0]), self.expected[name][index]) > SAME_DB:
                if name == "new_nano":
                    self.swapped.set()
                return name
        return "wrong"

    def send(self, server: Server, numbers: range) -> Counter[str]:
        """One client's requests. Half of the clients use gRPC, and half HTTP."""
        library, port = (tritonclient.http, "http") if numbers.start % 2 else (tritonclient.grpc, "grpc")
        with library.InferenceServerClient(f"{server.host}:{server.ports[port]}") as client:
            return Counter(self._outcome(library, client, number) for number in numbers)


def _open(source: str) -> tuple[Bundle, Choice]:
    bundle = load_bundle(source)
    return bundle, choose(bundle, precision="fp32")


def _rounds(server: Server, load: Load, total: int, changes: dict[int, tuple[Path, Path]]) -> Iterator[Row]:
    """A row for each fifth of the requests. As some of them begin, a folder is moved as `changes` says."""
    ends = [total * number // ROWS for number in range(ROWS + 1)]
    for number, (start, stop) in enumerate(itertools.pairwise(ends)):
        with ThreadPoolExecutor(CLIENTS) as pool:
            clients = [pool.submit(load.send, server, range(start + i, stop, CLIENTS)) for i in range(CLIENTS)]
            if number in changes:
                shutil.move(*changes[number])
            while wait(clients, timeout=0).not_done:
                server.watch(0.5)
        counts = sum((client.result() for client in clients), Counter[str]())
        yield {"sent": stop, **{name: counts[name] for name in OUTCOMES}, "memory_mb": memory_megabytes(server)}
    if not load.swapped.is_set():
        raise UnipsError("the requests ended before the new weights were served: raise --requests")


def measure(args: argparse.Namespace) -> Iterator[Row]:
    check_number("--requests", args.requests, ROWS * CLIENTS, 1_000_000, whole=True)
    with tempfile.TemporaryDirectory() as scratch:
        versions, damaged, new = (Path(scratch, name) for name in ("versions", "damaged", "new"))
        shutil.copytree(SHIPPED, versions / "1")
        shutil.copytree(write_other_nano(new).folder, damaged)
        (damaged / "step.program").write_bytes(b"damaged")
        load = Load.of({"old_nano": SHIPPED, "new_nano": new, "paper": load_bundle("T").folder})
        if max(map(psnr, load.expected["old_nano"], load.expected["new_nano"])) > SAME_DB - 6:
            raise UnipsError("the two versions' answers cannot be told apart")
        changes = {1: (damaged, versions / "2"), 2: (new, versions / "3")}
        settings = ServerSettings("127.0.0.1", free_ports())
        with serve_models(parse_models([str(versions), "paper=T"]), _open, settings) as server:
            for row in _rounds(server, load, args.requests, changes):
                yield labelled(row, model="nano and T", size="32² to 64² with 3 to 8 bands")


if __name__ == "__main__":
    parser = Parser(prog="soak.py", description=__doc__)
    parser.add_argument("--requests", type=int, default=10_000, help="(default: %(default)s)")
    run_script(parser, measure)
