"""Writing a bundle. It appears under its name only once it has been verified."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from numpy.typing import DTypeLike

from unips import __version__, bundle
from unips.backends import runnable
from unips.errors import ModelError
from unips.storage import sha256, staged_folder, write_json
from unips_export import mit_graph, unet_graphs
from unips_export.graph import Graph
from unips_export.rewrites import onnx_cell_order
from unips_export.verify import verify
from unips_model.checkpoint import Checkpoint, write_tensors
from unips_model.network import UniPS


def make_graph(name: str, model: UniPS, dtype: DTypeLike = np.float32, plugins: bool = False) -> onnx.ModelProto:
    """One of `bundle.GRAPHS`. MiT and `decode` are fp32 whatever `dtype` is."""
    graph = Graph(name, dtype, plugins)
    if name == "mit":
        mit_graph.mit(graph, model.mit)
    else:
        getattr(unet_graphs, name)(graph, onnx_cell_order(model.unet))
    return graph.model()


def write_bundle(checkpoint: Checkpoint, folder: Path, **extras: Any) -> bundle.Bundle:
    """Write the weights and CPU graphs that are not there yet, and a manifest for all that the folder holds."""
    model, config = checkpoint.model, checkpoint.model.config
    if not (folder / bundle.WEIGHTS).exists():
        write_tensors(folder / bundle.WEIGHTS, model.state_dict())
        for name in bundle.GRAPHS:
            onnx.save(make_graph(name, model), folder / f"{name}.onnx")
    info = {
        "name": config.name,
        "trained": checkpoint.training is not None,
        "steps": checkpoint.steps,
        "lean": config.lean,
        "latent": config.latent,
        "multiple": config.multiple,
        "state_channels": unet_graphs.state_channels(config),
        "state_shrink": config.unshuffle,
    }
    files = {path.name: sha256(path) for path in sorted(folder.iterdir()) if path.name != bundle.MANIFEST}
    manifest = {"format": bundle.FORMAT, "version": bundle.VERSION, "built_by": f"unips {__version__}", "model": info}
    write_json(folder / bundle.MANIFEST, {**manifest, "checkpoint": checkpoint.describe(), "files": files, **extras})
    return bundle.Bundle.open(folder)


def build_bundle(checkpoint: Checkpoint, out: Path, report: Callable[[object], None] = print) -> None:
    with staged_folder(out, bundle.MANIFEST, bundle.FORMAT) as folder:
        checks = []
        for check in verify(write_bundle(checkpoint, folder), checkpoint.model, runnable()):
            report(check)
            checks.append(check)
        if failed := [check for check in checks if not check.passed]:
            raise ModelError(f"the export does not match the reference ({failed[0]}), so {out} was not written")
        bf16 = any(check.precision == "bf16" for check in checks)
        write_bundle(checkpoint, folder, bf16_by_default=bf16, checks=[asdict(check) for check in checks])
