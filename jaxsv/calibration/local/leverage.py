"""One cell's leverage, σ_local/√E[v | S], from where the paths are and what variance they have."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.methods.finite_difference.linear import Tridiagonal, following, previous
from jaxsv.numerics.safe import tiny

# The leverage stays within this factor of the one that a variance blind to the spot would need.
MOST_RATIO = 10.0


class Moments(NamedTuple):
    """At each node of a table, the probability, and that times the mean variance there."""

    mass: jax.Array
    variance: jax.Array


class Fitted(NamedTuple):
    """For each cell and node, the leverage, and the probability there if it was clipped."""

    leverage: jax.Array
    clipped: jax.Array


def fit_row(moments: Moments, local_vol: jax.Array, negligible: Real) -> Fitted:
    """By least squares for 1/L², with a penalty on its slope.

    So L is exact where the mass is well above `negligible`, and levels off where it is not.
    """
    is_seen = (moments.mass > 0) & (moments.variance > 0)
    mass, variance = (jnp.where(is_seen, x, 0.0) for x in moments)
    mean = (variance.sum() + tiny()) / (mass.sum() + tiny())
    links = jnp.full(len(mass), negligible)
    below, above = previous(links), following(links)
    system = Tridiagonal(-below, mass + below + above + tiny(), -above)
    wanted = system.solver(np.uint32(len(mass)))(variance / local_vol**2)
    # Far from the paths the local vol says little, so each limit is the looser of two.
    here, usual = mean / local_vol**2, jnp.sum(mass * mean / local_vol**2)
    allowed = jnp.clip(
        wanted,
        jnp.minimum(here, usual) / MOST_RATIO**2 + tiny(),
        jnp.maximum(here, usual) * MOST_RATIO**2 + tiny(),
    )
    return Fitted(allowed**-0.5, jnp.where(abs(allowed - wanted) > 1e-3 * allowed, mass, 0.0))


def smoothed(moments: Moments, nodes: jax.Array, bandwidth: Real) -> Moments:
    """By a kernel of fourth order: twice an implicit step of diffusion, less two such steps."""
    gaps = jnp.diff(nodes)
    up, down = jnp.pad(1 / gaps, (0, 1)), jnp.pad(1 / gaps, (1, 0))
    rate = 2 * bandwidth**2 / (jnp.pad(gaps, (0, 1)) + jnp.pad(gaps, (1, 0)))
    bands = -down * previous(rate), 1 + (up + down) * rate, -up * following(rate)
    blur = Tridiagonal(*(band[:, None] for band in bands)).solver(np.uint32(len(nodes)))
    once = blur(jnp.stack(moments, axis=1))
    return Moments(*(2 * once - blur(once)).T)


def halfway(first: Moments, second: Moments) -> Moments:
    return Moments(*((a + b) / 2 for a, b in zip(first, second, strict=True)))


def first_ratio(variance: Real, nodes: int) -> jax.Array:
    """Of the leverage to the local vol, while every path still has today's variance."""
    return jnp.ones(nodes) / jnp.sqrt(variance + 1e-6)
