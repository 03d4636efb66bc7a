"""Estimators with the mean of a kinked or broken function of a normal, and sound derivatives."""

import math

import jax
import jax.numpy as jnp

from jaxsv.fields import Real
from jaxsv.formulas.lognormal import normal_cdf, normal_pdf
from jaxsv.numerics.elementary import normal_quantile
from jaxsv.numerics.safe import tiny
from jaxsv.transforms.fusion import computed_once

# No normal lies this far out, yet its density is still a number in float32.
_REACH = 8.0
# Keeps the quantile finite where the bounds leave no mass. It is 8.8 deviations, beyond the reach.
_LEAST_TAIL = 1e-18


def normal_ramp(mean: Real, deviation: Real) -> jax.Array:
    """E[(mean + deviation × Z)⁺], which is Bachelier's formula."""
    distance = mean / deviation
    return mean * normal_cdf(distance) + deviation * normal_pdf(distance)


def smoothed_ramp(value: Real, slope: Real, curvature: Real, z: Real, blur: Real) -> jax.Array:
    """An estimate of E[X(Z)⁺] that may be differentiated twice, from X, X′ and X″ at one draw z.

    It integrates the ramp along the tangent of X at z. The tangent turns with z, and Stein's
    identity E[h′(Z)] = E[Z h(Z)] gives the term in X″ that makes up for this exactly. So nothing
    need be known of X elsewhere, and the noise left is only that of its curvature.

    `blur` is the variance of a further Gaussian term in X, small beside `slope` squared.
    """
    z = jnp.where(slope < 0, -z, z)
    slope = jnp.sqrt(slope**2 + tiny())
    kink = jnp.clip(z - value / slope, -2 * _REACH, 2 * _REACH)
    side = jnp.where(value > 0, 1.0, -1.0)
    mills_ratio = normal_cdf(-side * z) / normal_pdf(z)
    stein_term = (value > 0) - side * (
        normal_pdf(kink) + side * z * normal_cdf(side * kink)
    ) * mills_ratio
    return normal_ramp(value - slope * z, jnp.sqrt(slope**2 + blur)) + curvature * stein_term


def confined(z: Real, low: Real | None, high: Real | None) -> tuple[jax.Array, jax.Array]:
    """A normal draw moved to the same quantile of the normal between two bounds, and their mass.

    Mass × f(draw) has the mean of f(Z) cut off at the bounds, and is smooth in them: Glasserman
    and Staum's one-step survival. A bound of None is no bound.
    """
    if low is None:
        assert high is not None
        draw, mass = confined(-z, -high, None)
        return -draw, mass
    low = jnp.clip(low, -_REACH, _REACH)
    below, from_low = _tails(low)
    above: Real = 0.0
    mass = from_low
    if high is not None:
        high = jnp.minimum(high, _REACH)
        high = jnp.where(high > low, high, low)
        to_high, above = _tails(high)
        mass = jnp.where(low > 0, from_low - above, to_high - below)
    under, over = _tails(z)
    left, right = below + under * mass, above + over * mass
    quantile = _tail_quantile(computed_once(jnp.where(left < right, left, right)))
    return computed_once(jnp.where(left < right, -quantile, quantile)), mass


def _tails(z: Real) -> tuple[jax.Array, jax.Array]:
    """Φ(z) and Φ(−z), each to full relative accuracy."""
    small = computed_once(normal_cdf(jnp.where(z < 0, z, -z)))
    return jnp.where(z < 0, small, 1 - small), jnp.where(z < 0, 1 - small, small)


@jax.custom_jvp
def _tail_quantile(tail: jax.Array) -> jax.Array:
    """−Φ⁻¹ of a probability up to a half."""
    return normal_quantile(jnp.maximum(tail, _LEAST_TAIL), 1 - 2 * tail)


_tail_quantile.defjvps(lambda tangent, z, _: -tangent * math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2))
