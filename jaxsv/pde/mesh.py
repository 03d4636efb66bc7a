"""Nodes in the log spot that crowd where the price bends."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.fields import Real
from jaxsv.numerics.fast import fast_log


class Mesh(NamedTuple):
    """Nodes from `low` to `high`, evenly spaced in Σ asinh((x − centre)/width).

    They lie closest within a width of each centre, and spread geometrically beyond it. The fields
    may have further axes, which broadcast against x.
    """

    low: Real
    high: Real
    centres: tuple[Real, ...]
    widths: tuple[Real, ...]

    def place(self, x: jax.Array, nodes: int) -> jax.Array:
        """The fractional number of the node at x."""
        start = self._stretch(self.low)
        return (self._stretch(x) - start) * ((nodes - 1) / (self._stretch(self.high) - start))

    def slope(self, x: jax.Array, nodes: int) -> jax.Array:
        """The nodes per unit of x."""
        slopes = (lax.rsqrt((x - c) ** 2 + w**2) for c, w in self._foci())
        return sum(slopes) * ((nodes - 1) / (self._stretch(self.high) - self._stretch(self.low)))

    def nodes(self, count: int) -> jax.Array:
        """The nodes, on a last axis. They move with the ends of the mesh."""
        places, still = jnp.arange(count, dtype=float), lax.stop_gradient(self)

        def is_wide(bracket: tuple[jax.Array, jax.Array]) -> jax.Array:
            return jnp.any(bracket[1] * still.slope(bracket[0], count) > 0.1)

        def halve(bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            x, half = bracket[0], bracket[1] / 2
            return x + jnp.where(still.place(x, count) < places, half, -half), half

        half = (still.high - still.low) / 2
        middle = jnp.broadcast_to(still.low + half, (*jnp.shape(half)[:-1], count))
        return self.refine(lax.while_loop(is_wide, halve, (middle, half))[0], places, count)

    def refine(self, guess: jax.Array, places: jax.Array, nodes: int) -> jax.Array:
        """The x at given places, by Newton's method from a close guess."""

        def improve(x: jax.Array, _: None) -> tuple[jax.Array, None]:
            return x - (self.place(x, nodes) - places) / self.slope(x, nodes), None

        return lax.scan(improve, guess, length=3)[0]

    def _foci(self) -> zip:
        return zip(self.centres, self.widths, strict=True)

    def _stretch(self, x: Real) -> jax.Array:
        """The sum of asinh, with one logarithm and no cancellation."""
        above: Real = 1.0
        below: Real = 1.0
        for centre, width in self._foci():
            z = (x - centre) * (1 / width)
            root = jnp.sqrt(z * z + 1)
            above *= jnp.where(z < 0, 1.0, root + z)
            below *= jnp.where(z < 0, root - z, 1.0)
        return fast_log(above / below)
