"""From a user's JAX key to the words that seed a simulation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import KeyWords, unplaced
from jaxsv.random.counter import fold_in, mix

# What jax.random.key(0) holds, without compiling anything to find out.
_DEFAULT_KEY = np.zeros(2, dtype=np.uint32)


def checked_key(key: Any) -> Any:
    """The words of a key of either kind, or of the default key for None."""
    if key is None:
        return _DEFAULT_KEY
    if jax.dtypes.issubdtype(getattr(key, "dtype", np.dtype(int)), jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if getattr(key, "dtype", None) != np.uint32 or key.ndim != 1:
        raise ValueError(f"key must be one JAX key, such as jax.random.key(1), got {key!r}")
    return unplaced(key)


def seeds_of(key: KeyWords) -> jax.Array:
    """Three words from a `checked_key`. Threefry would take longer to compile than the loop."""
    seeds = jnp.arange(3, dtype=jnp.uint32)
    for word in key:
        seeds = fold_in(mix(seeds ^ np.uint32(0x5BD1E995)), word)
    return seeds
