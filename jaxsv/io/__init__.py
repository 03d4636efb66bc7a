"""Turn users' files into a surface; save and load models."""

from jaxsv.io.reader import read_surface

__all__ = ["read_surface"]
