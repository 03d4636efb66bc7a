"""Results that were put together in NumPy, handed back as JAX arrays."""

import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np

from jaxsv.programs.jit import is_outermost


def on_device(tree: Any) -> Any:
    """As `jax.device_put`, which takes a tenth of a millisecond an array: as long as a price."""
    has_default = cast(Any, jax.config).jax_default_device is not None
    is_plain = is_outermost() and not has_default and jax.sharding.get_abstract_mesh().empty
    put = _quickest_put(jax.local_devices()[0]) if is_plain else jax.device_put
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else put(leaf), tree)


@functools.cache
def _quickest_put(device: Any) -> Callable[[Any], jax.Array]:
    """What `jax.device_put` calls in the end is five times as quick, but private, so is tried."""
    sharding = jax.device_put(np.zeros(1), device).sharding

    def put(array: Any) -> jax.Array:
        array = np.asarray(array)
        kind = jax.typeof(array)
        return batched_device_put(kind, sharding, [array.astype(kind.dtype)], [device], False)

    try:
        from jax._src.interpreters.pxla import batched_device_put

        put(np.zeros(1))
    except (ImportError, TypeError):
        return jax.device_put
    return put
