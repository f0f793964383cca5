"""The ``torchdesc`` command."""
