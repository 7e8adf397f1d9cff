"""A bundle's TensorRT engines: what they were built for, the shapes that they take, and their builder's log."""

import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from unips.errors import ModelError
from unips.inference.bundle import MANIFEST, Bundle, ModelInfo
from unips.limits import GROUP_BANDS, MAX_RATIO, MIN_RATIO, largest_uncut
from unips.storage.cache import cache_folder

# Each of these holds a default tile with its halo, at any ratio. The paper's network needs far more memory for a pixel.
ENGINE_SIDE, PAPER_ENGINE_SIDE = 768, 640
USUAL_SIDE = 448
# An engine reserves memory for its largest input. MiT's input is small, and a server sends it a request's whole batch.
ENGINE_BATCH, MIT_BATCH = 2, 8
MIT_SIDE = largest_uncut(1)  # The paper's MiT reads a whole image of one tile, and its memory grows with the side⁴.


@dataclass(frozen=True)
class EngineSet:
    """The manifest's `engines`."""

    target: str  # tensorrt or tensorrt-rtx
    precision: str
    version: str  # of the library that built them
    gpus: list[int]  # compute capabilities, such as 89
    plugins: bool

    @classmethod
    def of(cls, bundle: Bundle) -> "EngineSet | None":
        """The bundle's engines, or None if it has none."""
        try:
            return cls(**bundle.manifest["engines"]) if "engines" in bundle.manifest else None
        except TypeError as error:
            raise ModelError(f"{bundle.folder / MANIFEST} is damaged ({error}): build the bundle again") from None

    def misfit(self, version: str, gpu: int | None = None) -> str | None:
        """Why these engines cannot load in this version of their library, or on this GPU."""
        if _release(self.version) != _release(version):
            return f"has engines from {self.target} {self.version}, and this is {version}"
        if gpu is not None and gpu not in self.gpus:
            return f"has engines for sm {', '.join(map(str, self.gpus))}, and this GPU is sm {gpu}"
        return None


def _release(version: str) -> str:
    return version.partition(".post")[0]  # A .post release repackages the same library.


def build_command(bundle: Bundle, target: str, precision: str | None = None) -> str:
    """The command that builds a bundle again from its own weights."""
    engines, folder = EngineSet.of(bundle), shlex.quote(str(bundle.folder))
    flags = f"--model {folder} --target {target}"
    if precision:
        flags += f" --precision {precision}"
    if engines is not None:
        if engines.target == target == "tensorrt" and not engines.plugins:
            flags += " --standard-ops"
        flags += f" --out {folder}"
    return f"python export/build_engines.py {flags}"


def failure_log() -> Path:
    """Where the latest build of engines that failed left all its output."""
    return cache_folder() / "failed-engine-build.log"


@contextmanager
def printing_failure_log() -> Iterator[None]:
    """Print the log of a build that fails in this block, for a caller whose output outlasts its files."""
    with suppress(OSError):
        failure_log().unlink()
    try:
        yield
    finally:
        with suppress(OSError):
            print(failure_log().read_text(errors="replace"), file=sys.stderr, flush=True)


def largest_batch(graph: str, info: ModelInfo) -> int:
    return MIT_BATCH if graph == "mit" else ENGINE_BATCH if info.lean else 1


def largest_side(graph: str, info: ModelInfo) -> int:
    return MIT_SIDE if graph == "mit" else ENGINE_SIDE if info.lean else PAPER_ENGINE_SIDE


def shape_profile(bundle: Bundle, graph: str) -> dict[str, list[list[int]]]:
    """TensorRT's optimisation profile for a graph: each input's minimum, optimal and maximum shape."""
    sizes = (
        (1, bundle.info.multiple, 1, MAX_RATIO),
        (1, USUAL_SIDE, 4, 4),
        # A window can touch two more MS pixels than its ratio gives.
        (largest_batch(graph, bundle.info), largest_side(graph, bundle.info), GROUP_BANDS, MIN_RATIO - 0.01),
    )
    return {port.name: [port.shape(*size) for size in sizes] for port in bundle.ports(graph)[0]}
