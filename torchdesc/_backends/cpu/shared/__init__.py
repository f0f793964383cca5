"""What several CPU kernels use."""
