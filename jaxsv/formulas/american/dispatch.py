"""Which program each option goes to, and in which tile."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import Real, concrete, is_traced
from jaxsv.formulas.american.grid import STANDARD, Grid
from jaxsv.programs.elementwise import elementwise
from jaxsv.programs.jit import is_outermost
from jaxsv.programs.transfer import on_device

# So many options iterate together. Their arrays then stay in a core's cache.
TILE = 64


def _has_two_sides(rate: Real, dividend: Real, sign: Real) -> Real:
    return (np.maximum(rate, dividend) < 0) & (sign * (dividend - rate) > 0)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sides:
    """The most boundaries that a program allows for."""

    count: int

    @classmethod
    def needed(cls, rate: Real, dividend: Real) -> "Sides":
        """A second boundary takes two negative rates, which traced ones may be."""
        known = (concrete(rate), concrete(dividend))
        return cls(1 if any(x is not None and not (x < 0).any() for x in known) else 2)

    def grid(self) -> Grid:
        return Grid.of(STANDARD, self.count)


def dispatch(
    function: Callable[..., jax.Array],
    quote: tuple[Real, ...],
    difficulty: Callable[..., np.ndarray] | None = None,
) -> jax.Array:
    """`function(sides, *quote)` for a quote that ends in the rate, the dividend and the sign.

    A tile iterates until its slowest option is done. So a direct call keeps those with two
    boundaries apart, and orders the options by their `difficulty`, a function of the quote.
    """
    if is_traced(quote) or not is_outermost():
        return function(Sides.needed(*quote[-3:-1]), *quote)
    arrays = np.broadcast_arrays(*quote)
    flat = [array.ravel() for array in arrays]
    result, sides = np.empty(flat[0].size), 1 + _has_two_sides(*flat[-3:])
    order = np.arange(result.size) if difficulty is None else np.argsort(difficulty(*flat))
    for count in np.unique(sides).tolist():
        chosen = order[sides[order] == count]
        of_tile = functools.partial(function, Sides(count))
        result[chosen] = elementwise(of_tile, *(array[chosen] for array in flat), tile=TILE)
    return on_device(result.reshape(arrays[0].shape))


def in_tiles(function: Callable[..., jax.Array], *arrays: Real) -> jax.Array:
    """An elementwise function of short vectors, on arrays that broadcast."""
    shape = jnp.broadcast_shapes(*map(jnp.shape, arrays))
    flat = [jnp.broadcast_to(x, shape).astype(float).ravel() for x in arrays]
    size = flat[0].size
    if size <= TILE:
        return function(*flat).reshape(shape)
    tiles = [jnp.pad(x, (0, -size % TILE), "edge").reshape(-1, TILE) for x in flat]
    return lax.map(lambda tile: function(*tile), tiles).ravel()[:size].reshape(shape)
