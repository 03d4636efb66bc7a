"""The times at which the boundary is solved for, and the quadratures over it.

Time to expiry t runs over [0, 1]. The boundary's depth, its distance from where it starts in
standard deviations of the whole span, is √t g(t). The shape g varies as slowly as √log(1/t), and
is held as a polynomial in a root of t, by its values at the nodes.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import jax
import numpy as np
from numpy.polynomial import chebyshev, legendre

from jaxsv.arrays import Real
from jaxsv.numerics.padding import repeat_last

# The polynomial is in the fourth root of t. That resolves the turn which the boundary takes just
# before expiry when q is near r, and errs several times less than the square root on as many nodes.
_ROOT = 4
# The two points nearest expiry bear on no price. Spending them elsewhere cuts the error tenfold.
_SKIPPED = 2


class Resolution(NamedTuple):
    """How finely the boundary and the price are computed.

    Attributes:
        nodes: The times at which the boundary's equation holds.
        points: The points of the integral in each of those equations.
        price_points: The points of the integral for the price.
        settling: After so many of its time constants, the boundary is taken to be flat.
    """

    nodes: int
    points: int
    price_points: int
    settling: float


# About the least that keeps options of a few years within 1e-7 of the strike.
STANDARD = Resolution(nodes=9, points=10, price_points=20, settling=10.0)
# Errs about a tenth as much, and so shows the error of the standard one.
FINER = Resolution(nodes=13, points=14, price_points=40, settling=14.0)


class Quadrature(NamedTuple):
    """A rule for an integral over the boundary. Its points are on the last axis but one.

    Attributes:
        root_lags: The root of the time from each point to the end of the interval.
        inverse_roots: One over that.
        weights: The weights.
        depths: The matrix that takes the shape at the nodes to the depth at the points.
    """

    root_lags: Real
    inverse_roots: Real
    weights: Real
    depths: Real

    def padded(self, nodes: int, points: int) -> "Quadrature":
        """With further points that have no weight, and first nodes that no depth reads."""
        lags, inverses, weights, depths = (repeat_last(x, points, -2) for x in self)
        weights = weights * (np.arange(points) < self.weights.shape[-2])[:, None]
        unread = np.zeros((*depths.shape[:-1], nodes - depths.shape[-1]))
        return Quadrature(lags, inverses, weights, np.concatenate([unread, depths], -1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grid:
    """The tables of a `Resolution`. They are data, so one program can run on several grids.

    Attributes:
        root_times: The root of each node's time, as a column.
        to_nodes: The rules from expiry to each node, on a first axis.
        to_today: The rule for the price.
        last_slope: The column that takes the shape to the slope of the depth in √t, at t = 1.
        settling: As in `Resolution`.
        sides: 2 allows for a lower boundary. 1 makes a smaller program, for puts that have none.
    """

    root_times: Real
    to_nodes: Quadrature
    to_today: Quadrature
    last_slope: Real
    settling: Real
    sides: int = field(metadata={"static": True})

    @property
    def nodes(self) -> int:
        return len(self.root_times)

    @classmethod
    @functools.cache
    def of(cls, resolution: Resolution, sides: int, room: Resolution | None = None) -> Self:
        """The tables, in the shapes of those of `room`. Its further nodes repeat the first."""
        nodes, room = resolution.nodes, room or resolution
        spare = (room.nodes - nodes, 0)
        times = np.pad(_node_times(nodes), spare, "edge")[:, None]
        to_nodes = _quadrature(nodes, resolution.points, times)
        to_today = _quadrature(nodes, resolution.price_points, np.ones(()))
        last_slope = (1 + 4 / _ROOT * np.arange(nodes) ** 2) @ _to_series(nodes)
        return cls(
            root_times=np.sqrt(times),
            to_nodes=to_nodes.padded(room.nodes, room.points),
            to_today=to_today.padded(room.nodes, room.price_points),
            last_slope=np.pad(last_slope, spare)[:, None],
            settling=np.asarray(resolution.settling),
            sides=sides,
        )


def _node_times(nodes: int) -> np.ndarray:
    """Chebyshev's points, without the first few."""
    count = nodes + _SKIPPED
    return np.sin(np.pi / 2 * np.arange(_SKIPPED + 1, count + 1) / count) ** (2 * _ROOT)


def _basis(nodes: int, times: np.ndarray) -> np.ndarray:
    return chebyshev.chebvander(2 * times ** (1 / _ROOT) - 1, nodes - 1)


def _to_series(nodes: int) -> np.ndarray:
    return np.linalg.inv(_basis(nodes, _node_times(nodes)))


def _quadrature(nodes: int, points: int, ends: np.ndarray) -> Quadrature:
    """Gauss's rule in the angle whose squared sine is the time. That removes a root at each end."""
    roots, weights = legendre.leggauss(points)
    angles = np.pi / 4 * (roots + 1)
    times, root_lags = ends * np.sin(angles) ** 2, (np.sqrt(ends) * np.cos(angles))[..., None]
    depths = np.sqrt(times)[..., None] * _basis(nodes, times) @ _to_series(nodes)
    weights = ends * np.pi / 4 * weights * np.sin(2 * angles)
    return Quadrature(root_lags, 1 / root_lags, weights[..., None], depths)
