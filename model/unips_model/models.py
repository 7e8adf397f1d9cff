"""Making a network of either family."""

import torch
from torch import nn

from unips_model.legacy.config import EarlierConfig
from unips_model.legacy.unet import EarlierUNet
from unips_model.nano.network import Nano
from unips_model.paper.config import PaperConfig
from unips_model.paper.layers import ChannelNorm, LinearAttention
from unips_model.paper.network import UniPS
from unips_model.variants import Config

Model = UniPS | Nano
# The paper's linear attention divides by the number of pixels, so under small weights its bias would hide it.
ATTENTION_GAIN = 1000


def new_model(config: Config) -> Model:
    if isinstance(config, EarlierConfig):
        return Nano(config, EarlierUNet)
    return UniPS(config) if isinstance(config, PaperConfig) else Nano(config)


def random_model(config: Config, seed: int = 0) -> Model:
    """Seeded weights under which every layer matters, unlike those that training starts from."""
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.manual_seed(seed)
        model = new_model(config)
        if isinstance(model, Nano):
            model.unet.out.reset_parameters()
            model.mit.experts.out.normal_(0, 0.3)
        for module in model.modules():
            if isinstance(module, nn.GroupNorm | nn.LayerNorm):
                module.weight.normal_(1, 0.1)
                module.bias.normal_(0, 0.1)
            elif isinstance(module, ChannelNorm):
                module.gain.normal_(1, 0.1)
            elif isinstance(module, LinearAttention):
                module.qkv.weight.mul_(2)
                module.out.weight.mul_(ATTENTION_GAIN)
    return model.eval()
