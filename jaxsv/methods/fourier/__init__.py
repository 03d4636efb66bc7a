"""Prices from a characteristic function."""

from jaxsv.methods.fourier.method import Fourier

__all__ = ["Fourier"]
