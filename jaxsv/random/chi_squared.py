"""Exact draws of the noncentral χ² law, at one cost for all its parameters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Real
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import horner, mean_decay
from jaxsv.random.counter import Stream
from jaxsv.transforms.fusion import computed_once

# The stream's counters. Each attempt of the rejection loop takes two more, from the last on.
_ARRIVAL, _SECOND_NORMAL, _SHRINKAGE, _ATTEMPTS = range(4)

# Below this t the logarithm cancels against its first three terms, and the series takes over.
# Up to this power it is good to 4e-9 of its value, which only decides a rejection.
_SERIES_BELOW, _SERIES_DEGREE = 0.1, 11


class Draw(NamedTuple):
    """A draw, and the draw less its mean, which keeps its digits however large the mean is."""

    value: jax.Array
    excess: jax.Array


def noncentral_chi_squared(
    degrees: Real, noncentrality: Real, normal: jax.Array, stream: Stream
) -> Draw:
    """A draw of χ²(d, λ) for each path, for any d ≥ 0 and λ ≥ 0.

    The law is χ²(d + 2N), where N counts a Poisson process up to λ/2. Given the first arrival E,
    either N is zero, or the rest is again noncentral with two degrees of freedom to spare. So no
    count is ever drawn:

        χ²(d, λ) = χ²(d) + [(Z₁ + √(λ − 2E))² + Z₂²] 1{λ > 2E}

    Args:
        degrees: d.
        noncentrality: λ.
        normal: Z₁, which carries most of the variance where λ is large.
        stream: The source of all other draws.
    """
    central = _gamma(degrees / 2, stream)
    wait = 2 * _exponential(stream, _ARRIVAL)
    second = stream.normal(_SECOND_NORMAL) ** 2
    is_empty = noncentrality <= wait
    shift = jnp.sqrt(jnp.maximum(noncentrality - wait, 0.0))
    value = jnp.where(is_empty, 0.0, (normal + shift) ** 2 + second)
    excess = jnp.where(is_empty, -noncentrality, normal * (normal + 2 * shift) + second - wait)
    return Draw(2 * central.value + value, 2 * central.excess + excess)


def _exponential(stream: Stream, counter: Real) -> jax.Array:
    return -fast_log(computed_once(stream.uniform(counter)))


def _gamma(shape: Real, stream: Stream) -> Draw:
    """Gamma(shape + 1) × U^(1/shape), which is Gamma(shape) below a shape of one too."""
    centre = shape + 2 / 3
    t = _cube_root_deviation(centre, stream)
    exponent = _exponential(stream, _SHRINKAGE) / shape
    shrinkage = jnp.exp(-exponent)
    value = centre * (1 + t) ** 3 * shrinkage
    change = t * (3 + t * (3 + t)) * shrinkage - exponent * mean_decay(exponent)
    return Draw(value, jnp.where(shape < 1, value - shape, 2 / 3 + centre * change))


def _cube_root_deviation(centre: Real, stream: Stream) -> jax.Array:
    """The t for which centre × (1 + t)³ is Gamma(centre + 1/3), by Marsaglia and Tsang's rejection.

    At least 95 % of attempts succeed, and a path keeps its first success.
    """
    deviation = 1 / (3 * jnp.sqrt(centre))

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        counter, kept = state
        t = deviation * stream.normal(counter)
        # The log of the chance to accept is 3 × centre × (log(1 + t) less its first three terms).
        series = -(t**4) * horner([1 / k for k in range(_SERIES_DEGREE, 3, -1)], -t)
        direct = fast_log(jnp.abs(1 + t)) - t * (1 - t * (1 / 2 - t / 3))
        log_chance = 3 * centre * jnp.where(jnp.abs(t) < _SERIES_BELOW, series, direct)
        is_rejected = _exponential(stream, counter + 1) < -log_chance
        return counter + 2, jnp.where((kept <= -1) & ~is_rejected, t, kept)

    def is_pending(state: tuple[jax.Array, jax.Array]) -> jax.Array:
        _, kept = state
        return jnp.any(kept <= -1)

    # A t of −1 or less is no draw. NaN counts as one, so invalid parameters end the loop too.
    start = jnp.uint32(_ATTEMPTS), jnp.full(stream.paths.shape, -1.0, dtype=float)
    _, accepted = lax.while_loop(is_pending, attempt, start)
    return accepted
