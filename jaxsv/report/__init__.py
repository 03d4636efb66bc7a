"""Plots of a fit, and one HTML page that holds them all. Matplotlib loads with the first plot."""

from jaxsv.report.page import html, write
from jaxsv.report.plots import history, residuals, smiles, term_structure

__all__ = ["history", "html", "residuals", "smiles", "term_structure", "write"]
