"""A kink and a jump, averaged under a triangle that reaches one cell of a mesh to each side.

Sampled as they are, their error would depend on where they fall between two nodes, and could not be
extrapolated away.
"""

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real


def mean_ramp(x: Real, cell: Real) -> jax.Array:
    """Of max(x, 0)."""
    overlap = _overlap(x, cell)
    return jnp.where(x > 0, x, 0.0) + cell * overlap**3 / 6


def mean_step(x: Real, cell: Real) -> jax.Array:
    """Of 1 for x > 0, and otherwise 0."""
    tail = _overlap(x, cell) ** 2 / 2
    return jnp.where(x > 0, 1 - tail, tail)


def _overlap(x: Real, cell: Real) -> jax.Array:
    distance = jnp.where(x > 0, x, -x)  # the same side at zero as the callers take
    is_near = distance < cell
    return jnp.where(is_near, 1 - distance / jnp.where(is_near, cell, 1.0), 0.0)
