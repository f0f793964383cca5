"""Nearest neighbours, the ratio test and guidance."""
