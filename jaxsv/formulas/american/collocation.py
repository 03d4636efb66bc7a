"""The times at which the boundary is solved for, and the quadratures over it.

Time to expiry t runs over [0, 1]. The boundary's depth, its distance from where it starts in
standard deviations of the whole span, is √t g(t). The shape g varies as slowly as √log(1/t), and
is held as a polynomial in a root of t, by its values at the nodes.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from numpy.polynomial import chebyshev, legendre

# The polynomial is in the fourth root of t. That resolves the turn which the boundary takes just
# before expiry when q is near r, and errs several times less than the square root on as many nodes.
_ROOT = 4
# The two points nearest expiry bear on no price. Spending them elsewhere cuts the error tenfold.
_SKIPPED = 2


@jax.tree_util.register_static
@dataclass(frozen=True)
class Resolution:
    """How finely the boundary and the price are computed.

    Attributes:
        nodes: The times at which the boundary's equation holds.
        points: The points of the integral in each of those equations.
        price_points: The points of the integral for the price.
        settling: After so many of its time constants, the boundary is taken to be flat.
        sides: 2 allows for a lower boundary. 1 makes a smaller program, for puts that have none.
    """

    nodes: int
    points: int
    price_points: int
    settling: float
    sides: int = 2


# The least that keeps ordinary options within 2e-7 of the strike.
STANDARD = Resolution(nodes=9, points=8, price_points=24, settling=11.0)


class Quadrature(NamedTuple):
    """A rule for an integral over the boundary. The last axis of the first two is for options.

    Attributes:
        lags: The time from each point to the end of the interval.
        weights: The weights.
        depths: The matrix that takes the shape at the nodes to the depth at the points.
    """

    lags: np.ndarray
    weights: np.ndarray
    depths: np.ndarray


@functools.cache
def node_times(nodes: int) -> np.ndarray:
    """Chebyshev's points, without the first few."""
    count = nodes + _SKIPPED
    return np.sin(np.pi / 2 * np.arange(_SKIPPED + 1, count + 1) / count) ** (2 * _ROOT)


def _basis(nodes: int, times: np.ndarray) -> np.ndarray:
    return chebyshev.chebvander(2 * times ** (1 / _ROOT) - 1, nodes - 1)


@functools.cache
def _to_series(nodes: int) -> np.ndarray:
    return np.linalg.inv(_basis(nodes, node_times(nodes)))


def _quadrature(nodes: int, points: int, ends: np.ndarray) -> Quadrature:
    """Gauss's rule in the angle whose squared sine is the time, which removes a root at each end."""
    roots, weights = legendre.leggauss(points)
    angles = np.pi / 4 * (roots + 1)
    times, lags = ends * np.sin(angles) ** 2, ends * np.cos(angles) ** 2
    depths = np.sqrt(times)[..., None] * _basis(nodes, times) @ _to_series(nodes)
    weights = ends * np.pi / 4 * weights * np.sin(2 * angles)
    return Quadrature(lags[..., None], weights[..., None], depths)


@functools.cache
def node_quadratures(resolution: Resolution) -> Quadrature:
    """From expiry to each node, with a first axis for the nodes."""
    return _quadrature(resolution.nodes, resolution.points, node_times(resolution.nodes)[:, None])


@functools.cache
def price_quadrature(resolution: Resolution) -> Quadrature:
    return _quadrature(resolution.nodes, resolution.price_points, np.ones(()))


@functools.cache
def last_slope(nodes: int) -> np.ndarray:
    """The row that takes the shape at the nodes to the derivative of the depth in √t, at t = 1."""
    return (1 + 4 / _ROOT * np.arange(nodes) ** 2) @ _to_series(nodes)
