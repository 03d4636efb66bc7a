"""Brownian motion with drift, over one unit of time, and a barrier at a `level` above its start.

The textbook formulas multiply a huge power by a tiny probability when the volatility is low. Here
the two exponents are added first.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import erfcx

from jaxsv.arrays import Real
from jaxsv.formulas.lognormal import normal_cdf

# Below this value of drift² + 2 × rate its root is imaginary or has a steep derivative.
_SERIES_BELOW = 0.25
# Term k is at most (|drift² + 2 × rate|/2)^k/k! of the first, so this many serve down to −10,
# far below what any negative rate gives, with an error of 4e-12.
_SERIES_TERMS = 30
# Without drift a higher level is touched with a chance below 1e-88. The cap keeps the moments'
# recurrence, which multiplies by level², from overflowing.
_HIGHEST_LEVEL = 20.0


def touches_and_ends_below(end: Real, level: Real, drift: Real) -> jax.Array:
    """The chance of touching the level and finishing below `end`, which is at most the level."""
    peak = -((end - drift) ** 2) / 2 - 2 * level * (level - end)
    return _scaled_tail(2 * level * drift, peak, 2 * level + drift - end)


def discounted_touch(level: Real, drift: Real, rate: Real) -> jax.Array:
    """E[exp(−rate × τ)] over the paths whose first touch τ comes in time, for any sign of rate."""
    square = drift**2 + 2 * rate
    small = square < _SERIES_BELOW
    root = jnp.sqrt(jnp.where(small, 1.0, square))
    rising = drift > 0
    gap = jnp.where(rising, -2 * rate / jnp.where(rising, drift + root, 1.0), drift - root)
    peak = -((level - drift) ** 2) / 2 - rate
    direct = _scaled_tail(level * gap, peak, level - root) + _scaled_tail(0.0, peak, level + root)
    near = (jnp.where(small, x, 0.0) for x in (jnp.minimum(level, _HIGHEST_LEVEL), drift, square))
    return jnp.where(small, _touch_series(*near), direct)


def _touch_series(level: jax.Array, drift: jax.Array, square: jax.Array) -> jax.Array:
    """exp(level × drift) E[exp(−square × τ/2)] without drift, from the moments of τ."""
    source = 2 * level * jnp.exp(level * (drift - level / 2)) / math.sqrt(2 * math.pi)

    def add_term(state: tuple[jax.Array, ...], k: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        total, moment, factor = state
        moment = (source - level**2 * moment) / (2 * k - 1)
        factor = -factor * square / (2 * k)
        return (total + factor * moment, moment, factor), None

    chance = 2 * jnp.exp(level * drift) * normal_cdf(-level)
    start: tuple[jax.Array, ...] = (chance, chance, jnp.ones_like(chance))
    (total, _, _), _ = lax.scan(add_term, start, jnp.arange(1.0, _SERIES_TERMS))
    return total


def _scaled_tail(log_scale: Real, peak: Real, x: Real) -> jax.Array:
    """exp(log_scale) Φ(−x), given also `peak` = log_scale − x²/2 without its cancellation."""
    far = x > 0
    tail = erfcx(jnp.where(far, x, -x) / math.sqrt(2)) * jnp.exp(peak) / 2
    return jnp.where(far, tail, jnp.exp(jnp.where(far, 0.0, log_scale)) - tail)
