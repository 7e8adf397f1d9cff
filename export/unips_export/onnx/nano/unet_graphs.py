"""The UNet's four graphs: `condition` once a tile, `step` or `guided_step` once a step, then `decode`.

Each takes a UNet that has been through `rewrites.onnx_cell_order`.
"""

from typing import cast

import numpy as np

from unips_export.onnx import ops
from unips_export.onnx.bridge import advance, finish_guided_step, look_up_time
from unips_export.onnx.nano import blocks
from unips_export.onnx.nano.rewrites import stem_parts, time_table
from unips_export.onnx.ports import SCALAR, Context, image
from unips_export.onnx.weights import weights
from unips_export.onnx.writer import Dims, Graph, Value
from unips_model.nano.config import OPTICS
from unips_model.nano.unet import InfiniteUNet, Stage


def _stages(unet: InfiniteUNet) -> dict[str, tuple[int, Stage]]:
    sides = ("encoder", unet.encoder), ("decoder", unet.decoder)
    return {f"{side}_{scale}": (scale, cast(Stage, s)) for side, stages in sides for scale, s in enumerate(stages)}


def _context_dims(unet: InfiniteUNet) -> dict[str, Dims]:
    """The tensors that `condition` hands to each step."""
    width, cell = unet.config.width, unet.config.unshuffle
    return {"stem": image(width, cell)} | {
        name: image(width, cell << scale) for name, (scale, _) in _stages(unet).items()
    }


def _state_dims(unet: InfiniteUNet) -> Dims:
    return image(unet.config.state_channels, unet.config.unshuffle)


def _context(graph: Graph, unet: InfiniteUNet) -> Context:
    """The PAN's side of each interaction block, and the part of the first convolution that does not read the state."""
    cell, mapping = unet.config.unshuffle, graph.input("mapping", ["batch", "bands", unet.config.latent])
    pans = [ops.unshuffle(graph.input("pan", image(2)), cell)]
    for _ in unet.down:
        pans.append(ops.halve(pans[-1]))
    context = {name: ops.tanh(blocks.layer(pans[scale], s.pan)) for name, (scale, s) in _stages(unet).items()}
    ms, gains = (ops.unshuffle(graph.input(name, image("bands")), cell) for name in ("ms", "gains"))
    _, of_latent, of_pan, of_gains = stem_parts(unet)
    stem = ops.convolve(pans[0], of_pan, weights(unet.stem)[1])
    for cells, weight in ((ms, of_latent), (gains, of_gains)):
        stem = ops.add(stem, ops.from_bands(cells, mapping, weight, cell))
    return context | {"stem": stem}


def condition(graph: Graph, unet: InfiniteUNet) -> None:
    """All that depends on z_T and the PAN alone, hoisted out of the loop. The bands come in as they are, with T."""
    context = _context(graph, unet)
    for name, dims in _context_dims(unet).items():
        graph.output(name, context[name], dims)


def _with_optics(time: Value, unet: InfiniteUNet) -> Value:
    return time + ops.linear(time.graph.input("optics", ["batch", OPTICS]), unet.optics)


def _features(unet: InfiniteUNet, stem: Value | None, context: Context, time: Value) -> Value:
    """The encoder, the middle and the decoder. `stem` is the state's part of the first convolution, if any."""
    stages = _stages(unet)

    def stage(name: str, x: Value) -> Value:
        module = stages[name][1]
        x = x if module.block is None else blocks.residual(x, module.block, time)
        return ops.add(blocks.interaction(blocks.layer(x, module.latent), context[name], module.interaction), x)

    x, skips = context["stem"] if stem is None else ops.add(stem, context["stem"]), []
    for scale in range(len(unet.encoder)):
        x = stage(f"encoder_{scale}", blocks.layer(x, unet.down[scale - 1]) if scale else x)
        skips.append(x)
    x = blocks.residual(x, unet.middle.after, time)
    for scale, skip in reversed(list(enumerate(skips))):
        x = stage(f"decoder_{scale}", ops.add(x, skip))
        if scale:
            x = blocks.upsample(x, unet.up[scale - 1].get_submodule("1"))
    return x


def _denoise(graph: Graph, unet: InfiniteUNet, state: Value | None) -> Value:
    """From the state in cells, or None for one of zeros, to the prediction in cells."""
    stem = None if state is None else ops.convolve(state, stem_parts(unet)[0])
    context = {name: graph.input(name, dims) for name, dims in _context_dims(unet).items()}
    time = _with_optics(look_up_time(graph, time_table(unet)), unet)
    return blocks.layer(_features(unet, stem, context, time), unet.out)


def step(graph: Graph, unet: InfiniteUNet) -> None:
    """One step of the bridge. The state is z_t − z_T in cells, and starts as zeros."""
    state = graph.input("state", _state_dims(unet))
    graph.output("next_state", advance(state, _denoise(graph, unet, state)), _state_dims(unet))


def first_step(graph: Graph, unet: InfiniteUNet) -> None:
    """`step` from a state of zeros. It exists only as a program."""
    graph.output("next_state", _denoise(graph, unet, None) * graph.input("weight", SCALAR), _state_dims(unet))


def single_step(graph: Graph, unet: InfiniteUNet) -> None:
    """`condition`, `first_step` and `decode` for a run of one step, with the last convolution folded into T*.

    It exists only as a program.
    """
    config, time = unet.config, _with_optics(graph.constant(time_table(unet)[-1:], np.float32), unet)
    x = _features(unet, None, _context(graph, unet), time)
    by_position = weights(unet.out)[0].reshape(1, config.unshuffle**2, config.latent, -1).swapaxes(2, 3)
    matrices = graph.constant(by_position, np.float32) @ graph.input("inverse", ["batch", config.latent, "bands"])
    graph.output("change", x.fused("to_bands", matrices, cell=config.unshuffle), image("bands"))


def decode(graph: Graph, unet: InfiniteUNet) -> None:
    """`step`'s state → the change to the bands, (z_t − z_T)·T*."""
    config, state = unet.config, graph.input("state", _state_dims(unet))
    inverse = graph.input("inverse", ["batch", config.latent, "bands"])
    graph.output("change", ops.to_bands(state, inverse, config.latent, config.unshuffle), image("bands"))


def guided_step(graph: Graph, unet: InfiniteUNet) -> None:
    """One step with BPS. The state is z_t − z_T in the latent's own channels, where the gradient is defined."""
    config = unet.config
    state = graph.input("state", image(config.latent))
    prediction = ops.shuffle(_denoise(graph, unet, ops.unshuffle(state, config.unshuffle)), config.unshuffle)
    finish_guided_step(state, prediction, config.latent)
