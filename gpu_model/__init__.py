"""Runs compiled Triton kernels without a GPU, and models what they would cost on one. See docs/gpu-model.md."""
