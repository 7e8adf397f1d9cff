"""A bundle: one model's weights, graphs and engines, with a manifest that holds each file's hash."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from unips.errors import InputError, ModelError, UntrainedWarning
from unips.limits import GROUP_BANDS, check_choice, check_number
from unips.storage.formats import read_versioned, sha256

FORMAT, VERSION = "unips bundle", 4
MANIFEST = "manifest.json"
WEIGHTS = "weights.safetensors"
CHECKPOINT_CONFIG = "config.json"
GRAPHS = ("mit", "condition", "step", "decode", "guided_step")
SHIPPED = Path(__file__).parents[1] / "nano"
NANO, PAPER = "nano", "paper"  # These are the two families of model.
INPUTS_VERSION = 3  # `fusion.inputs.network_inputs` defines the versions up to this.
USUAL_PULL = 0.75
PATCH, LARGEST_MOSAIC = 32, 1024  # The paper's MiT takes sides that divide by the first, up to the second.


@dataclass(frozen=True)
class ModelInfo:
    """What the runtime knows of a model without opening its graphs."""

    name: str
    digest: str  # of the weights
    trained: bool
    steps: int  # the default
    lean: bool  # no norms or attention, so a pixel depends only on its neighbourhood
    latent: int
    multiple: int  # what a tile's sides must divide by
    state_channels: int
    state_shrink: int
    takes_bands: bool = False  # whether T and T* are inside the graphs. Those of version 1 take and give the latent
    # Bundles of versions 1 and 2 store neither of these, and the defaults are what their releases used.
    inputs_version: int = 1  # of `fusion.inputs.network_inputs`
    # A network that minimises its error dims the PAN's detail. Where the MS was repaired, the intensity is moved this
    # share of the way back to the classical injection.
    pull: float = USUAL_PULL
    # The paper's family reads both images over a peak. Every model of versions 1 to 3 is fused as `nano` is.
    family: str = NANO

    @property
    def is_legacy(self) -> bool:
        """Whether an earlier release stored it, with an earlier version of the inputs. It keeps its pixels."""
        return self.family == NANO and self.inputs_version < 3

    @property
    def takes_any_bands(self) -> bool:
        """Whether unips chooses which bands are fused together. Other models get those that the user gave."""
        return self.family == NANO and not self.is_legacy

    def allows_half(self, graph: str) -> bool:
        """Whether a graph may run below fp32.

        Rounding that flips one of MiT's experts would change the whole result. And the gradient through the
        paper's norms and attention, taken in bf16, leaves a guided result short of 50 dB.
        """
        return graph in ("condition", "step", "single_step") or (graph == "guided_step" and self.lean)

    def mosaic_bands(self, shape: Sequence[int]) -> int:
        """The bands in a mosaic of this shape, [N,images,H,W]. That of the paper's network starts with the PAN."""
        return shape[1] - (self.family == PAPER)

    def check_sides(self, sizes: Mapping[str, int]) -> None:
        sides = [sizes.get(side, PATCH) for side in ("mosaic_height", "mosaic_width")]
        if not 1 < sizes.get("images", 2) <= 1 + GROUP_BANDS or any(x % PATCH or x > LARGEST_MOSAIC for x in sides):
            raise InputError(
                f"MiT takes a PAN, 1 to {GROUP_BANDS} bands, and sides that divide by {PATCH}, up to {LARGEST_MOSAIC}"
            )
        if sizes.get("bands", 1) > GROUP_BANDS or any(
            sizes.get(side, 0) % self.multiple for side in ("height", "width")
        ):
            raise InputError(f"a graph takes at most {GROUP_BANDS} bands, and sides that divide by {self.multiple}")

    def warn_if_untrained(self) -> None:
        if not self.trained:
            message = f"model {self.name} has random weights: its results are good for timing only"
            warnings.warn(message, UntrainedWarning, stacklevel=3)


@dataclass(frozen=True)
class Port:
    """An input or output of a graph. A named dim is dynamic: "height_4" is a quarter of the tile's height."""

    name: str
    dtype: str  # FP32 or INT32
    dims: list[int | str]

    @property
    def numpy_type(self) -> str:
        return {"FP32": "float32", "INT32": "int32"}[self.dtype]

    def shape(self, batch: int, side: int, bands: int, ratio: float) -> list[int]:
        """This port's shape for a square tile."""
        coarse = max(int(side / ratio), 1)
        tile = {"batch": batch, "bands": bands, "height": side, "width": side, "ms_height": coarse, "ms_width": coarse}
        mosaic_side = -(-side // PATCH) * PATCH
        return self.sized(tile | {"images": 1 + bands, "mosaic_height": mosaic_side, "mosaic_width": mosaic_side})

    def sized(self, sizes: Mapping[str, int]) -> list[int]:
        return [dim if isinstance(dim, int) else sizes[split_dim(dim)[0]] // split_dim(dim)[1] for dim in self.dims]


def split_dim(dim: str) -> tuple[str, int]:
    """A dynamic dim's name, and how many times smaller than that it is."""
    name, _, downscale = dim.rpartition("_")
    return (name, int(downscale)) if downscale.isdigit() else (dim, 1)


def dim_sizes(ports: Sequence[Port], shapes: Sequence[tuple[int, ...]]) -> dict[str, int]:
    """The size of each named dim. An engine does not notice every mismatch between its inputs, so this does."""
    sizes: dict[str, int] = {}
    for port, shape in zip(ports, shapes, strict=True):
        for dim, size in zip(port.dims, shape, strict=True):
            name, downscale = split_dim(dim) if isinstance(dim, str) else ("", 1)
            if not size or (sizes.setdefault(name, size * downscale) if name else dim) != size * downscale:
                raise InputError(f"{port.name} has shape {shape}, which does not fit {port.dims} and the other inputs")
    return sizes


@dataclass(frozen=True)
class Bundle:
    folder: Path
    manifest: dict[str, Any]
    info: ModelInfo

    @classmethod
    def open(cls, folder: Path) -> "Bundle":
        manifest = read_versioned(folder / MANIFEST, FORMAT, VERSION)
        try:
            info = ModelInfo(digest=manifest["files"][WEIGHTS], **manifest["model"])
            check_number("inputs_version", info.inputs_version, 1, INPUTS_VERSION, whole=True)
            check_number("pull", info.pull, 0, 1)
            check_choice("family", info.family, (NANO, PAPER))
        except (KeyError, TypeError, InputError) as error:
            raise ModelError(f"{folder / MANIFEST} is damaged ({error}): build the bundle again") from None
        return cls(folder, manifest, info)

    def ports(self, graph: str) -> tuple[list[Port], list[Port]]:
        """A graph's inputs and outputs."""
        inputs, outputs = (self.manifest["graphs"][graph][side].items() for side in ("inputs", "outputs"))

        def port(name: str, text: str) -> Port:
            dtype, *dims = text.split()
            return Port(name, dtype, [int(dim) if dim.isdigit() else dim for dim in dims])

        return [port(*item) for item in inputs], [port(*item) for item in outputs]

    def file(self, name: str) -> Path:
        """A file of the bundle, once it matches its hash."""
        path = self.folder / name
        if name not in self.manifest["files"] or not path.is_file():
            raise ModelError(f"{path} is missing: build the bundle again")
        if sha256(path) != self.manifest["files"][name]:
            raise ModelError(f"{path} is damaged, because it does not match the manifest: build the bundle again")
        return path
