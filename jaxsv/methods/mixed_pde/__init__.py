"""The mixed Monte Carlo / PDE method: a problem in the log spot on each volatility path."""

from jaxsv.methods.mixed_pde.method import MixedPDE

__all__ = ["MixedPDE"]
