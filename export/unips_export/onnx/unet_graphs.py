"""The UNet's four graphs: `condition` once a tile, `step` or `guided_step` once a step, then `decode`.

Each takes a UNet that has been through `rewrites.onnx_cell_order`.
"""

from typing import cast

import numpy as np

from unips.inference.backends.native.calls import PANEL
from unips_export.onnx import blocks, ops
from unips_export.onnx.rewrites import narrow_stem, split_inputs, stem_from_offset, time_table, weights
from unips_export.onnx.writer import Dims, Graph, Value, native_form
from unips_model.config import OPTICS, Config
from unips_model.unet import LARGEST_GAIN, InfiniteUNet, Stage

Context = dict[str, Value]
SCALAR: Dims = ["batch", 1, 1, 1]
LARGEST_SEED = 8  # the norm of what the backward pass starts from


def image(channels: int | str, downscale: int = 1) -> Dims:
    """The dims of an image `downscale` times smaller than the tile. Engines' profiles read these names."""
    suffix = f"_{downscale}" if downscale > 1 else ""
    return ["batch", channels, f"height{suffix}", f"width{suffix}"]


def _stages(unet: InfiniteUNet) -> dict[str, tuple[int, Stage]]:
    sides = ("encoder", unet.encoder), ("decoder", unet.decoder)
    return {f"{side}_{scale}": (scale, cast(Stage, s)) for side, stages in sides for scale, s in enumerate(stages)}


def _context_dims(unet: InfiniteUNet) -> dict[str, Dims]:
    """The tensors that `condition` hands to each step."""
    config = unet.config
    dims = {"stem": image(config.width, config.unshuffle)}
    for name, (scale, stage) in _stages(unet).items():
        dims[name] = image(stage.interaction.project.out_channels, config.unshuffle << scale)
    if config.injects:
        return dims | {"cell_pan": image(2 * config.unshuffle**2, config.unshuffle), "cell_gains": _state_dims(unet)}
    return dims if config.lean else dims | dict.fromkeys(("final_first", "final_skip"), dims["stem"])


def state_channels(config: Config) -> int:
    return config.latent * config.unshuffle**2 if config.lean else config.width


def _state_dims(unet: InfiniteUNet) -> Dims:
    return image(state_channels(unet.config), unet.config.unshuffle)


def _for_each_channel(weight: ops.Weights, unet: InfiniteUNet) -> ops.Weights:
    """Repeat a convolution that gives one unshuffled channel, so that it lines up with all the latent's."""
    return np.repeat(weight, unet.config.latent, 0)


def _lean_context(graph: Graph, unet: InfiniteUNet, mapping: Value, pan: Value) -> Context:
    """The fixed part of a lean UNet's first convolution, and what `_inject` reads, if the UNet has that layer."""
    cell, channels = unet.config.unshuffle, state_channels(unet.config)
    ms, gains = (ops.unshuffle(graph.input(name, image("bands")), cell) for name in ("ms", "gains"))
    of_latent, of_pan, of_gains = split_inputs(stem_from_offset(unet)[1], channels, 2 * cell**2)
    stem = ops.convolve(pan, of_pan, weights(unet.stem)[1])
    for cells, weight in ((ms, of_latent), (gains, of_gains)):
        stem = ops.add(stem, ops.from_bands(cells, mapping, weight, cell))
    return {"stem": stem, "cell_pan": pan, "cell_gains": ops.from_bands(gains, mapping, np.eye(channels), cell)}


def _paper_context(graph: Graph, unet: InfiniteUNet, mapping: Value, pan: Value) -> Context:
    """The parts of the paper's first and final convolutions that read only z_T and the PAN."""
    assert unet.final is not None
    width, channels = unet.config.width, unet.config.latent
    fixed = [ops.from_bands(graph.input("ms", image("bands")), mapping, np.eye(channels), 1), pan]
    stem = split_inputs(stem_from_offset(unet)[1], channels)
    context = {"stem": blocks.convolve_parts(fixed, stem, weights(unet.stem)[1])}
    for name, convolution in (("final_first", unet.final.first), ("final_skip", unet.final.skip)):
        weight, bias = weights(convolution)
        context[name] = blocks.convolve_parts(fixed, split_inputs(weight, width, channels)[1:], bias)
    return context


def _context(graph: Graph, unet: InfiniteUNet) -> Context:
    config = unet.config
    mapping = graph.input("mapping", ["batch", "bands", config.latent])
    pans = [ops.unshuffle(graph.input("pan", image(2 if config.lean else 1)), config.unshuffle)]
    for _ in unet.down:
        pans.append(ops.halve(pans[-1]))
    context = {name: ops.tanh(blocks.layer(pans[scale], s.pan)) for name, (scale, s) in _stages(unet).items()}
    return context | (_lean_context if config.lean else _paper_context)(graph, unet, mapping, pans[0])


def condition(graph: Graph, unet: InfiniteUNet) -> None:
    """All that depends on z_T and the PAN alone, hoisted out of the loop. The bands come in as they are, with T."""
    context = _context(graph, unet)
    for name, dims in _context_dims(unet).items():
        graph.output(name, context[name], dims)


def _inject(x: Value, unet: InfiniteUNet, pan: Value, gains: Value) -> Value:
    """The last layer of a UNet that injects: it corrects the conditioning's detail and gains, and multiplies them."""
    graph, places, channels = x.graph, unet.config.unshuffle**2, state_channels(unet.config)
    weight = weights(unet.out)[0]
    offset, extra_gains, extra_detail = np.split(weight, [channels, 2 * channels])
    detail = ops.convolve(pan, _for_each_channel(np.eye(2 * places)[1::2, :, None, None], unet))
    corrected = ops.add(ops.convolve(x, _for_each_channel(extra_detail, unet)), detail)
    extra = ops.multiply(ops.tanh(ops.convolve(x, extra_gains)), graph.constant(LARGEST_GAIN, x.dtype))
    result = ops.add(ops.convolve(x, offset), ops.add(ops.multiply(extra, detail), ops.multiply(corrected, gains)))
    if unet.config.latent % PANEL or places > PANEL:
        return result
    padded = np.pad(weight, ((0, PANEL - places), (0, 0), (0, 0), (0, 0)))
    return result.replaced_by("inject", x, padded, pan, gains)


def _with_optics(time: Value, unet: InfiniteUNet) -> Value:
    if unet.optics is None:
        return time
    return time + blocks.linear(time.graph.input("optics", ["batch", OPTICS]), unet.optics)


def _features(unet: InfiniteUNet, stem: Value | None, context: Context, time: Value) -> Value:
    """The encoder, the middle and the decoder. `stem` is the state's part of the first convolution, if any."""
    stages = _stages(unet)

    def stage(name: str, *parts: Value) -> Value:
        module = stages[name][1]
        x = parts[0] if module.block is None else blocks.residual(parts, module.block, time)
        x = blocks.layer(x, module.attention)
        return ops.add(blocks.interaction(blocks.layer(x, module.latent), context[name], module.interaction), x)

    x, skips = context["stem"] if stem is None else ops.add(stem, context["stem"]), []
    for scale in range(len(unet.encoder)):
        x = stage(f"encoder_{scale}", blocks.layer(x, unet.down[scale - 1]) if scale else x)
        skips.append(x)
    if unet.middle.before is not None:
        x = blocks.residual([x], unet.middle.before, time)
    x = blocks.residual([blocks.layer(x, unet.middle.attention)], unet.middle.after, time)
    for scale, skip in reversed(list(enumerate(skips))):
        x = stage(f"decoder_{scale}", *([ops.add(x, skip)] if unet.config.lean else [x, skip]))
        if scale:
            x = blocks.upsample(x, unet.up[scale - 1].get_submodule("1"))
    return x


def _denoise(graph: Graph, unet: InfiniteUNet, stem: Value | None) -> Value:
    """From the state's part of the first convolution, if any, to the prediction, in the form that `step` carries."""
    context = {name: graph.input(name, dims) for name, dims in _context_dims(unet).items()}
    time = graph.constant(time_table(unet), np.float32).op("Gather", graph.input("time", ["batch", 1], np.int32))
    time = _with_optics(time.along("Squeeze", [1]), unet)
    x = _features(unet, stem, context, time)
    if unet.config.injects:
        return _inject(x, unet, context["cell_pan"], context["cell_gains"])
    if unet.final is None:
        return blocks.layer(x, unet.out)
    first, skip = (
        ops.add(ops.convolve(x, split_inputs(weights(convolution)[0], unet.config.width)[0]), context[name])
        for name, convolution in (("final_first", unet.final.first), ("final_skip", unet.final.skip))
    )
    return ops.add(blocks.residual_branch(first, unet.final, time), skip)


def _decode(carried: Value, unet: InfiniteUNet) -> Value:
    """From the form that `step` carries to the latent's own channels."""
    config = unet.config
    return ops.shuffle(carried if config.lean else blocks.layer(carried, unet.out), config.unshuffle)


def _advance(state: Value, prediction: Value) -> Value:
    """The bridge's update of z_t − z_T: keep·state + weight·(ẑ_0 − z_T)."""
    return state * state.graph.input("keep", SCALAR) + prediction * state.graph.input("weight", SCALAR)


def step(graph: Graph, unet: InfiniteUNet) -> None:
    """One step of the bridge. The state is z_t − z_T in the UNet's own layout, and starts as zeros."""
    state = graph.input("state", _state_dims(unet))
    stem = ops.convolve(state, stem_from_offset(unet)[0] if unet.config.lean else narrow_stem(unet))
    graph.output("next_state", _advance(state, _denoise(graph, unet, stem)), _state_dims(unet))


def first_step(graph: Graph, unet: InfiniteUNet) -> None:
    """`step` from a state of zeros. It exists only as a program."""
    graph.output("next_state", _denoise(graph, unet, None) * graph.input("weight", SCALAR), _state_dims(unet))


def single_step(graph: Graph, unet: InfiniteUNet) -> None:
    """`condition`, `first_step` and `decode` for a run of one step, with the last convolution folded into T*.

    It exists only as a program, for a lean UNet that does not inject.
    """
    config, time = unet.config, _with_optics(graph.constant(time_table(unet)[-1:], np.float32), unet)
    x = _features(unet, None, _context(graph, unet), time)
    by_position = weights(unet.out)[0].reshape(1, config.unshuffle**2, config.latent, -1).swapaxes(2, 3)
    matrices = graph.constant(by_position, np.float32) @ graph.input("inverse", ["batch", config.latent, "bands"])
    graph.output("change", x.fused("to_bands", matrices, cell=config.unshuffle), image("bands"))


def decode(graph: Graph, unet: InfiniteUNet) -> None:
    """`step`'s state → the change to the bands, (z_t − z_T)·T*."""
    config, state = unet.config, graph.input("state", _state_dims(unet))
    matrix, depth = graph.input("inverse", ["batch", config.latent, "bands"]), config.latent
    if not config.lean:  # the last convolution is folded in too
        matrix, depth = (
            graph.constant(weights(unet.out)[0][None, :, :, 0, 0].swapaxes(1, 2), np.float32) @ matrix,
            config.width,
        )
    graph.output("change", ops.to_bands(state, matrix, depth, config.unshuffle), image("bands"))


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


def guided_step(graph: Graph, unet: InfiniteUNet) -> None:
    """One step with BPS. The state is z_t − z_T in the latent's own channels, where the gradient is defined.

    The sensor comes in as data, so that one graph serves them all; `unips.fusion.guidance` describes each input.
    """
    config = unet.config
    state = graph.input("state", image(config.latent))
    cells = ops.unshuffle(state, config.unshuffle)
    prediction = _decode(_denoise(graph, unet, ops.convolve(cells, stem_from_offset(unet)[0])), unet)
    bands = ops.to_bands(prediction, graph.input("to_bands", ["batch", config.latent, "bands"]), config.latent, 1)
    sensor, from_bands = _sensor_inputs(graph), graph.input("from_bands", ["batch", "bands", config.latent])
    result, seed, norm = _residual(bands, sensor, from_bands)

    divisor = graph.input("divisor", SCALAR) + norm * graph.input("own_norm", SCALAR)
    # Where r is 0 so is the gradient of ½‖r‖², and the floor only keeps 0/0 away.
    rate = graph.input("guidance", SCALAR) / divisor.op("Max", 1e-12) * -1
    if graph.kernels != "native":  # A large r is scaled down first, or beside a glint it would overflow fp16.
        excess = (norm / LARGEST_SEED).op("Max", 1)
        seed, rate = seed / excess, rate * excess
    descent = graph.gradient(result, seed, state) * rate
    graph.output("next_state", _advance(state, prediction) + descent, image(config.latent))
    graph.output("norm", norm, SCALAR)
