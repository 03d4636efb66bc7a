"""The rough Bergomi model."""

from jaxsv.models.rough_bergomi.model import RoughBergomi

__all__ = ["RoughBergomi"]
