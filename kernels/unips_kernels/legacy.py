"""What only the networks that releases 0.1.0 and 0.2.0 stored need of the kernels."""

INTERACTION_WIDTHS = 48, 64, 128, 256
