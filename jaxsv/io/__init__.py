"""Turn users' files into a surface; save and load models."""

from jaxsv.io.quotes.reader import read_surface
from jaxsv.io.storage import load, save

__all__ = ["load", "read_surface", "save"]
