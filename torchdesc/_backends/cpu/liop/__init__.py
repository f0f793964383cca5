"""Ranks, and LIOP's hard and soft histograms."""
