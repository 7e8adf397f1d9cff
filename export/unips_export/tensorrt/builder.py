"""ONNX graphs → TensorRT or TensorRT-RTX engines. It runs as a process of its own, since a builder can abort.

The TensorRT-RTX half runs with no GPU. The TensorRT half has never been run.
"""

import importlib
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from unips.console import report_errors
from unips.errors import BackendError
from unips.inference.backends.tensorrt import import_tensorrt, make_logger
from unips.inference.bundle import GRAPHS, Bundle
from unips.inference.engines import EngineSet, shape_profile
from unips.storage.atomic import make_folder, write_atomically
from unips.storage.cache import cache_folder


def _parse(trt: Any, builder: Any, logger: Any, path: Path) -> tuple[Any, Any]:
    """Parse an ONNX file. The parser is returned too, because it owns the network's weights."""
    # TensorRT 10 needs this flag. Every network of a later release is strongly typed anyway.
    typed = getattr(trt.NetworkDefinitionCreationFlag, "STRONGLY_TYPED", None)
    network = builder.create_network(0 if typed is None else 1 << int(typed))
    parser = trt.OnnxParser(network, logger)
    if not parser.parse_from_file(str(path)):
        causes = "; ".join(str(parser.get_error(index)) for index in range(parser.num_errors))
        raise BackendError(f"cannot parse the {path.stem} graph: {causes}")
    if any(network.get_output(index).shape[0] != -1 for index in range(network.num_outputs)):
        raise BackendError(f"the {path.stem} graph has a fixed batch size")
    return network, parser


@contextmanager
def _timing_cache(config: Any, engines: EngineSet) -> Iterator[None]:
    """Keep the timings of TensorRT's kernels from one build to the next."""
    path = cache_folder() / "timings" / f"tensorrt-{engines.version}-sm{engines.gpus[0]}"
    cache = config.create_timing_cache(path.read_bytes() if path.is_file() else b"")
    if cache is None or not config.set_timing_cache(cache, False):  # damaged, or from another model of GPU
        cache = config.create_timing_cache(b"")
        config.set_timing_cache(cache, False)
    yield
    make_folder(path.parent)
    write_atomically(path, bytes(config.get_timing_cache().serialize()))


def build_engine(bundle: Bundle, graph: str, source: Path, engines: EngineSet) -> bytes:
    """Build the serialised engine of one graph from the ONNX file `source`."""
    trt = import_tensorrt(engines.target)
    logger = make_logger(trt)
    logger.messages.clear()
    builder = trt.Builder(logger)
    network, _parser = _parse(trt, builder, logger, source)
    config, profile = builder.create_builder_config(), builder.create_optimization_profile()
    for name, shapes in shape_profile(bundle, graph).items():
        profile.set_shape(name, *shapes)
    config.add_optimization_profile(profile)
    # Without this, a context needs the scratch memory of the profile's largest shape, whatever shape it runs.
    config.set_preview_feature(trt.PreviewFeature.RUNTIME_ACTIVATION_RESIZE_10_10, True)
    if engines.precision == "fp32" or not bundle.info.allows_half(graph):
        config.clear_flag(trt.BuilderFlag.TF32)  # TF32 rounds as coarsely as fp16
    if engines.target == "tensorrt-rtx":  # it times nothing as it builds, so it has no use for a timing cache
        config.set_flag(trt.BuilderFlag.REQUIRE_USER_ALLOCATION)  # or else no stream could capture its engines
        config.num_compute_capabilities = len(engines.gpus)
        for index, gpu in enumerate(engines.gpus):
            config.set_compute_capability(getattr(trt.ComputeCapability, f"SM{gpu}"), index)
    with _timing_cache(config, engines) if engines.target == "tensorrt" else nullcontext():
        plan = builder.build_serialized_network(network, config)
    # TensorRT only warns of a fixed size in a Reshape, but the engine would fail at any other size.
    faults = [message for message in logger.messages if plan is None or "not self-consistent" in message]
    if plan is None or faults:
        raise BackendError(f"cannot build the {graph} graph: {faults[-1] if faults else 'the builder gave no cause'}")
    return bytes(plan)


def _build_all(folder: str, sources: str, description: str) -> None:
    """Write a .plan into the bundle for each graph in `sources`. `description` is an `EngineSet` as JSON."""
    bundle, engines = Bundle.open(Path(folder)), EngineSet(**json.loads(description))
    make_logger(import_tensorrt(engines.target)).echo = True
    if engines.plugins:
        os.environ.pop("TRITON_INTERPRET", None)
        importlib.import_module("unips_kernels.plugins").register(engines.gpus[0])
    for graph in GRAPHS:
        print(f"Building the {graph} graph", file=sys.stderr, flush=True)
        plan = build_engine(bundle, graph, Path(sources, f"{graph}.onnx"), engines)
        write_atomically(bundle.folder / f"{graph}.plan", plan)


if __name__ == "__main__":
    sys.exit(report_errors("builder", lambda: _build_all(*sys.argv[1:])))
