"""What differs between PyTorch's releases and modes, and between the failures of libraries."""
