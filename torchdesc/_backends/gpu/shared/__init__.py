"""What several GPU kernels use."""
