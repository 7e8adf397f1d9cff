"""One step of the bridge, with or without BPS. Both families write their `step` graphs with these."""

import numpy as np

from unips_export.onnx import ops
from unips_export.onnx.ports import SCALAR, Context, image
from unips_export.onnx.weights import Weights
from unips_export.onnx.writer import Graph, Value, native_form

LARGEST_SEED = 8  # The backward pass starts from a gradient of at most this norm.


def look_up_time(graph: Graph, table: Weights) -> Value:
    """The row of [1000,width] for each image's t. Half precision could not even hold the time itself."""
    rows = graph.constant(table, np.float32).op("Gather", graph.input("time", ["batch", 1], np.int32))
    return rows.along("Squeeze", [1])


def advance(state: Value, prediction: Value) -> Value:
    """The bridge's update of z_t − z_T: keep·state + weight·(ẑ_0 − z_T)."""
    keep, weighted = state.graph.input("keep", SCALAR), prediction * state.graph.input("weight", SCALAR)
    return (state * keep + weighted).replaced_by("add_scaled", weighted, state, keep)


def _sensor_inputs(graph: Graph) -> Context:
    """The inputs that describe the sensor and its observation to BPS."""
    coarse = ["ms_height", "ms_width"]
    shapes = {
        "reduce_rows": ["ms_height", "height"],
        "reduce_columns": ["ms_width", "width"],
        "excess": coarse,
        "valid": coarse,
        "restore_rows": ["height", "ms_height"],
        "restore_columns": ["width", "ms_width"],
    }
    return {name: graph.input(name, ["batch", "bands", *dims]) for name, dims in shapes.items()}


def _native_residual(bands: Value, sensor: Context, from_bands: Value) -> tuple[Value, Value, Value]:
    gradient, norm = bands.fused_many(2, "mismatch", *sensor.values(), from_bands)
    return bands, gradient, norm


@native_form(_native_residual)
def _residual(bands: Value, sensor: Context, from_bands: Value) -> tuple[Value, Value, Value]:
    """For BPS's residual r: a value that it depends on, the gradient of ½‖r‖² in that value, and ‖r‖."""

    def resample(x: Value, name: str) -> Value:
        return ops.matmul(ops.matmul(sensor[f"{name}_rows"], x, 4), sensor[f"{name}_columns"], 4, flip_b=True)

    mismatch = ops.multiply(ops.add(resample(bands, "reduce"), sensor["excess"]), sensor["valid"])
    residual = ops.mix(resample(mismatch, "restore"), from_bands)
    # Row by row first: in one fp32 sum over a whole tile, OpenVINO loses a thousandth of the norm.
    lengths = residual.along("ReduceL2", [3])
    return residual, residual, (lengths * lengths).along("ReduceSum", [1, 2, 3]).op("Sqrt")


def finish_guided_step(state: Value, prediction: Value, latent: int) -> None:
    """Write the outputs of a step with BPS. Both the state and ẑ_0 − z_T are in the `latent`'s own channels.

    The sensor comes in as data, so that one graph serves them all.
    """
    graph = state.graph
    bands = ops.to_bands(prediction, graph.input("to_bands", ["batch", latent, "bands"]), latent, 1)
    sensor, from_bands = _sensor_inputs(graph), graph.input("from_bands", ["batch", "bands", latent])
    result, seed, norm = _residual(bands, sensor, from_bands)

    divisor = graph.input("divisor", SCALAR) + norm * graph.input("own_norm", SCALAR)
    # Where r is 0 so is the gradient of ½‖r‖², and the floor only keeps 0/0 away.
    rate = graph.input("guidance", SCALAR) / divisor.op("Max", 1e-12) * -1
    if graph.kernels != "native":  # A large r is scaled down first, or beside a glint it would overflow fp16.
        excess = (norm / LARGEST_SEED).op("Max", 1)
        seed, rate = seed / excess, rate * excess
    descent = graph.gradient(result, seed, state) * rate
    graph.output("next_state", advance(state, prediction) + descent, image(latent))
    graph.output("norm", norm, SCALAR)
