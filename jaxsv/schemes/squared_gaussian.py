"""The default step of a square-root variance: a squared, truncated Gaussian."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.numerics.quotients import quotient, root
from jaxsv.numerics.rationals import MAX_SPREAD, SQUARED_GAUSSIAN
from jaxsv.numerics.safe import horner, tiny
from jaxsv.schemes.base import Scheme, SquareRootTerms
from jaxsv.schemes.moments import Affine, Moments, mean_integrated_variance
from jaxsv.transforms.fusion import computed_once, tangents_once
from jaxsv.transforms.settings import custom_jvp


class SquaredGaussian(Scheme):
    """v′ = a·max(r + Z, 0)², with v′, ∫v dt and ∫√v dB all linear in that one draw.

    The means of all three, the variance of ∫√v dB and its covariances with the other two are
    exact, which keeps long steps accurate under fast mean reversion. The step has a continuous
    derivative in the parameters and takes one normal, so gradients and Sobol points both work
    when the Feller condition fails.
    """

    order: ClassVar[float] = 2.0
    pathwise_gradient: ClassVar[bool] = True
    martingale: ClassVar[bool] = False

    def square_root(self, terms: SquareRootTerms, times: jax.Array) -> Dynamics:
        dt = jnp.diff(times)
        moments = Moments.of(terms, dt)
        # In one array, which compiles as one kernel and not as ten.
        columns = (*jax.tree.leaves(moments), terms.xi, terms.rho)
        constants = jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)
        mean = mean_integrated_variance(terms, times)
        rho = None if jnp.ndim(terms.rho) else terms.rho
        return Dynamics(1, terms.v0, constants, _step, lambda v: v, mean, correlation=rho)


def _step(v: jax.Array, constants: Any, noise: Noise) -> tuple[jax.Array, Step]:
    *columns, xi, rho = constants
    moments = Moments(*map(Affine, columns[::2], columns[1::2]))
    mean, integral = moments.mean(v) + tiny(), moments.integral(v) + tiny() ** 2
    covariance = xi * moments.next_covariance(v)
    deviation = root(integral)
    shock = standard_shock(quotient(covariance, deviation * mean), noise.normals[0])
    ratio = computed_once(quotient(shock, deviation))  # ∫√v dB over its variance
    driver = integral * ratio
    variance = jnp.maximum(integral + xi * moments.integral_covariance(v) * ratio, 0.0)
    driver, variance = tangents_once(driver), tangents_once(variance)
    step = Step(variance, rho * driver, (1 - rho**2) * variance, driver=driver)
    return jnp.maximum(mean + covariance * ratio, 0.0), step


@custom_jvp
def standard_shock(spread: jax.Array, normal: jax.Array) -> jax.Array:
    """The squared Gaussian of mean 1 and deviation `spread`, less 1, over `spread`."""
    spread = jnp.minimum(spread, MAX_SPREAD)  # past it, one step in a million leaves zero
    y = _truncated(spread, normal)
    return y * (2 + spread * y)


def _truncated(spread: jax.Array, normal: jax.Array) -> jax.Array:
    """The y for which the draw is (1 + spread × y)², a form that holds at zero spread too."""
    offset, slope, denominator = (_polynomial(p, spread) for p in SQUARED_GAUSSIAN)
    numerator = offset + slope * normal
    is_zero = spread * numerator < -denominator
    # XLA stores the result of a division, and would repeat anything else in each reader.
    return quotient(jnp.where(is_zero, -1.0, numerator), jnp.where(is_zero, spread, denominator))


def _shock_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    # By hand, so that one set of polynomials serves all tangents.
    (spread, normal), (d_spread, d_normal) = primals, tangents
    spread = jnp.minimum(spread, MAX_SPREAD)
    y = _truncated(spread, normal)
    slope, denominator = (_polynomial(p, spread) for p in SQUARED_GAUSSIAN[1:])
    by_y, tangent = 2 * (1 + spread * y), jnp.zeros_like(y)
    if type(d_spread) is not SymbolicZero:
        a, b, q = (_polynomial(_derivative(p), spread) for p in SQUARED_GAUSSIAN)
        by_spread = quotient(y * y * denominator + by_y * (a + b * normal - y * q), denominator)
        tangent += by_spread * d_spread
    if type(d_normal) is not SymbolicZero:
        tangent += quotient(by_y * slope, denominator) * d_normal
    return y * (2 + spread * y), tangent


standard_shock.defjvp(_shock_jvp, symbolic_zeros=True)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def _polynomial(coefficients: tuple[float, ...], x: jax.Array) -> jax.Array:
    """Its derivative is another polynomial, where autodiff would give a recurrence a tangent."""
    return horner(coefficients, x)


@_polynomial.defjvp
def _polynomial_jvp(coefficients: tuple[float, ...], primals: Any, tangents: Any) -> Any:
    (x,), (change,) = primals, tangents
    slope = computed_once(_polynomial(_derivative(coefficients), x))
    return _polynomial(coefficients, x), slope * change


def _derivative(coefficients: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(np.polyder(coefficients).tolist())
