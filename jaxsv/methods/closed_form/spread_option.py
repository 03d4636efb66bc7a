"""The option on one lognormal, less another, less a strike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import Real
from jaxsv.formulas.black import black_price
from jaxsv.formulas.lognormal import normal_cdf, normal_pdf
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny

# Where the search for the boundary starts: eight deviations, or a chance of 6e-16, beyond the mean
# under any loading up to 6.
_REACH = 14.0
# A simple root needs a few. Near a double one each step only halves the distance, and these leave
# about 1e-5 of a deviation, where the payoff is all but zero.
_NEWTON_STEPS = 20
# A variance within this many roundings of zero is what cancellation left, and has no direction.
_ROUNDINGS = 100
# The trapezoid rule on these is exact to rounding for a smooth integrand under a normal density.
_NODES = np.linspace(-10.0, 10.0, 161)


class Spread(NamedTuple):
    """(sign × (X − multiple × Y − strike))⁺, for jointly lognormal X and Y.

    Attributes:
        long: The mean of X.
        short: The mean of Y, times its multiple.
        strike: The strike, not negative.
        sigma: The scale of both logs.
        long_time: The variance of log X over the square of `sigma`.
        short_time: That of log Y.
        shared_time: Their covariance, likewise.
    """

    long: Real
    short: Real
    strike: Real
    sigma: Real
    long_time: Real
    short_time: Real
    shared_time: Real

    def _gap_time(self, share: Real) -> Real:
        """The variance of log X − share × log Y, over the square of `sigma`."""
        return self.long_time - 2 * share * self.shared_time + share**2 * self.short_time

    def _short_share(self) -> jax.Array:
        return safe_divide(self.short, self.short + self.strike)

    def exchange_price(self, sign: Real) -> jax.Array:
        """The mean where `strike` is zero (Margrabe's formula) or `short` is (Black's)."""
        deviation = self.sigma * safe_sqrt(self._gap_time(self._short_share()))
        return black_price(self.long, self.short + self.strike, deviation, sign)

    def price(self, sign: Real) -> jax.Array:
        """The mean in general: exact across the exercise boundary, and by quadrature along it."""
        spread = Spread(*(part[..., None] for part in jnp.broadcast_arrays(*self)))
        (long_z, short_z), (long_y, short_y) = spread._loadings()
        long = spread.long * jnp.exp(long_y * (_NODES - long_y / 2))
        short = spread.short * jnp.exp(short_y * (_NODES - short_y / 2))
        low, high = _exercise_interval(long, short, spread.strike, long_z, short_z)

        def chance(loading: Real) -> jax.Array:
            a, b = low - loading, high - loading
            flip = jnp.where(a > 0, -1.0, 1.0)
            between = flip * (normal_cdf(flip * b) - normal_cdf(flip * a))
            return jnp.where(jnp.expand_dims(sign, -1) > 0, between, normal_cdf(a) + normal_cdf(-b))

        means = long * chance(long_z) - short * chance(short_z) - spread.strike * chance(0.0)
        return sign * jnp.sum(means * normal_pdf(_NODES), -1) * (_NODES[1] - _NODES[0])

    def _loadings(self) -> tuple[tuple[Real, Real], tuple[Real, Real]]:
        """The two logs' loadings on the normal z across the boundary, and on the y along it."""
        share = lax.stop_gradient(self._short_share())
        # Where the two cancel altogether, either alone gives the direction.
        cancels = self._gap_time(share) <= _ROUNDINGS * jnp.finfo(share.dtype).eps * self.long_time
        share = jnp.where(cancels, 0.0, share)
        gap = safe_sqrt(self._gap_time(share))
        long_z = safe_divide(self.long_time - share * self.shared_time, gap)
        short_z = safe_divide(self.shared_time - share * self.short_time, gap)
        short_y = self.sigma * safe_sqrt(self.short_time - short_z**2)
        return (self.sigma * long_z, self.sigma * short_z), (share * short_y, short_y)


def _exercise_interval(*terms: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The z between which X exceeds the rest. The log of their ratio is concave in z."""

    def log_ratio(z: jax.Array, terms: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        long, short, strike, long_z, short_z = terms
        short = short * jnp.exp(short_z * (z - short_z / 2))
        rest = short + strike + tiny()
        return jnp.log(long / rest) + long_z * (z - long_z / 2), long_z - short_z * short / rest

    held = lax.stop_gradient(terms)
    inward = jnp.array([1.0, -1.0]).reshape(2, *[1] * terms[0].ndim)

    def newton(_: int, z: jax.Array) -> jax.Array:
        # From either end the steps never pass a root. Where there is none, the ends cross.
        value, slope = log_ratio(z, held)
        step = jnp.maximum(-value, 0.0) / jnp.maximum(inward * slope, tiny())
        return jnp.clip(z + inward * step, -_REACH, _REACH)

    z = lax.fori_loop(0, _NEWTON_STEPS, newton, -_REACH * inward * jnp.ones_like(held[0]))
    value, slope = log_ratio(z, terms)
    is_root = (abs(z) < _REACH) & (z[0] < z[1])
    slope = lax.stop_gradient(jnp.where(is_root, slope, jnp.inf))
    low, high = z - (value - lax.stop_gradient(value)) / slope
    return low, jnp.where(high > low, high, low)
