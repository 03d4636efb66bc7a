"""Early exercise by regression on simulated paths."""

from jaxsv.methods.longstaff_schwartz.method import LongstaffSchwartz

__all__ = ["LongstaffSchwartz"]
