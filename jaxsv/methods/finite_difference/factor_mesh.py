"""The mesh of the volatility factor, and differences of fourth order on it.

The factor's system is solved by a dense inverse, so wide stencils cost nothing, and few nodes do.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.methods.finite_difference.interpolation import interpolate
from jaxsv.models.equation import Coefficients, FactorRange

_STENCIL = 5
# The points of the polynomial that reads a value off the mesh.
LEAST_NODES = 6


class FactorMesh(NamedTuple):
    """Its first `count` nodes are in use. The others repeat the last, and take no part.

    Attributes:
        nodes: The factor's values.
        count: How many there are.
        first: The matrix of the first derivative.
        second: That of the second, with a mirror at each end.
    """

    nodes: jax.Array
    count: Any
    first: jax.Array
    second: jax.Array

    @classmethod
    def of(cls, extent: FactorRange, counts: tuple[int, ...], level: Any) -> Self:
        """The mesh with `counts[level]` nodes, in room for the most."""
        tables = zip(*(_even_mesh(count, max(counts)) for count in counts), strict=True)
        shares, first, second = (jnp.asarray(np.stack(table))[level] for table in tables)
        low, high = extent.angles()
        count, angles = jnp.asarray(counts)[level], low + (high - low) * shares
        nodes, gap = extent.centre + extent.width * jnp.sinh(angles), (high - low) / (count - 1)
        # The chain rule. With the mesh's own differences for its slope, a coarse one is unstable.
        stretch = (extent.width * gap * jnp.cosh(angles))[:, None]
        is_inner = (shares > 0) & (shares < 1)
        second = (second - (is_inner * gap * jnp.tanh(angles))[:, None] * first) / stretch**2
        return cls(nodes, count, first / stretch, second)

    def operators(self, rates: Coefficients) -> tuple[jax.Array, jax.Array]:
        """The factor's own terms, and its half of the mixed term, to multiply from the right.

        At an end the noise is reflected, and only a drift that points inwards counts. Where a
        variance is zero, that is the true equation.
        """
        index = np.arange(len(self.nodes))
        is_low, is_high = index == 0, index == self.count - 1
        leaves = (is_low & (rates.drift < 0)) | (is_high & (rates.drift > 0))
        own = jnp.where(leaves, 0.0, rates.drift) * self.first.T
        own += rates.factor_variance / 2 * self.second.T
        return own, ~(is_low | is_high) * rates.covariance * self.first.T

    def at(self, values: jax.Array, factors: jax.Array) -> jax.Array:
        """From values with a last axis over the nodes to a row for each of these factors."""
        return interpolate(self.nodes, self.count, values.T, factors, LEAST_NODES)


def with_neighbours(extent: FactorRange, count: int, factor: jax.Array) -> jax.Array:
    """The factor, and its values half a cell below and above on a mesh of so many nodes."""
    held, (low, high) = jax.lax.stop_gradient(factor), extent.angles()
    cell = (high - low) / (count - 1) * jnp.hypot(extent.width, held - extent.centre)
    below, above = (
        jnp.minimum(cell / 2, held - extent.low),
        jnp.minimum(cell / 2, extent.high - held),
    )
    return factor + jnp.stack([0 * cell, -below, above])


@functools.cache
def _even_mesh(count: int, room: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes from 0 to 1, and the matrices of two derivatives in their index."""
    matrices = np.zeros((2, room, room))
    for row in range(count):
        start = min(max(row - _STENCIL // 2, 0), count - _STENCIL)
        offsets = np.arange(start, start + _STENCIL) - row
        weights = np.linalg.inv(np.vander(offsets, increasing=True))
        matrices[:, row, start : start + _STENCIL] = weights[1], 2 * weights[2]
    for end, inner in ((0, 1), (count - 1, count - 2)):
        matrices[1, end] = 0.0
        matrices[1, end, [end, inner]] = -2.0, 2.0
    return np.minimum(np.arange(room) / (count - 1), 1.0), matrices[0], matrices[1]
