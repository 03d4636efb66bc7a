"""Nodes in the log spot that crowd where the price bends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Real
from jaxsv.numerics.elementary import fast_log

# The centre and the width of each place where nodes crowd.
Foci = list[tuple[Real, Real]]

# Bisection brackets each node to this share of a cell, over which the map is nearly straight.
# Newton's method then squares the error at each step, so three leave about 1e-8 of a cell.
_BRACKET, _NEWTON_STEPS = 0.1, 3


class Mesh(NamedTuple):
    """Nodes from `low` to `high`, evenly spaced in Σ asinh((x − centre)/width) over the foci.

    They lie closest within a width of each centre, and spread geometrically beyond it. The sum is
    `origin` at the first node, and a unit of it holds `density` nodes. The fields may have further
    axes, which broadcast against x.
    """

    low: Real
    high: Real
    foci: Foci
    origin: Real
    density: Real

    @classmethod
    def of(cls, low: Real, high: Real, foci: Foci, nodes: int) -> "Mesh":
        first, last = _stretched(jnp.stack([low, high]), foci)
        return cls(low, high, foci, first, (nodes - 1) / (last - first))

    def place(self, x: jax.Array) -> jax.Array:
        """The fractional number of the node at x."""
        return (_stretched(x, self.foci) - self.origin) * self.density

    def slope(self, x: jax.Array) -> jax.Array:
        """The nodes per unit of x."""
        return sum(lax.rsqrt((x - c) ** 2 + w**2) for c, w in self.foci) * self.density

    def nodes(self, count: int) -> jax.Array:
        """The nodes, on a last axis. They are differentiable in the fields."""
        places = jnp.arange(count, dtype=float)
        frozen = lax.stop_gradient(self)

        def is_wide(bracket: tuple[jax.Array, jax.Array]) -> jax.Array:
            x, half = bracket
            return jnp.any(half * frozen.slope(x) > _BRACKET)

        def halve(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x, half = bracket
            half = half / 2
            return x + jnp.where(frozen.place(x) < places, half, -half), half

        half = (frozen.high - frozen.low) / 2
        middle = jnp.broadcast_to(frozen.low + half, (*jnp.shape(half)[:-1], count))
        guess, _ = lax.while_loop(is_wide, halve, (middle, half))
        return self.refine(guess, places)

    def refine(self, guess: jax.Array, places: jax.Array) -> jax.Array:
        """The x at given places, by Newton's method from a close guess."""

        def improve(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            return x - (self.place(x) - places) / self.slope(x), None

        return lax.scan(improve, guess, length=_NEWTON_STEPS)[0]


def _stretched(x: Real, foci: Foci) -> jax.Array:
    """The sum of asinh, with one logarithm and no cancellation."""
    above: Real = 1.0
    below: Real = 1.0
    for centre, width in foci:
        z = (x - centre) * (1 / width)
        root = jnp.sqrt(z * z + 1)
        above *= jnp.where(z < 0, 1.0, root + z)
        below *= jnp.where(z < 0, root - z, 1.0)
    return fast_log(above / below)
