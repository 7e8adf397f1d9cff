"""Programs for the native CPU kernels."""
