"""Counter-based random bits: a hash of (key, path, step, draw) that fuses into its consumer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.numerics.elementary import normal_from_bits, uniform_from_bits

# 2³² over the golden ratio. It is odd, so its multiples are distinct, and they spread evenly.
_GOLDEN = np.uint32(0x9E3779B9)


def mix(x: jax.Array) -> jax.Array:
    """A bijection of 32 bits with full avalanche (the constants of Wellons's `lowbias32`)."""
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)


def fold_in(seed: jax.Array, counter: Real) -> jax.Array:
    """An independent seed for each counter."""
    return mix(seed + _GOLDEN * (jnp.asarray(counter).astype(jnp.uint32) + np.uint32(1)))


class Stream(NamedTuple):
    """An endless supply of draws for each path, addressed by a counter.

    Attributes:
        paths: A distinct, well-mixed word for each path.
        seed: A word for the step, the same on all paths.
    """

    paths: jax.Array
    seed: jax.Array

    def bits(self, counter: Real) -> jax.Array:
        # Two keyed rounds: with one, two counters would give the same draws in another order.
        first = fold_in(self.seed, counter)
        return mix(mix(self.paths ^ first) + fold_in(first, self.seed))

    def uniform(self, counter: Real) -> jax.Array:
        """Uniform draws strictly between 0 and 1."""
        return uniform_from_bits(self.bits(counter))

    def normal(self, counter: Real) -> jax.Array:
        return normal_from_bits(self.bits(counter))
