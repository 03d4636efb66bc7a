"""The chance that a Brownian bridge stays clear of one or two barriers."""

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.numerics.quotients import quotient
from jaxsv.numerics.safe import tiny

# This many images serve up to this variance over the squared width, and there err by less than
# 5e-6. Beyond it the chance is below 3e-5, and is taken as zero.
_IMAGES = 4
_LARGEST_VARIANCE = 2.6


def survives_one(start: Real, end: Real, variance: Real) -> jax.Array:
    """The chance that a bridge between two distances from a barrier never touches it."""
    product = jnp.maximum(start, 0.0) * jnp.maximum(end, 0.0)
    return 1 - jnp.exp(quotient(-2 * product, variance + tiny()))


def survives_two(start: Real, end: Real, width: Real, variance: Real) -> jax.Array:
    """The chance that a bridge stays between 0 and `width`, by the method of images.

    With a and b the ends, w the width and k over all integers, it is the sum of
    exp(−2kw(kw + b − a)/variance) − exp(−2(a + kw)(b + kw)/variance).
    """
    a, b = jnp.clip(start, 0.0, width), jnp.clip(end, 0.0, width)
    rate = -2 / (variance + tiny())
    down_a, down_b, up_a, up_b = (jnp.exp(rate * width * x) for x in (a, b, width - a, width - b))
    across = down_a * up_a

    def images(first: jax.Array, ratio: jax.Array) -> jax.Array:
        # The ratio of one term to the one before shrinks by `across` squared, so none needs an exp.
        total: Real = 1.0
        for k in reversed(range(_IMAGES - 1)):
            total = 1 + total * ratio * across ** (2 * k + 1)
        return first * total

    rising, falling = down_b * up_a, down_a * up_b
    chance = (
        1
        - images(jnp.exp(rate * a * b), down_a * down_b)
        - images(jnp.exp(rate * (width - a) * (width - b)), up_a * up_b)
        + images(rising, rising * across)
        + images(falling, falling * across)
    )
    inside = (a * b > 0) & (a < width) & (b < width)
    return jnp.where(
        inside & (variance < _LARGEST_VARIANCE * width**2), jnp.maximum(chance, 0.0), 0.0
    )
