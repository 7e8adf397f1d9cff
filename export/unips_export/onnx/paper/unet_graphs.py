"""The UNet's four graphs: `condition` once a tile, `step` or `guided_step` once a step, then `decode`."""

from typing import cast

import numpy as np
import torch

from unips_export.onnx import ops
from unips_export.onnx.bridge import advance, finish_guided_step, look_up_time
from unips_export.onnx.paper import triton_layers
from unips_export.onnx.paper.interaction import interaction
from unips_export.onnx.paper.layers import Affine, filter_of, finish_residual, layer, normalise, pan_residual, residual
from unips_export.onnx.ports import Context, image
from unips_export.onnx.weights import Weights, array, split_inputs, weights
from unips_export.onnx.writer import Dims, Graph, Value
from unips_model.bridge import POINTS
from unips_model.paper.layers import ResidualBlock
from unips_model.paper.unet import Branch, InfiniteUNet, Stage

Films = dict[ResidualBlock, Affine]


def _stages(unet: InfiniteUNet) -> dict[str, tuple[int, Stage]]:
    """Each stage and its scale, by name, in the order that they run."""
    encoder, decoder = (cast(list[Stage], list(side)) for side in (unet.encoder, unet.decoder))
    down, up = enumerate(encoder), zip(reversed(range(len(decoder))), decoder, strict=True)
    sides = ("encoder", down), ("decoder", up)
    return {f"{side}_{scale}": (scale, stage) for side, stages in sides for scale, stage in stages}


def _context_dims(unet: InfiniteUNet) -> dict[str, Dims]:
    """The tensors that `condition` hands to each step."""
    dims = {"latent": image(unet.config.latent)}
    dims |= dict.fromkeys(("stem", "final_first", "final_skip"), image(unet.config.width))
    for name, (scale, stage) in _stages(unet).items():
        dims |= {name: image(stage.pan.first.first.out_channels, 1 << scale), f"pan_{scale}": image(1, 1 << scale)}
    return dims


def _stem_filters(unet: InfiniteUNet) -> list[Weights]:
    """The first convolution's weights for z_t − z_T, for z_T and for the PAN.

    The offset starts at zero, so half precision loses none of it to the size of z_T.
    """
    of_state, of_latent, of_pan = split_inputs(filter_of(unet.stem)[0], *[unet.config.latent] * 2)
    return [of_state, of_state + of_latent, of_pan]


def condition(graph: Graph, unet: InfiniteUNet) -> None:
    """All that depends on z_T and the PAN alone, hoisted out of the loop.

    A PAN branch reads the time, so only its first convolution and norm are here.
    """
    config = unet.config
    mapping = graph.input("mapping", ["batch", "bands", config.latent])
    latent = ops.from_bands(graph.input("ms", image("bands")), mapping, 2 * np.eye(config.latent), 1) + -1
    pan = graph.input("pan", image(1))
    pans = [(pan * 2 + -1).replaced_by("to_signed", pan)]
    while len(pans) < len(unet.encoder):
        pans.append(ops.halve(pans[-1]))

    context = {"latent": latent} | {f"pan_{scale}": pan for scale, pan in enumerate(pans)}
    context["stem"] = ops.convolve_parts([latent, pans[0]], _stem_filters(unet)[1:], filter_of(unet.stem)[1])
    for name, convolution in (("final_first", unet.final.first), ("final_skip", unet.final.skip)):
        weight, bias = filter_of(convolution)
        context[name] = ops.convolve_parts(
            [latent, pans[0]], split_inputs(weight, config.width, config.latent)[1:], bias
        )
    for name, (scale, stage) in _stages(unet).items():
        block = stage.pan.first
        ones = np.ones((1, block.first.out_channels, 1, 1))
        unchanged = Affine(graph.constant(ones, np.float32), graph.constant(0 * ones, np.float32))
        context[name] = normalise(layer(pans[scale], block.first), block.first_norm, unchanged)
    for name, dims in _context_dims(unet).items():
        graph.output(name, context[name], dims)


def _films(graph: Graph, unet: InfiniteUNet) -> Films:
    """For each residual block, its first norm's gain γ and offset β merged with the time's scale and shift.

    They are γ·(1 + scale) and β·(1 + scale) + shift. All are linear in the time's embedding, so one product gives them.
    """
    blocks, rows = [module for module in unet.modules() if isinstance(module, ResidualBlock)], []
    for block in blocks:
        scale, shift = np.split(np.column_stack([np.asarray(part) for part in weights(block.film)]), 2)
        scale[:, -1] += 1  # The last column is the bias.
        gain, offset = (array(values)[:, None] for values in (block.first_norm.weight, block.first_norm.bias))
        rows += [gain * scale, offset * scale + shift]
    table, matrix = array(unet.embed_time(torch.arange(POINTS, dtype=unet.out.weight.dtype))), np.concatenate(rows)
    merged = (look_up_time(graph, table) @ matrix[:, :-1].T + matrix[:, -1]).along("Unsqueeze", [2, 3])
    sizes = graph.constant([len(part) for part in rows], np.int64)
    parts = graph.node("Split", [merged, sizes], [merged.dtype] * len(rows), axis=1)
    return {block: Affine(*parts[2 * index : 2 * index + 2]) for index, block in enumerate(blocks)}


def _finish_branch(x: Value, branch: Branch, films: Films) -> Value:
    """A branch, from the result of its first residual block."""
    return layer(residual([x], branch.second, films[branch.second]), branch.attention)


def _stage(parts: list[Value], stage: Stage, normalised_pan: Value, pan: Value, films: Films) -> Value:
    of_pan = _finish_branch(
        pan_residual(normalised_pan, pan, stage.pan.first, films[stage.pan.first]), stage.pan, films
    )
    of_latent = _finish_branch(residual(parts, stage.latent.first, films[stage.latent.first]), stage.latent, films)
    return interaction(of_latent, of_pan, stage.interaction)


def _final_block(x: Value, unet: InfiniteUNet, context: Context, films: Films) -> Value:
    """The last residual block. `condition` has worked out the parts that read z_T and the PAN."""
    first, skip = (
        ops.convolve(x, split_inputs(filter_of(convolution)[0], unet.config.width)[0])
        for convolution in (unet.final.first, unet.final.skip)
    )
    first = ops.add(first, context["final_first"])
    return finish_residual(first, films[unet.final], unet.final, [skip, context["final_skip"]])


def _denoise(state: Value, unet: InfiniteUNet) -> tuple[Value, Value]:
    """z_t − z_T → ẑ_0 before its clamp; and z_T."""
    graph, skips = state.graph, list[Value]()
    context = {name: graph.input(name, dims) for name, dims in _context_dims(unet).items()}
    films, x = _films(graph, unet), ops.add(ops.convolve(state, _stem_filters(unet)[0]), context["stem"])
    for name, (scale, stage) in _stages(unet).items():
        is_encoder = name.startswith("encoder")
        x = _stage([x] if is_encoder else [x, skips.pop()], stage, context[name], context[f"pan_{scale}"], films)
        if is_encoder:
            skips.append(x)
        x = layer(x, stage.resample)
        if stage is unet.encoder[-1]:
            x = layer(residual([x], unet.middle_first, films[unet.middle_first]), unet.middle_attention)
            x = residual([x], unet.middle_second, films[unet.middle_second])
    return layer(_final_block(x, unet, context, films), unet.out), context["latent"]


def step(graph: Graph, unet: InfiniteUNet) -> None:
    """One step of the bridge. The state is z_t − z_T, and starts as zeros."""
    state = graph.input("state", image(unet.config.latent))
    estimate, latent = _denoise(state, unet)
    if graph.kernels == "torch":
        next_state = triton_layers.bridge_update(estimate, unet.config.latent, latent, state)
    else:
        next_state = advance(state, ops.clamp(estimate) - latent)
    graph.output("next_state", next_state, image(unet.config.latent))


def guided_step(graph: Graph, unet: InfiniteUNet) -> None:
    """One step with BPS, on the same state."""
    state = graph.input("state", image(unet.config.latent))
    estimate, latent = _denoise(state, unet)
    finish_guided_step(state, ops.subtract(ops.clamp(estimate), latent), unet.config.latent)


def decode(graph: Graph, unet: InfiniteUNet) -> None:
    """The last state → the change to the bands, ½(z_0 − z_T)·T*."""
    latent = unet.config.latent
    state, inverse = graph.input("state", image(latent)), graph.input("inverse", ["batch", latent, "bands"])
    graph.output("change", ops.to_bands(state, inverse * 0.5, latent, 1), image("bands"))
