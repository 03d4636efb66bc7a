"""A surface through the quotes that is smooth and free of arbitrage."""

from jaxsv.smooth.surface import SmoothSurface

__all__ = ["SmoothSurface"]
