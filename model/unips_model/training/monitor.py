"""Watching a run: scores on fixed pairs, and the plot."""

import io
from collections.abc import Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure

from unips.storage.atomic import write_atomically
from unips_model.network import UniPS
from unips_model.training.ground import Picture
from unips_model.training.loss import Crops
from unips_model.training.pairs import PairMaker

SETS, CROPS = 8, 4
SEED = (0, 1 << 20)  # no training process has this rank


class Validation:
    def __init__(self, pictures: Sequence[Picture], crop: int, inputs_version: int, device: torch.device) -> None:
        maker = PairMaker(pictures, crop, CROPS, SEED, inputs_version)
        self.batches = [[torch.from_numpy(x).to(device) for x in maker.plain_batch(index)] for index in range(SETS)]

    def score(self, model: UniPS) -> dict[str, float]:
        """The mean gain in PSNR of one step over cubic interpolation, in normalised components."""
        gains = []
        for cubic, *fields in self.batches:
            crops = Crops(*fields)
            estimate = model(crops.ms, crops.conditioning, steps=1, mosaic=crops.start, optics=crops.optics)
            before, after = (
                (x - crops.truth).square().mean((1, 2, 3)) + 1e-12 for x in (cubic, crops.fused(estimate - crops.ms))
            )
            gains.append(10 * (before / after).log10())
        return {"over_cubic": torch.cat(gains).mean().item()}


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
