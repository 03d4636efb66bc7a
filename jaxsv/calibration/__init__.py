"""Fit a model to a surface by differentiating a method."""
