"""How far a factor with any drift and diffusion can get, by Freidlin and Wentzell's action.

The chance of reaching y within T is about exp(−I), where I is the greatest over energies E of
∫ (√(b² + 2Eσ²) ∓ b)/σ² |dy| − ET. That needs no time steps, so stiff drifts do it no harm.
"""

from collections.abc import Callable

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


def range_by_action(
    coefficients: Callable[[jax.Array], Coefficients], today: Real, horizon: Real, positive: bool
) -> FactorRange:
    now = coefficients(today)
    scale = abs(today) + abs(now.drift) * horizon + jnp.sqrt(now.factor_variance * horizon) + 1e-6
    below = today - scale * _DISTANCES
    if positive:
        below = today / (1 + _DISTANCES) ** 2

    def farthest(values: jax.Array) -> jax.Array:
        return _last_within_reach(coefficients, jnp.append(today, values), horizon)

    low, high = jax.vmap(farthest)(jnp.stack([below, today + scale * _DISTANCES]))
    # A diffusion that vanishes at zero keeps the factor above it, declared or not.
    stays_positive = positive | ((low > 0) & (today > 0))
    typical = abs(today) + 1e-3 * (high - low)
    room = 2 * MARGIN * (abs(today) + 1e-3 * scale)
    wider = jnp.minimum(low, today - room), jnp.maximum(high, today + room)
    # Where the equations end, as a bounded factor's do, so does the room.
    low, high = (
        jnp.where(_is_defined(coefficients(new)) & ~(positive & (new < 0)), new, old)
        for new, old in zip(wider, (low, high), strict=True)
    )
    low = jnp.where(positive & (low < 1e-3 * typical), 0.0, low)
    return FactorRange(
        low,
        high,
        centre=jnp.where(stays_positive, 0.0, today),
        width=jnp.where(stays_positive, EVEN_SHARE * typical, (high - low) / 4),
    )


def _last_within_reach(
    coefficients: Callable[[jax.Array], Coefficients], values: jax.Array, horizon: Real
) -> jax.Array:
    """Of values that lead away from today's, which is the first of them.

    It is NaN if the factor's noise carries it to where the spot's equation has no meaning.
    """
    gaps, middle = jnp.diff(values), coefficients((values[1:] + values[:-1]) / 2)
    along, noise = jnp.sign(gaps) * middle.drift, middle.factor_variance + tiny()
    pull = 2 * _ENERGIES / horizon
    speed = jnp.sqrt(along**2 + pull * noise)
    # Two forms of one cost, each free of cancellation on its side.
    cost = jnp.where(along > 0, pull / (speed + abs(along) + tiny()), (speed - along) / noise)
    action = jnp.max(jnp.cumsum(cost * abs(gaps), axis=1) - _ENERGIES, axis=0)
    at = coefficients(values)
    is_rare, is_defined = action > RARITY, _is_defined(at)[1:]
    last = jnp.argmax(jnp.append(is_rare | ~is_defined | jnp.isnan(action), True))
    is_noisy = at.factor_variance[1:] > _NOISY_SHARE * at.factor_variance[0]
    fails = jnp.append(~is_rare & ~is_defined & is_noisy, False)[last]
    return jnp.where(fails, jnp.nan, values[last])


def _is_defined(at: Coefficients) -> jax.Array:
    return jnp.isfinite(sum(at)) & (at.variance >= 0)
