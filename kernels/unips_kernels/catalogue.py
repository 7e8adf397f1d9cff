"""Each kernel as it is specialised and launched. PyTorch, TensorRT and the compiler's report all start here."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from unips_kernels import cayley as cayley_kernel
from unips_kernels import group_norm, interaction, legacy, linear_attention, pointwise, series
from unips_kernels.blocks import block_constants

WIDTHS = 32, *legacy.INTERACTION_WIDTHS  # The interaction block of `nano` has the first of these widths.
PAPER_WIDTHS = 32, 64, 128, 256
LATENTS = 16, 64
PRECISIONS = "fp32", "fp16", "bf16"
GRAPH_PRECISIONS = "fp32", "fp16"
_ALWAYS_PLUGINS = cayley_kernel.cayley, series.series_forward, series.series_backward


@dataclass(frozen=True)
class Kernel:
    """A Triton function with its compile-time constants fixed."""

    function: Any
    precision: str
    types: Mapping[str, str]  # of its run-time parameters, in order
    constants: Mapping[str, Any]
    warps: int
    variant: str = ""  # what sets it apart from others of the same function and types

    @property
    def name(self) -> str:
        traits = [trait.lower() for trait in ("HOISTED", "CHANNELS_LAST") if self.constants.get(trait)]
        words = self.function.fn.__name__, self.variant, *traits, self.precision, self.constants.get("WIDTH")
        return "_".join(str(word) for word in words if word)

    @property
    def is_plugin(self) -> bool:
        """Whether TensorRT may be given this kernel."""
        return bool(self.constants.get("HOISTED")) or self.function in _ALWAYS_PLUGINS

    @property
    def options(self) -> dict[str, int]:
        # The loops are a few iterations long, and pipelining them would only cost shared memory.
        # Left to choose its own limit on registers, ptxas spills a few bytes to stay under it.
        is_large = self.constants.get("WIDTH", 0) > 64 or self.name.startswith(("attention", "series_backward"))
        registers = 255 if is_large else 168
        return {"num_warps": self.warps, "num_stages": 1, "maxnreg": registers}

    def grid(self, batch: Any, pixels: Any = None) -> tuple[Any, Any, Any]:
        """The launch grid. The sizes may be integers, or TensorRT's symbolic expressions."""
        if pixels is None:
            return batch, 1, 1
        block, width = self.constants["PIXELS"], self.constants["WIDTH"]
        chunks = -(-width // interaction.CHUNK) if self.function is interaction.interaction_backward else 1
        return (pixels + (block - 1)) // block, batch, chunks

    def launch(self, grid: tuple[int, int, int], *arguments: Any) -> None:
        """`arguments` are those that `types` lists."""
        self.function[grid](**dict(zip(self.types, arguments, strict=True)), **self.constants, **self.options)


def forward(width: int, precision: str, hoisted: bool = False, channels_last: bool = False) -> Kernel:
    """The interaction block's forward kernel. `hoisted` means that the tanh of `b` was taken outside the loop.

    A hoisted `b` is always fp32: rounded to half precision, it would change the geometric term by 5% at its pole.
    """
    pointer = f"*{precision}"
    types = {
        "a": pointer,
        "b": "*fp32" if hoisted else pointer,
        "weight": pointer,
        "bias": pointer,
        "pixels": "i32",
        "out": pointer,
    }
    constants = interaction.forward_constants(width, precision) | {"HOISTED": hoisted, "CHANNELS_LAST": channels_last}
    return Kernel(interaction.interaction_forward, precision, types, constants, 8)


def backward(width: int, precision: str, hoisted: bool = False, channels_last: bool = False) -> Kernel:
    """The interaction block's backward kernel. A hoisted one gives no gradient for `b`."""
    pointer = f"*{precision}"
    types = {
        "gradient": pointer,
        "a": pointer,
        "b": "*fp32" if hoisted else pointer,
        "weight": pointer,
        "pixels": "i32",
        "to_a": pointer,
    }
    constants: dict[str, Any] = interaction.backward_constants(width) | {
        "HOISTED": hoisted,
        "CHANNELS_LAST": channels_last,
    }
    if hoisted:
        constants["to_b"] = None
    else:
        types["to_b"] = pointer
    return Kernel(interaction.interaction_backward, precision, types, constants, 8)


def cayley(latent: int) -> Kernel:
    """The kernel that solves for T and T*, for a latent of this many channels."""
    types = dict.fromkeys(("rows", "mask", "mapping", "inverse"), "*fp32")
    return Kernel(cayley_kernel.cayley, "fp32", types, cayley_kernel.cayley_constants(latent), 4)


def _specialise(
    function: Any, precision: str, constants: Mapping[str, Any], variant: str = "", warps: int = 8, **types: str | None
) -> Kernel:
    """A kernel whose parameters are images of this `precision`, unless `types` gives another type, or None for none."""
    defaults = dict.fromkeys(("pixels", "step", "parts"), "i32")
    for name in ("bias", "biases", "gain", "offset", "affine", "sums", "gradient_sums", "partials", "context"):
        defaults[name] = "*fp32"
    names = [name for name in function.arg_names if name not in constants]
    chosen = {name: types.get(name, defaults.get(name, f"*{precision}")) for name in names}
    absent = {name: None for name, kind in chosen.items() if kind is None}
    present = {name: kind for name, kind in chosen.items() if kind}
    return Kernel(function, precision, present, {**constants, **absent}, warps, variant)


def series_forward(width: int, precision: str, channels_last: bool = True) -> Kernel:
    constants = block_constants(width) | {"CHANNELS_LAST": channels_last}
    return _specialise(series.series_forward, precision, constants)


def series_backward(width: int, precision: str = "fp32", channels_last: bool = True) -> Kernel:
    constants = block_constants(width) | {"CHANNELS_LAST": channels_last}
    return _specialise(series.series_backward, precision, constants)


def norm_sums(width: int, precision: str) -> Kernel:
    return _specialise(group_norm.norm_sums, precision, block_constants(width))


def norm_forward(width: int, precision: str, variant: str = "") -> Kernel:
    """The `variant` "residual" adds an image, and "pan" a convolution of the PAN.

    "hoisted" reads an fp32 image that `condition` has normalised.
    """
    added: dict[str, dict[str, Any]] = {"residual": {"affine": None}, "pan": {"residual": "*fp32"}}
    types = added.get(variant, {"residual": None, "affine": None})
    if variant == "hoisted":
        types |= {"x": "*fp32", "bias": None, "sums": None}
    return _specialise(group_norm.norm_forward, precision, block_constants(width), variant, **types)


def norm_backward(width: int, variant: str = "") -> Kernel:
    """The `variant` "sums" is the first pass. Like every gradient of the paper's network, it is fp32."""
    to_x = None if variant == "sums" else "*fp32"
    return _specialise(group_norm.norm_backward, "fp32", block_constants(width), variant, to_x=to_x)


def attention(name: str, width: int, precision: str = "fp32") -> Kernel:
    """One of the kernels of `linear_attention` that take blocks of pixels. "spread_gradient" is a form of "spread"."""
    # Four warps suit these small products, unless they would have to spill.
    constants, warps = block_constants(width, most_pixels=32), 8 if name == "backward" or width >= 128 else 4
    if name.startswith("spread"):
        variant, types = name.partition("_")[2], {"gradient": None if name == "spread" else "*fp32"}
        return _specialise(linear_attention.attention_spread, precision, constants, variant, warps, **types)
    return _specialise(getattr(linear_attention, f"attention_{name}"), precision, constants, "", warps)


def attention_merge(softmax: bool) -> Kernel:
    return _specialise(linear_attention.attention_merge, "fp32", {"SOFTMAX": softmax}, "softmax" * softmax)


def gelu(width: int, precision: str = "fp32", variant: str = "") -> Kernel:
    """The `variant` "gradient" is the backward pass."""
    return _specialise(
        pointwise.gelu, precision, block_constants(width), variant, gradient="*fp32" if variant else None
    )


def bridge_update(latent: int, precision: str) -> Kernel:
    in_fp32 = dict.fromkeys(("latent", "state", "keep", "weight", "next_state"), "*fp32")
    return _specialise(pointwise.bridge_update, precision, block_constants(latent), "", 8, **in_fp32)


def paper_kernels(width: int) -> Iterator[Kernel]:
    """The kernels of the paper's network for one width."""
    for channels_last in (False, True):
        yield from (series_forward(width, precision, channels_last) for precision in GRAPH_PRECISIONS)
        yield series_backward(width, "fp32", channels_last)
    for precision in GRAPH_PRECISIONS:
        yield norm_sums(width, precision)
        yield from (norm_forward(width, precision, variant) for variant in ("", "residual", "pan", "hoisted"))
        yield gelu(width, precision)
        yield from (attention(name, width, precision) for name in ("gather", "spread"))
    yield gelu(width, "fp32", "gradient")
    yield from (norm_backward(width, variant) for variant in ("sums", ""))
    yield from (attention(name, width) for name in ("spread_gradient", "gather_gradient", "backward"))


def every_kernel() -> Iterator[Kernel]:
    """Every kernel that the named networks use. The hoisted interactions are for the exported graphs."""
    for make in (forward, backward):
        for width in WIDTHS:
            yield from (make(width, precision) for precision in PRECISIONS)
            for precision, channels_last in product(GRAPH_PRECISIONS, (False, True)):
                yield make(width, precision, hoisted=True, channels_last=channels_last)
    yield from map(cayley, LATENTS)
    yield from map(attention_merge, (True, False))
    yield from (bridge_update(LATENTS[-1], precision) for precision in GRAPH_PRECISIONS)
    for width in PAPER_WIDTHS:
        yield from paper_kernels(width)
