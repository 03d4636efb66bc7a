"""Models that a user states by their drift and diffusion."""

from jaxsv.models.diffusion.model import Diffusion

__all__ = ["Diffusion"]
