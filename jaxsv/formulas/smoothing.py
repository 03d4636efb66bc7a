"""Estimators with the mean of a kinked or broken function of a normal, and sound derivatives."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsv.arrays import Real
from jaxsv.formulas.lognormal import normal_cdf, normal_pdf
from jaxsv.numerics.elementary import normal_quantile
from jaxsv.numerics.quotients import quotient, root
from jaxsv.numerics.safe import tiny
from jaxsv.transforms.fusion import computed_once
from jaxsv.transforms.settings import custom_jvp

# No normal lies this far out, yet its density is still a number in float32.
_REACH = 8.0
# Keeps the quantile finite where the bounds leave no mass. It is 8.8 deviations, beyond the reach.
_LEAST_TAIL = 1e-18


def normal_ramp(mean: Real, deviation: Real) -> jax.Array:
    """E[(mean + deviation × Z)⁺], which is Bachelier's formula."""
    distance = quotient(mean, deviation)
    return mean * normal_cdf(distance) + deviation * normal_pdf(distance)


def smoothed_ramp(value: Real, slope: Real, curvature: Real, z: Real, blur: Real) -> jax.Array:
    """An estimate of E[X(Z)⁺] that may be differentiated twice, from X, X′ and X″ at one draw z.

    It integrates the ramp along the tangent of X at z. The tangent turns with z, and Stein's
    identity E[h′(Z)] = E[Z h(Z)] gives the term in X″ that makes up for this exactly. So nothing
    need be known of X elsewhere, and the noise left is only that of its curvature.

    `blur` is the variance of a further Gaussian term in X, small beside `slope` squared.
    """
    z = jnp.where(slope < 0, -z, z)
    slope = root(slope**2 + tiny())
    kink = jnp.clip(z - quotient(value, slope), -2 * _REACH, 2 * _REACH)
    side = jnp.where(value > 0, 1.0, -1.0)
    mills_ratio = normal_cdf(-side * z) * _inverse_pdf(z)
    stein_term = (value > 0) - side * (
        normal_pdf(kink) + side * z * normal_cdf(side * kink)
    ) * mills_ratio
    return normal_ramp(value - slope * z, root(slope**2 + blur)) + curvature * stein_term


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
    if high is not None:
        high = jnp.minimum(high, _REACH)
        high = jnp.where(high > low, high, low)
    draw, mass, _, _ = _confined(z, low, high)
    return draw, mass


@custom_jvp
def _confined(z: Real, low: Real, high: Real | None) -> tuple[jax.Array, ...]:
    """The draw and the mass, and then Φ(z) and Φ(−z), which their derivatives need."""
    below, from_low = _tails(low)
    above: Real = 0.0
    mass = from_low
    if high is not None:
        to_high, above = _tails(high)
        mass = jnp.where(low > 0, from_low - above, to_high - below)
    under, over = _tails(z)
    left, right = below + under * mass, above + over * mass
    tail = computed_once(jnp.where(left < right, left, right))
    quantile = normal_quantile(jnp.maximum(tail, _LEAST_TAIL), 1 - 2 * tail)
    return computed_once(jnp.where(left < right, -quantile, quantile)), mass, under, over


def _confined_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """From Φ(draw) = Φ(−z)Φ(low) + Φ(z)Φ(high), so that no tail is differentiated itself."""
    draw, mass, under, over = _confined(*primals)
    # The change in Φ at each of z, low and high.
    by_z, by_low, by_high = (
        0.0 if x is None or type(change) is SymbolicZero else normal_pdf(x) * change
        for x, change in zip(primals, tangents, strict=True)
    )
    by_draw = (over * by_low + under * by_high + mass * by_z) * _inverse_pdf(draw)
    results = (draw, mass, under, over)
    changes = (by_draw, by_high - by_low, by_z, -by_z)
    return results, tuple(x + jnp.zeros_like(y) for x, y in zip(changes, results, strict=True))


_confined.defjvp(_confined_jvp, symbolic_zeros=True)


def _tails(z: Real) -> tuple[jax.Array, jax.Array]:
    """Φ(z) and Φ(−z), each to full relative accuracy."""
    small = computed_once(normal_cdf(jnp.where(z < 0, z, -z)))
    return jnp.where(z < 0, small, 1 - small), jnp.where(z < 0, 1 - small, small)


def _inverse_pdf(z: Real) -> jax.Array:
    return math.sqrt(2 * math.pi) * jnp.exp(z**2 / 2)
