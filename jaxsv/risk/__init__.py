"""Greeks: the derivatives of a method's replicates, and so each with its own standard error."""

from jaxsv.risk.sensitivities import Greeks, greeks

__all__ = ["Greeks", "greeks"]
