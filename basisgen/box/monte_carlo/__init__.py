"""Perceptrons trained on fresh random points at every step."""
