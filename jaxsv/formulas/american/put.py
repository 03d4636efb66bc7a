"""The put on a strike of 1 to which every American option reduces, and what is known of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.numerics.elementary import fast_log

# Interest of less than this over an option's life is lost in rounding, and earns no premium.
_LEAST_INTEREST = 1e-15


class Put(NamedTuple):
    """Puts along one axis, with time in units of each one's maturity.

    Attributes:
        log_spot: log(S/K).
        deviation: σ√T, which is positive.
        rate: rT.
        dividend: qT.
    """

    log_spot: jax.Array
    deviation: jax.Array
    rate: jax.Array
    dividend: jax.Array

    def may_be_exercised(self) -> jax.Array:
        """Whether exercise earns anything, rK − qS, at some spot below the strike."""
        return jnp.maximum(self.rate, self.rate - self.dividend) > _LEAST_INTEREST

    def has_two_boundaries(self) -> jax.Array:
        """At a negative rate, exercise loses at the lowest spots too."""
        return self.may_be_exercised() & (self.rate < -_LEAST_INTEREST)

    def log_break_even(self) -> jax.Array:
        """log(r/q), the spot at which exercise earns nothing, or 0 if none is below the strike."""
        exists = self.has_two_boundaries() | ((self.dividend > self.rate) & (self.rate > 0))
        return fast_log(jnp.where(exists, self.rate, 1.0) / jnp.where(exists, self.dividend, 1.0))

    def drift(self) -> jax.Array:
        """That of the log spot, in standard deviations."""
        return (self.rate - self.dividend) / self.deviation - self.deviation / 2

    def decay(self) -> jax.Array:
        """The rate at which the discounted density of the spot dies away at any fixed level.

        The boundary nears the perpetual option's at this rate too.
        """
        return self.rate + self.drift() ** 2 / 2
