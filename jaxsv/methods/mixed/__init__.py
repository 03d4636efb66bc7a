"""The mixed Monte Carlo / Black-Scholes method."""

from jaxsv.methods.mixed.method import Mixed

__all__ = ["Mixed"]
