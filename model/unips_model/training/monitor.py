"""Watching a run: scores on fixed pairs, and the plot."""

import io
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from unips.storage.atomic import write_atomically

SETS, CROPS = 8, 4  # A model is scored on this many batches, of this many crops each.
SEED = (0, 1 << 20)  # No training process has this rank.


def gain_over_cubic(result: Tensor, cubic: Tensor, truth: Tensor) -> Tensor:
    """Each image's gain in PSNR, in dB."""
    before, after = ((x - truth).square().mean((1, 2, 3)) + 1e-12 for x in (cubic, result))
    return 10 * (before / after).log10()


def plot_history(history: list[dict[str, float]], path: Path, held_out: bool) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    titles = {
        "loss": "Training loss",
        "over_cubic": f"dB over cubic, on {'held-out' if held_out else 'training'} imagery",
    }
    for axes, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        axes.plot([row["iteration"] for row in history], [row[key] for row in history], marker=".")
        axes.set(title=title, xlabel="Iteration")
        axes.grid(alpha=0.3)
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    write_atomically(path, picture.getvalue())
