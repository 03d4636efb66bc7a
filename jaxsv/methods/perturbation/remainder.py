"""The size of what an expansion leaves out.

A closer price is built from the effects of second order in 1/√α and √δ. Its distance from the
expansion is the first term. That distance passes through zero where the true error does not, so a
share of each effect, and of its slope, follows it.
"""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.contracts.capabilities import Lognormal, PathExposure
from jaxsv.contracts.exposure import Exposure
from jaxsv.market import Market
from jaxsv.methods.perturbation.expansion import corrections
from jaxsv.models.multiscale.model import TimeScales
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny
from jaxsv.numerics.tables import in_precision
from jaxsv.transforms.fusion import computed_once

# The share of each effect by which the closer price is taken to be wrong. The one fitted number.
_DOUBT = 0.6
# A vol that is correlated with the spot also moves the skew, which adds this multiple of
# skew² / variance × ∂²(∂² − ∂). For a lognormal vol it is 2 if that is slow, and 3 if fast.
_SKEW_OF_SKEW = 2.5
# The closer price mixes over a lognormal variance, which gives it the model's fat tails.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
# Differences over these shifts, in deviations, compile far sooner than nested derivatives.
_SHIFTS = np.arange(-3, 4) / 2
_DIFFERENCES = np.linalg.inv(np.vander(_SHIFTS, increasing=True))[:6]
_DIFFERENCES *= np.array([math.factorial(k) for k in range(6)])[:, None]


def remainder(
    model: TimeScales, contract: PathExposure, market: Market, ahead: Exposure, order: int
) -> jax.Array:
    """Signed, undiscounted terms on a first axis, whose root sum of squares sizes the error."""
    groups, rank = model.groups(), len(contract.shape(market))  # type: ignore[attr-defined]
    is_random = groups.sigma**2 * ahead.second > tiny()
    # The time that would give the same variance at today's exposure: a vanilla's maturity.
    left_out = model.fluctuations(safe_divide(ahead.second, ahead.share**2))
    left_out = jax.tree.map(computed_once, left_out)
    level, spread = left_out.fast_level * left_out.slow_level, jnp.maximum(left_out.spread, 0.0)

    def column(values: np.ndarray) -> np.ndarray:
        return in_precision(np.reshape(values, (-1,) + (1,) * rank))

    # Variances over σ̄²: the expansion's own, the expected one, and those of the mixture.
    weights = column(_WEIGHTS)
    scatter = jnp.exp(safe_sqrt(spread) * column(_NODES))
    scatter = level * scatter / jnp.sum(weights * scatter, 0)
    one = jnp.ones_like(scatter[:1])
    ratios = computed_once(jnp.concatenate([one, level * one, scatter]))
    claim = contract.as_lognormal(market, ahead, groups.sigma**2 * ratios, 0.0, 0.0)
    variance = ratios * jnp.where(is_random, groups.sigma**2 * ahead.second, 1.0)
    slopes = _derivatives(contract, claim, variance, column)
    plain, expected, mixed = slopes[:, 0], slopes[:, 1], slopes[:, 2:]

    def mean(values: jax.Array) -> jax.Array:
        return jnp.sum(weights * values[:2], 1)

    fast, slow = corrections(ahead, groups)
    first = _applied([a + b for a, b in zip(fast, slow, strict=True)], plain)[:2]
    # A correction grows as the cube of the vol.
    cube = scatter * safe_sqrt(scatter)
    closer = [
        cube * (left_out.fast_share * a + left_out.slow_share * b)
        for a, b in zip(fast, slow, strict=True)
    ]
    once = _applied(closer, mixed)
    twice = _applied(closer, once) / 2
    twice += _SKEW_OF_SKEW * closer[2] ** 2 / variance[2:] * (mixed[4:6] - mixed[3:5])
    # Each effect with its slope. The two factors' levels may cancel, so they are told apart.
    vega = groups.sigma**2 / 2 * mean(_applied([-ahead.first, ahead.second], mixed))
    by_fast = vega * (left_out.fast_level - 1)
    effects = [
        by_fast,
        expected[:2] - plain[:2] - by_fast,
        mean(mixed) - expected[:2],
        mean(once) - order * first,
        mean(twice),
    ]
    values, tilts = jnp.moveaxis(jnp.stack(effects), 1, 0)
    tilts *= safe_sqrt(variance[1]) / 2
    terms = jnp.concatenate([values.sum(0, keepdims=True), _DOUBT * values, _DOUBT * tilts])
    return jnp.where(is_random, terms, 0.0)


def _derivatives(
    contract: PathExposure, claim: Lognormal, variance: jax.Array, column: Callable[..., np.ndarray]
) -> jax.Array:
    """The mean payoff and its first seven derivatives in the log forward, on a first axis.

    Only (∂² − ∂)P, which is twice the slope in the variance, is differenced. It is a bell, with no
    intrinsic value to cancel.
    """
    deviation = jnp.sqrt(variance)

    def mean_payoff(shift: jax.Array, more: jax.Array) -> jax.Array:
        moved = claim.log_forward + shift + deviation * column(_SHIFTS)[:, None]
        return contract.mean_payoff(claim._replace(log_forward=moved), variance + more)

    zero, one, middle = jnp.zeros(()), jnp.ones(()), len(_SHIFTS) // 2
    price, slope = jax.jvp(lambda shift: mean_payoff(shift, zero), (zero,), (one,))
    _, bell = jax.jvp(lambda more: mean_payoff(zero, more), (zero,), (2 * one,))
    bells = jnp.tensordot(in_precision(_DIFFERENCES), bell, 1, precision="highest")
    derivatives, scale = [price[middle], slope[middle]], jnp.ones_like(deviation)
    for difference in bells:
        derivatives.append(derivatives[-1] + difference * scale)
        scale /= deviation
    return computed_once(jnp.stack(derivatives))


def _applied(operator: Sequence[Real], derivatives: jax.Array) -> jax.Array:
    """From the derivatives of P to those of (c₁∂ + c₂∂² + …)P, of which fewer are known."""
    count = len(derivatives) - len(operator)
    return jnp.asarray(sum(c * derivatives[k : k + count] for k, c in enumerate(operator, 1)))
