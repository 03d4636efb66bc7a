"""Compiling a function, and keeping the result."""
