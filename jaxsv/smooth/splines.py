"""Option prices as quintic B-splines in moneyness, the strike over the forward.

A spline is convex if the polygon of its coefficients is, and lies above another if its
coefficients do. So prices that have no arbitrage at the nodes have none anywhere. Quintics give a
cubic density, where cubics would leave ripples in the local vol.
"""

from typing import NamedTuple

import numpy as np

from jaxsv.arrays import Real, namespace

DEGREE = 5
# So many coefficients at each end stay zero, and the time value then ends at zero too.
ENDS = DEGREE + 1


def nodes_of(knots: Real) -> Real:
    """Where each coefficient stands (Greville), so that the spline of a line is that line."""
    count = len(knots) - DEGREE - 1
    return sum(knots[i : i + count] for i in range(1, DEGREE + 1)) / DEGREE


def intrinsic(knots: Real) -> Real:
    """At the nodes, the payoffs of a put and of a call on a forward of 1."""
    xp, nodes = namespace(knots), nodes_of(knots)
    return xp.maximum(xp.stack([nodes - 1, 1 - nodes]), 0.0)


def derivative(knots: Real, coefficients: Real, degree: int) -> Real:
    """The coefficients of a spline's derivative, which has one knot fewer at each end."""
    widths = knots[degree + 1 : -1] - knots[1 : -degree - 1]
    return degree * (coefficients[..., 1:] - coefficients[..., :-1]) / widths


class Basis(NamedTuple):
    """The B-splines that are not zero at some points, by degree, and the index of the first."""

    first: Real
    weights: list[list[Real]]

    @classmethod
    def at(cls, knots: Real, points: Real, degree: int = DEGREE) -> "Basis":
        """By Cox and de Boor's recursion. A point beyond the spline counts as at its end."""
        xp = namespace(knots, points)
        knots = xp.asarray(knots)
        points = xp.clip(points, knots[degree], knots[-degree - 1])
        cell = xp.minimum(xp.searchsorted(knots, points, "right"), len(knots) - degree - 1) - 1
        near = {i: knots[cell + i] for i in range(1 - degree, degree + 1)}
        weights = [[xp.ones_like(points)]]
        for order in range(1, degree + 1):
            row: list[Real] = [0.0] * (order + 1)
            for i, weight in enumerate(weights[-1]):
                low, high = near[i + 1 - order], near[i + 1]
                row[i] = row[i] + weight * (high - points) / (high - low)
                row[i + 1] = weight * (points - low) / (high - low)
            weights.append(row)
        return cls(cell - degree, weights)

    def of(self, table: Real, row: Real, derivatives: int = 0) -> Real:
        """The spline in a row of a table, which holds the coefficients of that many derivatives."""
        table = namespace(table, row, self.first).asarray(table)
        weights = self.weights[-1 - derivatives]
        return sum(weight * table[row, self.first + i] for i, weight in enumerate(weights))

    def matrix(self, size: int) -> np.ndarray:
        """From `size` coefficients to the values at a list of points."""
        matrix = np.zeros((len(self.first), size))
        for i, weight in enumerate(self.weights[-1]):
            matrix[np.arange(len(matrix)), self.first + i] = weight
        return matrix
