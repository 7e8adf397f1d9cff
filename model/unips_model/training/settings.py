"""What a training run is asked to do. This module loads no PyTorch, so the command's help stays quick."""

from dataclasses import dataclass

from unips.limits import MAX_PEAK, MIN_PEAK, check_choice, check_number

STATES = ("auto", "paper", "own", "first", "later")
NANO_RATE, PAPER_RATE = 2e-3, 1e-4  # These are the defaults. The second is the paper's.


@dataclass(frozen=True)
class Settings:
    model: str = "nano"
    init: str | None = None
    iterations: int = 10_000
    batch: int = 6
    crop: int = 64
    rate: float | None = None
    states: str = "auto"
    seed: int = 0
    mapping: str | None = None
    peak: float | None = None

    def __post_init__(self) -> None:
        check_number("--iterations", self.iterations, 1, 1e8, whole=True)
        check_number("--batch", self.batch, 1, 4096, whole=True)
        check_number("--crop", self.crop, 32, 1024, whole=True)
        if self.rate is not None:
            check_number("--rate", self.rate, 1e-8, 1)
        check_number("--seed", self.seed, 0, 2**31, whole=True)
        if self.peak is not None:
            check_number("--peak", self.peak, MIN_PEAK, MAX_PEAK)
        check_choice("--states", self.states, STATES)
