"""The SABR model."""

from jaxsv.models.sabr.model import Sabr

__all__ = ["Sabr"]
