"""Monte Carlo on the spot itself, with importance sampling and control variates."""

from jaxsv.methods.monte_carlo.method import MonteCarlo

__all__ = ["MonteCarlo"]
