"""How far a factor with any drift and diffusion can get, by Freidlin and Wentzell's action.

The chance of reaching y within T is about exp(−I), where I is the greatest over energies E of
∫ (√(b² + 2Eσ²) ∓ b)/σ² |dy| − ET. That needs no time steps, so stiff drifts do it no harm.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.models.equation import EVEN_SHARE, MARGIN, RARITY, Coefficients, FactorRange
from jaxsv.numerics.safe import tiny

# Distances from today's value, over a natural scale. They lie 4 % apart.
_DISTANCES = np.geomspace(1e-4, 1e4, 480)
# Energies times the horizon. Without a drift the best one equals the action.
_ENERGIES = RARITY * np.array([0.0, 1 / 16, 1 / 4, 1 / 2, 1.0, 2.0])[:, None]
# A factor that keeps this share of today's noise has not reached a natural end.
_NOISY_SHARE = 0.1
# The action of a move of one deviation.
_TYPICAL = 0.5
_BISECTIONS = 40
# A positive factor's mesh starts at zero, if the factor gets below this share of its level.
_NEARLY_ZERO = 1e-3

Rates = Callable[[jax.Array], Coefficients]


def range_by_action(coefficients: Rates, today: Real, horizon: Real, positive: bool) -> FactorRange:
    now = coefficients(today)
    scale = abs(today) + abs(now.drift) * horizon + jnp.sqrt(now.factor_variance * horizon) + 1e-6

    def along(side: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        # A factor may never get to zero, and then only values that creep up on it show that.
        creeping = jnp.where(side * today < 0, today / (1 + _DISTANCES) ** 2, today)
        values = jnp.concatenate([today[None], creeping, today + side * scale * _DISTANCES])
        values = side * jnp.sort(side * values)
        return _reach(coefficients, jnp.maximum(values, 0.0) if positive else values, horizon)

    (low, high), typical, greatest = jax.vmap(along)(jnp.array([-1.0, 1.0]))
    level = abs(today) + _NEARLY_ZERO * (high - low)
    is_near_zero = abs(low) < _NEARLY_ZERO * level
    low = jnp.where(is_near_zero & (today >= 0) & _is_defined(coefficients(0 * low)), 0.0, low)
    room = 2 * MARGIN * (abs(today) + _NEARLY_ZERO * scale)
    wider = jnp.minimum(low, today - room), jnp.maximum(high, today + room)
    # Where the equations end, as a bounded factor's do, so does the room.
    low, high = (
        jnp.where(_is_defined(coefficients(new)) & ~(positive & (new < 0)), new, old)
        for new, old in zip(wider, (low, high), strict=True)
    )
    return FactorRange(
        low,
        high,
        centre=jnp.where(low >= 0, 0.0, today),
        width=jnp.where(low >= 0, EVEN_SHARE * level, (high - low) / 4),
        typical_variance=(typical.sum() + now.variance) / 3,
        greatest_variance=greatest.max(),
    )


def widest(ranges: FactorRange, today: Real, at_zero: Coefficients) -> FactorRange:
    """One range that holds several, which are on a first axis like the coefficients."""
    low, high = ranges.low.min(), ranges.high.max()
    # Where the mesh is even, going on to zero costs a node or two, and spares a false reflection.
    is_near_zero = (low > 0) & (low < ranges.width.max()) & _is_defined(at_zero).all()
    low = jnp.where(is_near_zero, 0.0, low)
    return FactorRange(
        low,
        high,
        centre=jnp.where(low >= 0, 0.0, today),
        width=jnp.where(low >= 0, ranges.width.max(), (high - low) / 4),
        typical_variance=ranges.typical_variance.mean(),
        greatest_variance=ranges.greatest_variance.max(),
    )


def _reach(coefficients: Rates, values: jax.Array, horizon: Real) -> Any:
    """Along values that lead away from today's: the end of the factor's range, and the spot's
    variance after a typical move and at its greatest.

    The end is NaN if the factor's noise carries it to where the spot's equation has no meaning.
    """
    at, action = coefficients(values), _action(coefficients, values, horizon)
    is_rare, is_defined = action > RARITY, _is_defined(at)[1:]
    last = jnp.argmax(jnp.append(is_rare | ~is_defined | jnp.isnan(action), True))
    meets_edge = jnp.append(~is_rare & ~is_defined, False)[last]
    beyond = jnp.minimum(last + 1, len(values) - 1)
    is_noisy = at.factor_variance[beyond] > _NOISY_SHARE * at.factor_variance[0]
    edge = jnp.where(is_noisy, jnp.nan, _edge(coefficients, values[last], values[beyond]))
    usual = jnp.minimum(jnp.argmax(jnp.append(action > _TYPICAL, True)), last)
    greatest = jnp.max(jnp.where(np.arange(len(values)) <= last, at.variance, 0.0))
    return jnp.where(meets_edge, edge, values[last]), at.variance[usual], greatest


def _action(coefficients: Rates, values: jax.Array, horizon: Real) -> jax.Array:
    """Of reaching each value but the first."""
    gaps, middle = jnp.diff(values), coefficients((values[1:] + values[:-1]) / 2)
    along, noise = jnp.sign(gaps) * middle.drift, middle.factor_variance + tiny()
    pull = 2 * _ENERGIES / horizon
    speed = jnp.sqrt(along**2 + pull * noise)
    # Two forms of one cost, each free of cancellation on its side.
    cost = jnp.where(along > 0, pull / (speed + abs(along) + tiny()), (speed - along) / noise)
    return jnp.max(jnp.cumsum(cost * abs(gaps), axis=1) - _ENERGIES, axis=0)


def _edge(coefficients: Rates, inside: jax.Array, outside: jax.Array) -> jax.Array:
    """The last value between the two at which the equations are defined."""

    def halve(_: Any, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        middle = (ends[0] + ends[1]) / 2
        holds = _is_defined(coefficients(middle))
        return jnp.where(holds, middle, ends[0]), jnp.where(holds, ends[1], middle)

    return jax.lax.fori_loop(0, _BISECTIONS, halve, (inside, outside))[0]


def _is_defined(at: Coefficients) -> jax.Array:
    return jnp.isfinite(sum(at)) & (at.variance >= 0)
