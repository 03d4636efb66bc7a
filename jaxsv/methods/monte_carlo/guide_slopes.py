"""How a guide responds to the normals of one step.

A step maps its normals to the next state. So the guide's gradient, times the response of the state
to each normal, is aᵀ∇P √Δt, without the model ever stating its diffusion matrix a.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.dynamics import Dynamics, Noise
from jaxsv.methods.monte_carlo.guides import Guide
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.process import Move, TimeStep
from jaxsv.random.counter import Stream
from jaxsv.transforms.fusion import computed_once

# A difference over ±√3 is the three-point rule for a step's regression on a normal. Unlike the
# derivative at zero, it sees past the flat part of a truncated step.
_PROBE = math.sqrt(3)


class Slopes(NamedTuple):
    """A guide at the start of a step, on each path. What is not finite counts as zero.

    Attributes:
        price: P.
        by_spot: Its derivative in the log spot.
        curvature: Its second derivative in the log spot.
        returns: The change in the log spot for a unit of each of the model's normals.
        through_factors: The change in P that each makes through the model's own state.
    """

    price: jax.Array
    by_spot: jax.Array
    curvature: jax.Array
    returns: list[jax.Array]
    through_factors: list[jax.Array]

    def by_normal(self) -> list[jax.Array]:
        """aᵀ∇P √Δt, for the model's normals."""
        pairs = zip(self.returns, self.through_factors, strict=True)
        return [self.by_spot * loading + change for loading, change in pairs]

    def gain(self, normals: list[jax.Array], move: Move, time_step: TimeStep) -> jax.Array:
        """The change in P over the step less its mean: a hedge in the factors, delta and gamma."""
        own = computed_once(safe_sqrt(move.residual) * move.normal)
        gain = self.by_spot * computed_once(jnp.exp(move.mean - time_step.carry + own) - 1)
        shock, variance = own, move.residual
        for normal, loading, change in zip(
            normals, self.returns, self.through_factors, strict=True
        ):
            gain += change * normal
            shock, variance = shock + loading * normal, variance + loading**2
        return gain + (self.curvature - self.by_spot) * (shock**2 - variance) / 2


def finite(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)


def guide_derivatives(
    guide: Guide, row: Any, log_spot: jax.Array, factors: Any, total: Real
) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
    """The price, its first two derivatives in the log spot, and its gradient in the factors."""

    def gradient(log_spot: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Any]]:
        price, pull = jax.vjp(lambda x, f: guide.price(row, x, f, total), log_spot, factors)
        by_spot, by_factors = pull(jnp.ones_like(price))
        return by_spot, (price, by_factors)

    ones = jnp.ones_like(log_spot)
    by_spot, curvature, (price, by_factors) = jax.jvp(gradient, (log_spot,), (ones,), has_aux=True)
    # In this order each has two readers, without which XLA would not store it.
    price, by_spot, curvature = (finite(computed_once(x)) for x in (price, by_spot, curvature))
    return price, by_spot, curvature, by_factors


def slopes_of(
    derivatives: tuple[Any, ...],
    dynamics: Dynamics,
    factors: Any,
    time_step: TimeStep,
    stream: Stream,
) -> Slopes:
    """From `guide_derivatives`. The step's stream is independent of its normals, so may be seen."""
    price, by_spot, curvature, by_factors = derivatives
    ones = jnp.ones_like(price)

    def probe(normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        noise = Noise(tuple(normal * ones for normal in normals), stream)
        following, step = dynamics.step(factors, time_step.constants, noise)
        level = jnp.zeros_like(ones)
        for slope, factor in zip(*map(jax.tree.leaves, (by_factors, following)), strict=True):
            if jnp.issubdtype(factor.dtype, jnp.floating):
                level += jnp.reshape(slope * factor, (-1, len(ones))).sum(axis=0)
        return (step.correlated - step.variance / 2) * ones, level

    if not dynamics.noises:
        return Slopes(price, by_spot, curvature, [], [])
    # Mapped, so that the step is compiled once for all probes.
    up = _PROBE * np.eye(dynamics.noises)
    probed = jax.vmap(probe)(jnp.asarray(np.concatenate([up, -up])))
    returns, levels = (
        list(computed_once(finite(x[: len(up)] - x[len(up) :]) / (2 * _PROBE))) for x in probed
    )
    return Slopes(price, by_spot, curvature, returns, levels)
