"""The hot operations: each a PyTorch definition, with its CPU kernel under the same name in ``kernels``."""
