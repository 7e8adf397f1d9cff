"""An earlier UNet's four graphs: `condition` once a tile, `step` or `guided_step` once a step, then `decode`.

Each takes a UNet that has been through `rewrites.onnx_cell_order`.
"""

from typing import cast

import numpy as np

from unips.inference.backends.native.calls import PANEL
from unips_export.onnx import ops
from unips_export.onnx.bridge import advance, finish_guided_step, look_up_time
from unips_export.onnx.legacy import blocks
from unips_export.onnx.legacy.rewrites import narrow_stem, stem_from_offset
from unips_export.onnx.nano.blocks import interaction
from unips_export.onnx.nano.rewrites import time_table
from unips_export.onnx.ports import SCALAR, Context, image
from unips_export.onnx.weights import Weights, split_inputs, weights
from unips_export.onnx.writer import Dims, Graph, Value
from unips_model.legacy.unet import LARGEST_GAIN, EarlierUNet, Stage
from unips_model.nano.config import OPTICS


def _stages(unet: EarlierUNet) -> dict[str, tuple[int, Stage]]:
    sides = ("encoder", unet.encoder), ("decoder", unet.decoder)
    return {f"{side}_{scale}": (scale, cast(Stage, s)) for side, stages in sides for scale, s in enumerate(stages)}


def _context_dims(unet: EarlierUNet) -> dict[str, Dims]:
    """The tensors that `condition` hands to each step."""
    config = unet.config
    dims = {"stem": image(config.width, config.unshuffle)}
    for name, (scale, stage) in _stages(unet).items():
        dims[name] = image(stage.interaction.project.out_channels, config.unshuffle << scale)
    if config.injects:
        return dims | {"cell_pan": image(2 * config.unshuffle**2, config.unshuffle), "cell_gains": _state_dims(unet)}
    return dims if config.lean else dims | dict.fromkeys(("final_first", "final_skip"), dims["stem"])


def _state_dims(unet: EarlierUNet) -> Dims:
    return image(unet.config.state_channels, unet.config.unshuffle)


def _for_each_channel(weight: Weights, unet: EarlierUNet) -> Weights:
    """Repeat a convolution that gives one unshuffled channel, so that it lines up with all the latent's."""
    return np.repeat(weight, unet.config.latent, 0)


def _lean_context(graph: Graph, unet: EarlierUNet, mapping: Value, pan: Value) -> Context:
    """The fixed part of a lean UNet's first convolution, and what `_inject` reads, if the UNet has that layer."""
    cell, channels = unet.config.unshuffle, unet.config.state_channels
    ms, gains = (ops.unshuffle(graph.input(name, image("bands")), cell) for name in ("ms", "gains"))
    of_latent, of_pan, of_gains = split_inputs(stem_from_offset(unet)[1], channels, 2 * cell**2)
    stem = ops.convolve(pan, of_pan, weights(unet.stem)[1])
    for cells, weight in ((ms, of_latent), (gains, of_gains)):
        stem = ops.add(stem, ops.from_bands(cells, mapping, weight, cell))
    return {"stem": stem, "cell_pan": pan, "cell_gains": ops.from_bands(gains, mapping, np.eye(channels), cell)}


def _paper_context(graph: Graph, unet: EarlierUNet, mapping: Value, pan: Value) -> Context:
    """The parts of the paper's first and final convolutions that read only z_T and the PAN."""
    assert unet.final is not None
    width, channels = unet.config.width, unet.config.latent
    fixed = [ops.from_bands(graph.input("ms", image("bands")), mapping, np.eye(channels), 1), pan]
    stem = split_inputs(stem_from_offset(unet)[1], channels)
    context = {"stem": ops.convolve_parts(fixed, stem, weights(unet.stem)[1])}
    for name, convolution in (("final_first", unet.final.first), ("final_skip", unet.final.skip)):
        weight, bias = weights(convolution)
        context[name] = ops.convolve_parts(fixed, split_inputs(weight, width, channels)[1:], bias)
    return context


def _context(graph: Graph, unet: EarlierUNet) -> Context:
    config = unet.config
    mapping = graph.input("mapping", ["batch", "bands", config.latent])
    pans = [ops.unshuffle(graph.input("pan", image(2 if config.lean else 1)), config.unshuffle)]
    for _ in unet.down:
        pans.append(ops.halve(pans[-1]))
    context = {name: ops.tanh(blocks.layer(pans[scale], s.pan)) for name, (scale, s) in _stages(unet).items()}
    return context | (_lean_context if config.lean else _paper_context)(graph, unet, mapping, pans[0])


def condition(graph: Graph, unet: EarlierUNet) -> None:
    """All that depends on z_T and the PAN alone, hoisted out of the loop. The bands come in as they are, with T."""
    context = _context(graph, unet)
    for name, dims in _context_dims(unet).items():
        graph.output(name, context[name], dims)


def _inject(x: Value, unet: EarlierUNet, pan: Value, gains: Value) -> Value:
    """The last layer of a UNet that injects: it corrects the conditioning's detail and gains, and multiplies them."""
    graph, places, channels = x.graph, unet.config.unshuffle**2, unet.config.state_channels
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


def _with_optics(time: Value, unet: EarlierUNet) -> Value:
    if unet.optics is None:
        return time
    return time + ops.linear(time.graph.input("optics", ["batch", OPTICS]), unet.optics)


def _features(unet: EarlierUNet, stem: Value | None, context: Context, time: Value) -> Value:
    """The encoder, the middle and the decoder. `stem` is the state's part of the first convolution, if any."""
    stages = _stages(unet)

    def stage(name: str, *parts: Value) -> Value:
        module = stages[name][1]
        x = parts[0] if module.block is None else blocks.residual(parts, module.block, time)
        x = blocks.layer(x, module.attention)
        return ops.add(interaction(blocks.layer(x, module.latent), context[name], module.interaction), x)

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


def _denoise(graph: Graph, unet: EarlierUNet, stem: Value | None) -> Value:
    """From the state's part of the first convolution, if any, to the prediction, in the form that `step` carries."""
    context = {name: graph.input(name, dims) for name, dims in _context_dims(unet).items()}
    time = _with_optics(look_up_time(graph, time_table(unet)), unet)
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


def _decode(carried: Value, unet: EarlierUNet) -> Value:
    """From the form that `step` carries to the latent's own channels."""
    config = unet.config
    return ops.shuffle(carried if config.lean else blocks.layer(carried, unet.out), config.unshuffle)


def step(graph: Graph, unet: EarlierUNet) -> None:
    """One step of the bridge. The state is z_t − z_T in the UNet's own layout, and starts as zeros."""
    state = graph.input("state", _state_dims(unet))
    stem = ops.convolve(state, stem_from_offset(unet)[0] if unet.config.lean else narrow_stem(unet))
    graph.output("next_state", advance(state, _denoise(graph, unet, stem)), _state_dims(unet))


def first_step(graph: Graph, unet: EarlierUNet) -> None:
    """`step` from a state of zeros. It exists only as a program."""
    graph.output("next_state", _denoise(graph, unet, None) * graph.input("weight", SCALAR), _state_dims(unet))


def decode(graph: Graph, unet: EarlierUNet) -> None:
    """`step`'s state → the change to the bands, (z_t − z_T)·T*."""
    config, state = unet.config, graph.input("state", _state_dims(unet))
    matrix, depth = graph.input("inverse", ["batch", config.latent, "bands"]), config.latent
    if not config.lean:  # the last convolution is folded in too
        matrix, depth = (
            graph.constant(weights(unet.out)[0][None, :, :, 0, 0].swapaxes(1, 2), np.float32) @ matrix,
            config.width,
        )
    graph.output("change", ops.to_bands(state, matrix, depth, config.unshuffle), image("bands"))


def guided_step(graph: Graph, unet: EarlierUNet) -> None:
    """One step with BPS. The state is z_t − z_T in the latent's own channels, where the gradient is defined."""
    config = unet.config
    state = graph.input("state", image(config.latent))
    cells = ops.unshuffle(state, config.unshuffle)
    prediction = _decode(_denoise(graph, unet, ops.convolve(cells, stem_from_offset(unet)[0])), unet)
    finish_guided_step(state, prediction, config.latent)
