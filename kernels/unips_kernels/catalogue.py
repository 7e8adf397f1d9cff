"""Each kernel as it is specialised and launched. PyTorch, TensorRT and the compiler's report all start here."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

from unips_kernels import cayley as cayley_kernel
from unips_kernels import interaction

WIDTHS = 32, 48, 64, 128, 256  # of the interaction blocks of the five variants, and 48 for the first release's nano
LATENTS = 16, 64
PRECISIONS = "fp32", "fp16", "bf16"


@dataclass(frozen=True)
class Kernel:
    """A Triton function with its compile-time constants fixed."""

    function: Any
    precision: str
    types: Mapping[str, str]  # of its run-time parameters, in order
    constants: Mapping[str, Any]
    warps: int

    @property
    def name(self) -> str:
        traits = [trait.lower() for trait in ("HOISTED", "CHANNELS_LAST") if self.constants.get(trait)]
        return "_".join([self.function.fn.__name__, *traits, self.precision, str(self.constants["WIDTH"])])

    @property
    def options(self) -> dict[str, int]:
        # The loops are a few iterations long, and pipelining them would only cost shared memory.
        # Left to choose its own limit on registers, ptxas spills a few bytes to stay under it.
        registers = 168 if self.constants["WIDTH"] <= 64 else 255
        return {"num_warps": self.warps, "num_stages": 1, "maxnreg": registers}

    def grid(self, batch: Any, pixels: Any = None) -> tuple[Any, Any, Any]:
        """The launch grid. The sizes may be integers, or TensorRT's symbolic expressions."""
        if pixels is None:
            return batch, 1, 1
        block, width = self.constants["PIXELS"], self.constants["WIDTH"]
        chunks = 1 if "ROWS" in self.constants else -(-width // interaction.CHUNK)
        return (pixels + (block - 1)) // block, batch, chunks

    def launch(self, grid: tuple[int, int, int], *arguments: Any) -> None:
        self.function[grid](*arguments, **self.constants, **self.options)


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


def every_kernel() -> Iterator[Kernel]:
    """Every kernel that the five variants use. The hoisted ones are for TensorRT, whose engines are fp32 or fp16."""
    for make in (forward, backward):
        for width in WIDTHS:
            yield from (make(width, precision) for precision in PRECISIONS)
            for precision, channels_last in product(("fp32", "fp16"), (False, True)):
                yield make(width, precision, hoisted=True, channels_last=channels_last)
    yield from map(cayley, LATENTS)
