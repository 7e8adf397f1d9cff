"""The text of the models' configs, as far as it depends on the bundle or the machine."""

import math
import re
from collections.abc import Sequence

from unips.inference.bundle import Bundle, Port
from unips.inference.engines import largest_batch
from unips.serving.names import DEFAULT, model_name
from unips.serving.requests import MAX_BATCH
from unips.storage.ownership import SIGNATURE

WARM_UP_SIDE = 256
MOST_FIRST_PASSES = 16  # Each is a process, which takes memory even when it is idle.
FOLLOWS_CORES = "# The container sets this count for its own cores, unless this comment is removed."
# ONNX Runtime's fp32 is TF32 by default, which rounds as coarsely as fp16 and could flip one of MiT's experts.
NO_TF32 = """optimization { execution_accelerators { gpu_execution_accelerator [
  { name: "cuda" parameters { key: "use_tf32" value: "0" } }
] } }
"""


def _typed(port: Port, dims: Sequence[int | str]) -> str:
    """A port's type and dims for a config. Triton leaves the batch out, and writes -1 for a dynamic dim."""
    return f"data_type: TYPE_{port.dtype} dims: {[dim if isinstance(dim, int) else -1 for dim in dims[1:]]}"


def _ports(kind: str, ports: list[Port]) -> str:
    return f"{kind} [\n" + ",\n".join(f'  {{ name: "{p.name}" {_typed(p, p.dims)} }}' for p in ports) + "\n]\n"


def graph_config(bundle: Bundle, graph: str, backend: str) -> str:
    """The config of the model that runs one of the bundle's graphs on Triton's `backend`."""
    inputs, outputs = bundle.ports(graph)
    batch = largest_batch(graph, bundle.info) if backend == "tensorrt" else MAX_BATCH
    # Few requests are guided, so that graph is warmed up on a small tile only.
    side = 64 if graph == "guided_step" else WARM_UP_SIDE
    samples = [
        f'    {{ key: "{p.name}" value {{ {_typed(p, p.shape(1, side, 4, 4))} zero_data: true }} }}' for p in inputs
    ]
    return (
        f"# The bundle's {graph} graph. `unips repository` writes this file from the bundle's manifest.\n"
        f'name: "{model_name(graph)}"\nbackend: "{backend}"\nmax_batch_size: {batch}\n'
        f"{_ports('input', inputs)}{_ports('output', outputs)}dynamic_batching {{ }}\n"
        'model_warmup {\n  name: "zeros"\n  batch_size: 1\n  inputs [\n' + ",\n".join(samples) + "\n  ]\n}\n"
    )


def instances(count: int) -> str:
    """The line of a config that asks for this many instances, on the CPU."""
    return f"instance_group [ {{ count: {count} kind: KIND_CPU }} ]\n"


def first_pass_instances(cores: int) -> str:
    """The same for the first pass. Each instance uses one core, and it is about two thirds of a request's work."""
    return instances(min(math.ceil(2 * cores / 3), MOST_FIRST_PASSES)).rstrip() + f" {FOLLOWS_CORES}\n"


def only_version(number: int) -> str:
    """The line of a config with which Triton loads this version of the model, whatever folders it has."""
    return f"version_policy {{ specific {{ versions: [{number}] }} }}\n"


def for_stem(config: str, role: str, stem: str) -> str:
    """The config of one of the usual models, with the names that it has under another stem."""
    if stem == DEFAULT:
        return config
    renamed = re.sub(rf'(?m)^( *(?:model_)?name: "){DEFAULT}', rf"\g<1>{stem}", config)
    return SIGNATURE.format(model_name(role, stem)) + renamed


def parameters(**settings: object) -> str:
    """The lines of a config that hold these settings."""
    return "".join(f'parameters {{ key: "{k}" value {{ string_value: "{v}" }} }}\n' for k, v in settings.items())
