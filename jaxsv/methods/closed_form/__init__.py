"""Formulas under Black-Scholes."""

from jaxsv.methods.closed_form.method import ClosedForm

__all__ = ["ClosedForm"]
