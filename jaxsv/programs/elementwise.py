"""An elementwise program on arrays of any shape, by tiles of a fixed length."""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxsv.arrays import Real, is_traced
from jaxsv.programs.jit import is_outermost
from jaxsv.programs.transfer import on_device

# The short tile takes about as long as a call does. The long one fills a core's cache.
_SHORT_TILE, _LONG_TILE = 2**10, 2**15


def elementwise(
    function: Callable[..., jax.Array], *arrays: Real, tile: int | None = None
) -> jax.Array:
    """`function(*arrays)` for arrays that broadcast, without a program for their shapes.

    A function that is costly for each element names a shorter `tile`.
    """
    if is_traced(arrays) or not is_outermost():
        return function(*arrays)
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    size = math.prod(shape)
    tile = tile or (_SHORT_TILE if size <= _LONG_TILE // 2 else _LONG_TILE)
    flat = [np.broadcast_to(array, shape).reshape(-1) for array in arrays]

    def filled(part: np.ndarray) -> np.ndarray:
        return part if len(part) == tile else np.concatenate([part, np.ones(tile - len(part))])

    results = [
        function(*(filled(array[start : start + tile]) for array in flat))
        for start in range(0, max(size, 1), tile)
    ]
    return on_device(np.concatenate([np.asarray(x) for x in results])[:size].reshape(shape))
