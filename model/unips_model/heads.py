"""The size of the UNets' attention, which the fused kernels rely on."""

HEADS = 4
HEAD_WIDTH = 32
