"""Values between the nodes of a mesh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def interpolate(nodes: jax.Array, count: Any, values: jax.Array, at: jax.Array, order: int) -> Any:
    """By the polynomial through the `order` nearest of the first `count` nodes.

    `values` has a first axis over the nodes, and the result one over the points `at`.
    """
    cell = _cell(nodes, count, at)
    first = jnp.clip(cell + 1 - order // 2, 0, count - order)
    stencil = first[:, None] + np.arange(order)
    near = nodes[stencil]
    is_own = np.eye(order, dtype=bool)
    gaps = jnp.where(is_own, 1.0, near[:, :, None] - near[:, None, :])
    ratios = jnp.where(is_own, 1.0, (at[:, None] - near)[:, None, :] / gaps)
    weights = ratios[..., 0]
    for column in range(1, order):  # a product has a costly derivative as a reduction
        weights *= ratios[..., column]
    return jnp.einsum("pk,pk...->p...", weights, values[stencil], precision="highest")


def interpolate_spot(spots: Any, count: Any, values: jax.Array, at: jax.Array, order: int) -> Any:
    """As `interpolate`, but linear beyond the mesh, and in a first cell that starts at zero."""
    second, top = spots[1], spots[count - 1]
    bottom = jnp.where(spots[0] == 0, second, spots[0])
    # Not `clip`, which halves the derivative of a point on a limit.
    inside = jnp.where(at < bottom, bottom, jnp.where(at > top, top, at))
    slopes = [(values[k + 1] - values[k]) / (spots[k + 1] - spots[k]) for k in (0, count - 2)]
    beyond = (at - inside).reshape(-1, *[1] * (values.ndim - 1))
    return interpolate(spots, count, values, inside, order) + beyond * jnp.where(
        beyond < 0, *slopes
    )


def _cell(nodes: jax.Array, count: Any, at: jax.Array) -> jax.Array:
    return jnp.sum((nodes <= at[:, None]) & (np.arange(len(nodes)) < count - 1), axis=1) - 1
