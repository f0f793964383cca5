"""The pyramid, and sampling patches from it."""
