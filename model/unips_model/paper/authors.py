"""Reading the checkpoints that the authors' public code writes, such as `model-1.pt`.

Such a file stores no config, so the sizes follow from its tensors' shapes.
"""

import pickle
import re
import warnings
from collections.abc import Mapping
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from unips.errors import ModelError
from unips_model.mapping import EXPERTS
from unips_model.paper.config import PaperConfig
from unips_model.paper.layers import GROUPS
from unips_model.paper.mit import HEAD_WIDTH
from unips_model.paper.network import UniPS

# These rules, applied in turn, change the name of one of our tensors into the authors' name for it.
_RENAMES = {
    r"^mit\.(experts\.\d+\.\w+)": r"mixture_of_experts.\1_proj",
    r"^mit\.embed": "mit.to_patch_embedding.0",
    r"^mit\.row_positions": "mit.pos_embed_height",
    r"^mit\.column_positions": "mit.pos_embed_width",
    r"^mit\.layers\.(\d+)\.attention": r"mit.transformer.layers.\1.0",
    r"^mit\.layers\.(\d+)\.mlp": r"mit.transformer.layers.\1.1",
    r"^mit\.query": "mit.attn_pool_queries",
    r"^mit\.pool": "mit.attn_pool",
    r"^mit\.router": "mit.mlp_head.0",
    r"^(mit.*)\.query\.": r"\1.to_q.",
    r"^(mit.*)\.key_value\.": r"\1.to_kv.",
    r"^(mit.*)\.out\.": r"\1.to_out.0.",
    r"^mit\.": "mixture_of_experts.router.",
    r"\.film\.": ".mlp.1.",
    r"\.first\.(weight|bias)": r".block1.proj.\1",
    r"\.second\.(weight|bias)": r".block2.proj.\1",
    r"\.first_norm\.": ".block1.norm.",
    r"\.second_norm\.": ".block2.norm.",
    r"\.skip\.": ".res_conv.",
    r"attention\.norm\.gain": "attention.fn.norm.g",
    r"attention\.qkv": "attention.fn.fn.to_qkv",
    r"attention\.out_norm\.gain": "attention.fn.fn.to_out.1.g",
    r"\.attention\.out\.": ".attention.fn.fn.to_out.0.",
    r"\.middle_attention\.out\.": ".middle_attention.fn.fn.to_out.",
    r"\.interaction\.latent": ".6.enc_MS",
    r"\.interaction\.pan": ".6.enc_PAN",
    r"\.interaction\.fuse": ".6.fuse",
    r"\.latent\.first": ".0",
    r"\.latent\.second": ".1",
    r"\.latent\.attention": ".2",
    r"\.pan\.first": ".3",
    r"\.pan\.second": ".4",
    r"\.pan\.attention": ".5",
    r"\.resample": ".7",
    r"^unet\.time\.2": "unet.time_mlp.3",
    r"^unet\.time\.0": "unet.time_mlp.1",
    r"^unet\.stem": "unet.init_conv",
    r"^unet\.encoder": "unet.downs",
    r"^unet\.decoder": "unet.ups",
    r"^unet\.middle_first": "unet.mid_block1",
    r"^unet\.middle_attention": "unet.mid_attn",
    r"^unet\.middle_second": "unet.mid_block2",
    r"^unet\.final\.": "unet.final_res_block.",
    r"^unet\.out": "unet.final_conv",
    r"^unet\.": "model.",
}
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod)\.")  # DistributedDataParallel and torch.compile add these.
_AVERAGE = "ema_model."


def authors_name(name: str) -> str:
    """The name that the authors' code has for one of our tensors."""
    for pattern, replacement in _RENAMES.items():
        name = re.sub(pattern, replacement, name)
    return name


def _load(path: Path) -> Any:
    """The file's contents. Nothing in a pickle is run: PyTorch builds only tensors and plain containers from it."""
    try:
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"
        if is_safetensors:
            return safetensors.torch.load_file(path)
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, "cpu", weights_only=True)
    except OSError as error:
        cause = error.strerror if error.filename else "it is cut short or damaged"
    except pickle.UnpicklingError as error:
        found = re.search(r"Unsupported global: GLOBAL (\S+)", str(error))
        cause = "it is neither a PyTorch checkpoint nor a safetensors file"
        if found:
            cause = f"it holds a pickled {found[1]}, and only tensors are loaded: save its state dict alone"
    except Exception:  # A damaged file can make either reader raise almost anything.
        cause = "it is cut short, or is neither a PyTorch checkpoint nor a safetensors file"
    raise ModelError(f"cannot read {path}: {cause}")


def _weights(path: Path) -> dict[str, Tensor]:
    """The two networks' tensors under the authors' names: their moving average, if the file has one."""
    content = _load(path)
    for key in ("ema", "model", "state_dict"):
        if isinstance(content, Mapping) and isinstance(content.get(key), Mapping) and content[key]:
            content = content[key]
            break
    items = content.items() if isinstance(content, Mapping) else ()
    tensors = {_WRAPPERS.sub("", str(name)): value for name, value in items if isinstance(value, Tensor)}
    average = {name.removeprefix(_AVERAGE): value for name, value in tensors.items() if name.startswith(_AVERAGE)}
    # The tensors at the top level are the bridge's constants.
    return {name: value for name, value in (average or tensors).items() if "." in name}


def _misfit(path: Path, name: str, fault: str) -> ModelError:
    return ModelError(f"{path} does not hold the paper's network: the tensor {name:.120} {fault}")


def _config(path: Path, tensors: Mapping[str, Tensor], mapping: str) -> PaperConfig:
    """The sizes that these tensors imply."""

    def rows(ours: str, multiple: int = 1, least: int = 1) -> int:
        name = authors_name(ours)
        if name not in tensors:
            raise _misfit(path, name, "is missing")
        shape = list(tensors[name].shape)
        if not shape or shape[0] % multiple or shape[0] < least:
            wanted = f"a multiple of {multiple}" if multiple > 1 else f"at least {least}"
            raise _misfit(path, name, f"has the shape {shape}, whose first size should be {wanted}")
        return shape[0]

    def repeats(ours: str) -> range:
        """The numbers, from 0, under which the file has any tensor of this module."""
        prefixes = (authors_name(ours.format(index)).partition(f".{index}.")[0] + f".{index}." for index in count())
        return range(max(len(list(takewhile(lambda p: any(name.startswith(p) for name in tensors), prefixes))), 1))

    width, stages = rows("unet.stem.weight", GROUPS), repeats("unet.encoder.{}.resample.weight")
    return PaperConfig(
        name=path.stem,
        mapping=mapping,
        latent=rows("unet.out.weight", least=EXPERTS),
        width=width,
        multipliers=tuple(rows(f"unet.encoder.{stage}.resample.weight", width) // width for stage in stages),
        mit_width=rows("mit.embed.weight"),
        mit_depth=len(repeats("mit.layers.{}.mlp.0.weight")),
        mit_heads=rows("mit.pool.query.weight", HEAD_WIDTH) // HEAD_WIDTH,
        mit_mlp=rows("mit.layers.0.mlp.0.weight"),
        expert_width=rows("mit.experts.0.gate.weight"),
    )


def read_authors_checkpoint(path: Path, mapping: str) -> UniPS:
    """The network in a checkpoint of the authors' trainer, in a bare state dict, or in a safetensors file."""
    tensors, state = _weights(path), {}
    with torch.device("meta"):
        model = UniPS(_config(path, tensors, mapping))
    for ours, expected in model.state_dict().items():
        name = authors_name(ours)
        if (tensor := tensors.pop(name, None)) is None:
            raise _misfit(path, name, "is missing")
        if tensor.shape != expected.shape:
            raise _misfit(path, name, f"has the shape {list(tensor.shape)}, and should have {list(expected.shape)}")
        if not tensor.is_floating_point() or not tensor.float().isfinite().all():
            raise _misfit(path, name, "has values that are not finite floating-point numbers")
        state[ours] = tensor.float().clone(memory_format=torch.contiguous_format)
    if tensors:
        raise _misfit(path, next(iter(tensors)), "belongs to none of its layers")
    model.load_state_dict(state, assign=True)
    return model.eval()
