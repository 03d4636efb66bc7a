"""Dupire's forward equation on the nodes of the splines, by implicit steps.

Whatever the local variance, as long as it is positive, an implicit step keeps the prices convex
and raises them (Andreasen and Huge). So a fit can move the local variance freely.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dptsv

from jaxsv.smooth.splines import ENDS, nodes_of

# Subnormal numbers are slow, and a sensitivity this small moves nothing.
_NEGLIGIBLE = 1e-100


class Dupire:
    """∂C/∂t = ½σ²K² ∂²C/∂K² on a forward of 1, for time values, which are precise however small."""

    def __init__(self, knots: np.ndarray) -> None:
        nodes = nodes_of(knots)[ENDS - 1 : 1 - ENDS]
        gaps = np.diff(nodes)
        self.nodes, self.per_gap = nodes[1:-1], 1 / gaps
        # Dividing each row by this makes the system symmetric, and spares it any pivoting.
        self.scale = self.nodes**2 / (gaps[:-1] + gaps[1:])
        # The jump in the payoff's slope, which the two nodes about the forward share.
        self.kink = np.diff(np.clip((nodes[1:] - 1) / gaps, 0.0, 1.0))

    def steps(
        self, values: np.ndarray, variance: np.ndarray, times: np.ndarray
    ) -> Iterator[np.ndarray]:
        """From the time values at the first of the times, those at each of the others."""
        for length in np.diff(times):
            mass = 1 / (variance * length * self.scale)
            values = self._solve(mass, mass * values + self.kink)
            yield values

    def sensitivities(
        self, path: list[np.ndarray], variance: np.ndarray, times: np.ndarray, shapes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of the last values of a path: to its first, and to each shape in the log variance."""
        size = len(variance) if path[0].any() else 0  # nothing moves today's
        both = np.eye(len(variance), size + shapes.shape[1], order="F")
        both[:, size:] = 0.0
        for length, (earlier, later) in zip(np.diff(times), pairwise(path), strict=True):
            mass = 1 / (variance * length * self.scale)
            both[:, size:] += (later - earlier)[:, None] * shapes
            both *= mass[:, None]
            both = self._solve(mass, both)
        both[both < _NEGLIGIBLE] = 0.0
        return both[:, :size] if size else np.zeros((len(both), len(both))), both[:, size:]

    def _solve(self, mass: np.ndarray, right: np.ndarray) -> np.ndarray:
        diagonal = mass + self.per_gap[:-1] + self.per_gap[1:]
        return dptsv(diagonal, -self.per_gap[1:-1], right, overwrite_b=True)[2]
