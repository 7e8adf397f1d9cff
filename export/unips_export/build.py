"""Writing a bundle. It appears under its name only once it has been verified."""

from collections.abc import Callable, Iterable
from itertools import chain
from pathlib import Path

import onnx

from unips import __version__
from unips.errors import ModelError
from unips.inference import bundle
from unips.inference.engines import EngineSet
from unips.storage.atomic import staged_folder, write_json
from unips.storage.formats import sha256
from unips_export.onnx.catalogue import make_graph
from unips_export.programs.programs import NoKernelError, make_programs
from unips_export.tensorrt.engines import add_engines
from unips_export.verify.parity import checkable, verify, verify_half
from unips_model.checkpoint import Checkpoint
from unips_model.legacy.config import is_lean
from unips_model.paper.config import PaperConfig
from unips_model.variants import Config


def _signature(ports: Iterable[onnx.ValueInfoProto]) -> dict[str, str]:
    """Each port's type and dims, in the form that `Bundle.ports` reads."""
    types: dict[int, str] = {onnx.TensorProto.FLOAT: "FP32", onnx.TensorProto.INT32: "INT32"}
    tensors = {port.name: port.type.tensor_type for port in ports}
    return {
        name: " ".join([types[t.elem_type], *(d.dim_param or str(d.dim_value) for d in t.shape.dim)])
        for name, t in tensors.items()
    }


def _layout(config: Config) -> dict[str, int]:
    """The fields of `ModelInfo` that depend on the family."""
    if isinstance(config, PaperConfig):
        return {"lean": False, "state_channels": config.latent, "state_shrink": 1}
    state = {"state_channels": config.state_channels, "state_shrink": config.unshuffle}
    return {"lean": is_lean(config), **state, "inputs_version": config.inputs_version}


def write_bundle(checkpoint: Checkpoint, folder: Path, report: Callable[[object], None] = print) -> bundle.Bundle:
    """Write a checkpoint's weights, graphs, native programs and manifest into `folder`, without verifying them."""
    model, config, graphs = checkpoint.model, checkpoint.model.config, {}
    checkpoint.write_weights(folder)
    for name in bundle.GRAPHS:
        proto = make_graph(name, model)
        onnx.save(proto, folder / f"{name}.onnx")
        graphs[name] = {"inputs": _signature(proto.graph.input), "outputs": _signature(proto.graph.output)}
    try:
        for name, program in make_programs(model).items():
            (folder / f"{name}.program").write_bytes(program)
    except NoKernelError as error:
        report(f"The native back end will not run this model, since {error}. The other back ends will.")
    info = {
        "name": config.name,
        "trained": checkpoint.training is not None,
        "steps": checkpoint.steps,
        "family": checkpoint.family,
        "latent": config.latent,
        "multiple": config.multiple,
        "takes_bands": True,
        "pull": checkpoint.pull,
        **_layout(config),
    }
    files = {path.name: sha256(path) for path in sorted(folder.iterdir()) if path.name != bundle.MANIFEST}
    manifest = {"format": bundle.FORMAT, "version": bundle.VERSION, "built_by": f"unips {__version__}", "model": info}
    write_json(
        folder / bundle.MANIFEST, {**manifest, "checkpoint": checkpoint.describe(), "graphs": graphs, "files": files}
    )
    return bundle.Bundle.open(folder)


def build_bundle(
    checkpoint: Checkpoint, out: Path, report: Callable[[object], None] = print, engines: EngineSet | None = None
) -> None:
    """Write a bundle, check it against the PyTorch reference, and only then move it to `out`.

    `report` is given each check. With `engines`, the bundle also gets TensorRT engines. It runs on a CPU either way.
    """
    with staged_folder(out, bundle.MANIFEST, bundle.FORMAT) as folder:
        written, checks = write_bundle(checkpoint, folder, report), []
        if engines:
            written = add_engines(written, checkpoint.model, engines)
        fp16_checks = verify_half(written, checkpoint.model) if engines and engines.precision == "fp16" else ()
        for check in chain(verify(written, checkpoint.model, checkable(written)), fp16_checks):
            report(check)
            checks.append(check)
        if failed := [check for check in checks if not check.passed and not check.is_only_rough]:
            raise ModelError(
                f"the export does not match the reference ({failed[0]}), so {out} was not written. "
                'If you have changed a layer, see "Adding a layer" in docs/export.md'
            )
        bf16 = {check.passed for check in checks if check.precision == "bf16"} == {True}
        write_json(folder / bundle.MANIFEST, written.manifest | {"bf16_by_default": bf16})
