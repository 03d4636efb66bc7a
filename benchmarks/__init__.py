"""Benchmarks beside QuantLib and PyFENG. `python -m benchmarks` runs them all."""
