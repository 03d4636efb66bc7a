"""A volatility with a fast factor and a slow one."""

from jaxsv.models.multiscale.model import Multiscale

__all__ = ["Multiscale"]
