"""Peaks, their fits and maps, and orientations."""
