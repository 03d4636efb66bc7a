"""The shapes of arrays, and whether an array's values are known or traced by JAX."""

from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, UInt32

# A number, a list or an array goes in; a float array is what a field then holds.
Real: TypeAlias = Any

Scalar: TypeAlias = Float[Array, ""]
# The times of a grid, from zero, and something for each step between two of them.
Times: TypeAlias = Float[Array, " step+1"]
PerStep: TypeAlias = Float[Array, " step"]
# Paths are always on the last axis. Axes for contracts, or for assets, go before it.
PerPath: TypeAlias = Float[Array, "*#batch #path"]
PerContract: TypeAlias = Float[Array, "*#contract"]
Replicates: TypeAlias = Float[Array, "replicate *contract"]
Frequencies: TypeAlias = Complex[Array, "*#frequency"]
KeyWords: TypeAlias = UInt32[Array | np.ndarray, " word"]


def concrete(value: Real) -> np.ndarray | None:
    """The value as a NumPy array, or None where it is traced."""
    return None if isinstance(value, jax.core.Tracer) else np.asarray(value)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_placed(value: Any) -> bool:
    """Whether it is an array that `jax.device_put` has tied to its devices."""
    is_array = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    return is_array and value.committed


def unplaced(tree: Any) -> Any:
    """With placed numbers in NumPy, so that they meet other inputs on any device."""

    def free(leaf: Any) -> Any:
        is_tied = is_placed(leaf) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if is_tied else leaf

    return jax.tree.map(free, tree) if any(map(is_placed, jax.tree.leaves(tree))) else tree


def namespace(*trees: Any) -> ModuleType:
    """NumPy, unless a value is traced. Outside `jit`, JAX would compile each operation it meets."""
    return jnp if is_traced(trees) else np


def held(tree: Any) -> Any:
    """The values without their derivatives: in NumPy, unless `jit` or `vmap` hides them."""

    def hold(leaf: Real) -> Real:
        known = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
        return jax.lax.stop_gradient(leaf) if known is None else np.asarray(known)

    return jax.tree.map(hold, tree)
