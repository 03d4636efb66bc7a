"""The pricing equation, solved on a grid in the spot and one volatility factor."""

from jaxsv.methods.finite_difference.method import FiniteDifference

__all__ = ["FiniteDifference"]
