"""The chance that a Brownian bridge stays clear of one or two barriers."""

import jax
import jax.numpy as jnp

from jaxsv.fields import Real
from jaxsv.numerics.safe import tiny


def survives_one(start: Real, end: Real, variance: Real) -> jax.Array:
    """The chance that a bridge between two distances from a barrier never touches it."""
    return 1 - jnp.exp(-2 * jnp.maximum(start, 0.0) * jnp.maximum(end, 0.0) / (variance + tiny()))


def survives_two(start: Real, end: Real, width: Real, variance: Real) -> jax.Array:
    """The chance that a bridge stays between 0 and `width`, by the method of images."""
    a, b = jnp.clip(start, 0.0, width), jnp.clip(end, 0.0, width)
    rate = -2 / (variance + tiny())
    total = 1.0
    for k in range(3):
        shift = (k + 1) * width
        total -= jnp.exp(rate * (a + k * width) * (b + k * width))
        total -= jnp.exp(rate * (shift - a) * (shift - b))
        total += jnp.exp(rate * shift * (shift + b - a)) + jnp.exp(rate * shift * (shift + a - b))
    return jnp.clip(total, 0.0, 1.0)
