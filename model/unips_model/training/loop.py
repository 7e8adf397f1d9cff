"""The training loop, on one CPU, one GPU, or several processes under torchrun. Never run on a GPU."""

import math
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Protocol

import torch
from torch import Tensor, distributed
from tqdm import tqdm

from unips.errors import InputError, ModelError, OutputError
from unips.inference.bundle import CHECKPOINT_CONFIG
from unips.storage.atomic import make_folder
from unips.storage.ownership import is_vacant
from unips_model.checkpoint import Checkpoint, load_checkpoint, variant
from unips_model.models import Model, new_model
from unips_model.nano.network import Nano
from unips_model.paper.network import UniPS
from unips_model.training.monitor import plot_history
from unips_model.training.nano_task import NanoTask
from unips_model.training.paper_task import PaperTask, start_from_the_ms
from unips_model.training.settings import NANO_RATE, PAPER_RATE, Settings
from unips_model.training.state import FILE, State

WARM_UP = 50
DECAYING_SHARE = 0.7  # The rate holds, and then falls to zero over this share of the run.


class Task(Protocol):
    """The data and the loss of one family of model. By the `fingerprint`, a resumed run notices other data."""

    images: int
    fingerprint: str

    def loss(self, state: State, rank: int) -> Tensor:
        """The loss on this iteration's batch, for the process of this rank."""

    def score(self, model: Model) -> float:
        """The gain over cubic interpolation on fixed pairs, in dB."""


@contextmanager
def _processes() -> Iterator[tuple[int, torch.device]]:
    """This process's rank and device."""
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
        torch.cuda.set_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield 0, device
        return
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield distributed.get_rank(), device
    finally:
        distributed.destroy_process_group()


def _share_gradients(model: Model) -> None:
    """Average the gradients over all processes."""
    gradients = [weight.grad for weight in model.parameters() if weight.grad is not None]
    flat = torch.cat([gradient.flatten() for gradient in gradients])
    distributed.all_reduce(flat)
    for gradient, total in zip(gradients, flat.split([g.numel() for g in gradients]), strict=True):
        gradient.copy_(total.view_as(gradient) / distributed.get_world_size())


@contextmanager
def _first_step_kept(model: Model) -> Iterator[None]:
    """Let a step of the optimisers change only the weights that read the state, which is zero at the first step."""
    assert isinstance(model, Nano)
    stem = model.unet.stem.weight
    for weight in model.parameters():
        if weight is not stem:
            weight.grad = None
    others = slice(model.config.latent * model.config.unshuffle**2, None)
    kept = stem.detach()[:, others].clone()
    if stem.grad is not None:
        stem.grad[:, others] = 0
    yield
    stem.detach()[:, others] = kept  # Weight decay has shrunk them.


def _iterate(state: State, loss: Tensor, settings: Settings, scaler: torch.amp.GradScaler) -> float:
    """One step of the optimisers. It returns the loss."""
    model = state.model
    model.zero_grad()
    scaler.scale(loss).backward()
    if distributed.is_initialized():
        _share_gradients(model)
    for optimiser in state.optimisers:
        scaler.unscale_(optimiser)
    torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
    left = 1 - state.iteration / settings.iterations
    with _first_step_kept(model) if settings.states == "later" else nullcontext():
        for optimiser in state.optimisers:
            for group in optimiser.param_groups:
                group["lr"] = group["peak"] * min((state.iteration + 1) / WARM_UP, 1, left / DECAYING_SHARE)
            scaler.step(optimiser)
    scaler.update()
    state.update_average()
    state.iteration += 1
    return loss.item()


def _starting_point(out: Path, settings: Settings) -> Checkpoint:
    """The model to start from. A stopped run keeps its own, even if its variant's name now means another shape."""
    if (out / FILE).is_file() and (out / CHECKPOINT_CONFIG).is_file():
        saved = load_checkpoint(out)
        return replace(saved, model=saved.model.train(), training=(saved.training or {}).get("init"))
    if settings.init is not None:
        return load_checkpoint(settings.init, settings.mapping)
    model = new_model(variant(settings.model, settings.mapping))
    return Checkpoint(start_from_the_ms(model) if isinstance(model, UniPS) else model)


def train(
    folders: Sequence[Path],
    out: Path,
    settings: Settings,
    held_out: Sequence[Path] = (),
    save_seconds: float = 120,
    quiet: bool = False,
) -> None:
    """Train into the checkpoint folder `out`, or go on with the run that it holds."""
    if out.exists() and not (out / FILE).is_file() and (out.is_file() or not is_vacant(out)):
        raise OutputError(f"{out} exists and holds no run to resume: choose another --out")
    torch.manual_seed(settings.seed)
    start = _starting_point(out, settings)
    rate = settings.rate or (PAPER_RATE if isinstance(start.model, UniPS) else NANO_RATE)
    settings, config = replace(settings, rate=rate), start.model.config
    if settings.crop % config.multiple:
        raise InputError(f"--crop must be a multiple of {config.multiple}, not {settings.crop}")

    with _processes() as (rank, device), ExitStack() as stack:
        task: Task
        if isinstance(start.model, UniPS):
            task = PaperTask(folders, held_out, settings, stack)
        else:
            task = NanoTask(folders, held_out, settings, start.model.config)
        data = {"folders": [folder.resolve().name for folder in folders], "images": task.images}
        model = start.model.to(device)
        model.unet.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        state = State.start(model, rate, {**asdict(settings), "imagery": task.fingerprint})
        if (out / FILE).is_file():
            state.restore(out)
        scaler = torch.amp.GradScaler(device.type, enabled=device.type == "cuda")

        def save(losses: list[float]) -> None:
            make_folder(out)
            if losses:
                scores = {"over_cubic": task.score(state.average)}
                state.history.append({"iteration": state.iteration, "loss": sum(losses) / len(losses), **scores})
                bar.set_postfix(loss=f"{state.history[-1]['loss']:.3g}", over_cubic=f"{scores['over_cubic']:+.2f} dB")
            state.save(out)
            recipe = {**state.recipe, "init": start.training, "iterations_done": state.iteration}
            replace(start, model=state.average, training={**data, **recipe}).save(out)
            plot_history(state.history, out / "progress.png", bool(held_out))

        losses: list[float] = []
        saved = time.monotonic()
        with tqdm(total=settings.iterations, initial=state.iteration, disable=quiet or rank > 0, mininterval=1) as bar:
            while state.iteration < settings.iterations:
                torch.manual_seed(hash((settings.seed, rank, state.iteration)))
                losses.append(_iterate(state, task.loss(state, rank), settings, scaler))
                if not math.isfinite(losses[-1]):
                    raise ModelError(f"the loss is not finite at iteration {state.iteration}: try a lower --rate")
                bar.update()
                if rank == 0 and time.monotonic() - saved > save_seconds:
                    save(losses)
                    losses, saved = [], time.monotonic()
            if rank == 0:
                save(losses)
