"""Histograms of gradients for SIFT and HOG, and their normalisation."""
