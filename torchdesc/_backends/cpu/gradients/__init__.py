"""Histograms of gradients, and their normalisation."""
