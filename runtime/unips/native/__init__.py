"""Our own CPU kernels, in C, and how they are compiled, loaded and called. The network and fusion both use them."""
