"""The mesh of the spot, and the spot's terms of the equation on it.

Nodes are spaced by their logs, but differences are taken in the spot itself. They are then exact
for a forward, so that a call errs no more than its put, however heavy the right tail.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.formulas.lognormal import lognormal_option
from jaxsv.methods.finite_difference.linear import Tridiagonal, following, previous
from jaxsv.models.jumps import Jumps


class SpotMesh(NamedTuple):
    """Its first `count` nodes are in use. The others repeat the last, and take no part.

    An end lies on a barrier, or else is open: the lower one is then a spot of zero, and at the
    upper one the value is linear in the spot.

    Attributes:
        spots: The nodes.
        count: How many there are.
        on_barrier: Whether each lies on a barrier.
        cell: The mean of the gaps on each node's two sides, of which one to zero does not count.
        first: S ∂/∂S.
        second: S² ∂²/∂S².
        mixed: `first` for the mixed term. It is zero beside an open end, where the spot's own
            diffusion is too weak to keep that term stable, and the delta is constant anyway.
    """

    spots: jax.Array
    count: Any
    on_barrier: jax.Array
    cell: jax.Array
    first: Tridiagonal
    second: Tridiagonal
    mixed: Tridiagonal

    @classmethod
    def of(cls, finest: jax.Array, stride: Any, has_lower: Any, has_upper: Any, short: Any) -> Self:
        """Every `stride`th of the finest mesh's spots. If `short`, each open end loses a cell."""
        index, skipped = np.arange(len(finest)), 1 * (short & ~has_lower)
        last = (len(finest) - 1) // stride - skipped - (short & ~has_upper)
        spots = finest[(jnp.minimum(index, last) + skipped) * stride] * ((index > 0) | has_lower)
        is_inner, is_open_top = (index > 0) & (index < last), (index == last) & ~has_upper
        down = jnp.where((index > 0) & (index <= last), spots - previous(spots), 1.0)
        up = jnp.where(index < last, following(spots) - spots, 1.0)
        is_clear = (index > 1) | has_lower
        share = is_inner * spots / (down + up)

        def bands(below: jax.Array, above: jax.Array) -> Tridiagonal:
            return Tridiagonal(*(band[:, None] for band in (below, -below - above, above)))

        return cls(
            spots,
            (last + 1).astype(jnp.uint32),
            ((index == 0) & has_lower) | ((index >= last) & has_upper),
            is_inner * jnp.where(is_clear, (down + up) / 2, up),
            bands(-share * up / down - is_open_top * spots / down, share * down / up),
            bands(2 * share * spots / down, 2 * share * spots / up),
            bands(-share * is_clear * up / down, is_clear * share * down / up),
        )

    def jump_matrix(self, jumps: Jumps) -> jax.Array:
        """What jumps add to the rate of change: exact for a value that is linear between the nodes.

        Beyond a barrier the value stays that on it.
        """
        index, spots = np.arange(len(self.spots)), self.spots
        moves = (spots > 0) & (index < self.count) & ~self.on_barrier
        log_forward = jnp.log(jnp.where(moves, spots, 1.0)) + jumps.mean + jumps.std**2 / 2
        calls = lognormal_option(log_forward[None], spots[:, None], jumps.std**2, 1.0)
        has_cell = index < self.count - 1
        goes_on = (index == self.count - 2) & ~self.on_barrier[-1]
        gaps = jnp.where(has_cell, following(spots) - spots, 1.0)
        # For each cell and start, the mean share of the cell that lies below the landing.
        passed = (calls - ~goes_on[:, None] * following(calls)) * (has_cell / gaps)[:, None]
        chances = (previous(passed) - passed + (index == 0)[:, None]).T
        return jumps.intensity * moves[:, None] * (chances - np.eye(len(spots)))
