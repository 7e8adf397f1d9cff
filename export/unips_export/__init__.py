"""Checkpoint → rewritten ONNX graphs → engines, each verified against the reference."""
