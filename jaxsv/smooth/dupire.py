"""Dupire's forward equation on the nodes of the splines, by implicit steps.

Whatever the local variance, as long as it is positive, an implicit step keeps the prices convex
and raises them (Andreasen and Huge). So a fit can move the local variance freely.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv

from jaxsv.smooth.splines import ENDS, nodes_of

# Subnormal numbers are slow, and a sensitivity this small moves nothing.
_NEGLIGIBLE = 1e-100


class Path(NamedTuple):
    """The diagonal mass of each step, and the time values before the first and after each."""

    masses: np.ndarray
    values: np.ndarray

    @property
    def gains(self) -> np.ndarray:
        return np.diff(self.values, axis=0)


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

        self._diagonal, self._beside = self.per_gap[:-1] + self.per_gap[1:], -self.per_gap[1:-1]

    def path(self, start: np.ndarray, variances: np.ndarray) -> Path:
        """From time values, and the variance that each step spends at each node."""
        masses, values = 1 / (variances * self.scale), [start]
        for mass in masses:
            values.append(self._solve(mass, mass * values[-1] + self.kink))
        return Path(masses, np.array(values))

    def step_back(self, mass: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """From slopes in the values after a step, a row for each function, to those before it.

        Times the step's gain, they are also the slopes in its log variance.
        """
        return mass * self._solve(mass, slopes.T).T

    def tangents(
        self,
        path: Path,
        start: np.ndarray,
        shapes: np.ndarray,
        slopes: np.ndarray,
        extra: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """First and second derivatives along a path.

        Args:
            path: The steps.
            start: Moves of its first values, a row each.
            shapes: Moves of the log variance, a row each.
            slopes: Those of some function in the values before each step.
            extra: What each step adds to the last shape. It is small, and counts to first order.

        Returns:
            The moves of the last values, for both kinds in turn. Then the steps' share of that
            function's second derivatives, between each shape and each move.
        """
        moves, own = np.concatenate([start, np.zeros_like(shapes)]), slice(len(start), None)
        gains, crossed = path.gains, -slopes[0] * moves
        falls = -np.diff(slopes, axis=0, append=0.0)
        for step, (mass, gain, fall) in enumerate(zip(path.masses, gains, falls, strict=True)):
            moves[own] += gain * shapes
            if extra is not None:
                moves[-1] += gain * extra[step]
            moves *= mass
            moves = self._solve(mass, moves.T).T
            crossed += fall * moves
        moves[np.abs(moves) < _NEGLIGIBLE] = 0.0
        second = shapes @ crossed.T
        second[:, own] += second[:, own].T - shapes * (slopes * gains).sum(axis=0) @ shapes.T
        return moves, second

    def _solve(self, mass: np.ndarray, right: np.ndarray) -> np.ndarray:
        return dptsv(mass + self._diagonal, self._beside, right)[2]
