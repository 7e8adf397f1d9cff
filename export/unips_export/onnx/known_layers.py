"""Refusing a model with a layer that the exporter cannot write."""

from torch import nn

from unips.errors import ModelError


def unknown_layer(module: nn.Module) -> ModelError:
    name = f"{type(module).__name__}({module.extra_repr()})"
    return ModelError(f'the exporter has no graph ops for the layer {name}: see "Adding a layer" in docs/export.md')
