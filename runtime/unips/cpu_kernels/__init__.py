"""Our own CPU kernels, in C, and how they are compiled, loaded and called. The network and fusion both use them."""

PANEL = 16  # columns in one panel of a packed matrix, as in kernels/multiply.h
