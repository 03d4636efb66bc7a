"""Black's formula as the inner loop of a simulation: quick, and exact to rounding of the strike.

`jaxsv.black` is the one to use where a tiny price must keep its relative accuracy.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Real
from jaxsv.numerics.quotients import inverse, quotient, root
from jaxsv.transforms.fusion import computed_once
from jaxsv.transforms.settings import custom_jvp

# Added to every variance, so that none divides by zero, in a second derivative either. Its root
# is no more than the rounding of a log forward, so it moves no price.
_VARIANCE_FLOOR = {"float64": 1e-40, "float32": 1e-14}
# Stands for the log of a strike at or below zero: exercise is certain, and d₂ is still finite.
_LOG_OF_ZERO = -1e4


def normal_cdf(x: Real) -> jax.Array:
    """Several times quicker on a CPU than `ndtr`, which evaluates both erf and erfc."""
    return 0.5 * lax.erfc(-math.sqrt(0.5) * x)


def normal_pdf(x: Real) -> jax.Array:
    return jnp.exp(-0.5 * x * x) * (2 * math.pi) ** -0.5


def _d2_and_deviation(
    log_forward: Real, strike: Real, variance: Real
) -> tuple[jax.Array, jax.Array]:
    """Black's d₂, and the deviation of the log."""
    deviation = root(jnp.maximum(variance, 0.0) + _VARIANCE_FLOOR[jnp.result_type(float).name])
    positive = strike > 0
    log_strike = jnp.where(positive, jnp.log(jnp.where(positive, strike, 1.0)), _LOG_OF_ZERO)
    return quotient(log_forward - log_strike, deviation) - deviation / 2, deviation


@custom_jvp
def lognormal_option(log_forward: Real, strike: Real, variance: Real, sign: Real) -> jax.Array:
    """E[(sign × (S − strike))⁺], where log S has this variance and S the mean e^log_forward."""
    d2, deviation = _d2_and_deviation(log_forward, strike, variance)
    asset = jnp.exp(log_forward) * normal_cdf(sign * (d2 + deviation))
    return sign * (asset - strike * normal_cdf(sign * d2))


@lognormal_option.defjvp
def _option_jvp(primals: tuple[Real, ...], tangents: tuple[Real, ...]) -> tuple[Real, Real]:
    # By hand, since half of what autodiff would compute cancels.
    log_forward, strike, variance, sign = primals
    d2, deviation = _d2_and_deviation(log_forward, strike, variance)
    by_forward = sign * jnp.exp(log_forward) * normal_cdf(sign * (d2 + deviation))
    by_strike = -sign * normal_cdf(sign * d2)
    by_variance = strike * normal_pdf(d2) * inverse(deviation) / 2
    by_forward, by_strike, by_variance = map(computed_once, (by_forward, by_strike, by_variance))
    d_log_forward, d_strike, d_variance, _ = tangents
    tangent = by_forward * d_log_forward + by_strike * d_strike + by_variance * d_variance
    return by_forward + strike * by_strike, tangent


def lognormal_digital(log_forward: Real, strike: Real, variance: Real, sign: Real) -> jax.Array:
    """The probability that sign × (S − strike) is positive."""
    d2, _ = _d2_and_deviation(log_forward, strike, variance)
    return normal_cdf(sign * d2)
