"""Prices by expansion around Black-Scholes."""

from jaxsv.methods.perturbation.method import Perturbation

__all__ = ["Perturbation"]
