"""Our own CPU kernels, in C, and how they are compiled, loaded and called. The network and fusion both use them."""

PANEL = 16  # One panel of a packed matrix has so many columns, as in c/multiply.h.
