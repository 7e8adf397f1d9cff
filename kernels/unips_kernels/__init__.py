"""OpenAI Triton kernels for UniPS, as PyTorch ops and TensorRT plugins. Never run on a GPU: see docs/gpu.md."""
