"""Time-stepping schemes, to pass as `scheme` to a method or to `simulate`."""

from jaxsv.schemes.almost_exact import AlmostExact
from jaxsv.schemes.quadratic_exponential import QE
from jaxsv.schemes.squared_gaussian import SquaredGaussian
from jaxsv.schemes.taylor import Euler, Milstein

__all__ = ["QE", "AlmostExact", "Euler", "Milstein", "SquaredGaussian"]
