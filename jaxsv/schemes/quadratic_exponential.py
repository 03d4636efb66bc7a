"""Andersen's quadratic-exponential scheme."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.formulas.lognormal import normal_cdf
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import safe_divide, tiny
from jaxsv.schemes.base import Scheme, SquareRootTerms
from jaxsv.schemes.moments import Affine, Moments

# The ψ at which the quadratic law gives way to the exponential. The first exists up to 2 and the
# second from 1, and Andersen takes the middle.
_SWITCH = 1.5


class QE(Scheme):
    """Andersen's quadratic-exponential step, with his martingale correction.

    v′ has the exact conditional mean m and variance ψm². Up to ψ = 1.5 it is a(b + Z)², and beyond
    that it is zero or exponential. ∫v dt is the trapezoid. The log spot moves by Av′, with
    A = ρ(1 + κΔ/2)/ξ − ρ²Δ/4, less the log of E e^(Av′). That mean can be infinite once ρξΔ passes
    about 1, so on such long steps A is capped.

    >>> model = sv.Heston(v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9)
    >>> method = sv.Mixed(scheme=sv.schemes.QE())
    >>> call = sv.price(model, sv.European(100, 1.0), sv.Market(100, rate=0.1), method)
    >>> bool(abs(call.value - 12.331475) < 4 * call.stderr)
    True
    """

    order: ClassVar[float] = 2.0
    pathwise_gradient: ClassVar[bool] = False
    martingale: ClassVar[bool] = True

    def square_root(self, terms: SquareRootTerms, times: jax.Array) -> Dynamics:
        dt = jnp.diff(times)
        kappa, xi, rho = terms.kappa, terms.xi, terms.rho
        moments = Moments.of(terms, dt)
        loading = rho * (1 + kappa * dt / 2) - rho**2 * xi * dt / 4
        loading /= jnp.maximum(loading * xi * moments.integral.slope, 1.0)
        rest = jnp.broadcast_arrays(loading, safe_divide(1.0, xi), xi, rho, dt)
        constants = _Constants(moments.mean, next_variance(moments), *rest)
        return Dynamics(1, terms.v0, constants, _step, lambda v: v)


def next_variance(moments: Moments) -> Affine:
    """Var v′/ξ²."""
    span = moments.integral.slope  # (1 − e^(−κΔ))/κ
    return Affine(span * moments.mean.intercept / 2, span * moments.mean.slope)


class _Constants(NamedTuple):
    """`variance` is Var v′/ξ² and `loading` is Aξ: like the shock (v′ − m)/ξ, finite at ξ = 0."""

    mean: Affine
    variance: Affine
    loading: jax.Array
    inverse_xi: jax.Array
    xi: jax.Array
    rho: jax.Array
    dt: jax.Array


def _step(v: jax.Array, constants: _Constants, noise: Noise) -> tuple[jax.Array, Step]:
    mean, variance = constants.mean(v), constants.variance(v)
    loading, inverse_xi = constants.loading, constants.inverse_xi
    xi, rho, dt = constants.xi, constants.rho, constants.dt
    (normal,) = noise.normals
    inverse_mean = 1 / (mean + tiny())
    psi = xi**2 * variance * inverse_mean**2
    is_quadratic = psi <= _SWITCH

    # The quadratic law: (v′ − m)/ξ = 2√linear Z + square (Z² − 1).
    share = jnp.sqrt(1 - jnp.minimum(psi, _SWITCH) / 2)
    half = variance / (2 + 2 * share)
    linear = half * share
    square = xi * half * inverse_mean
    shock = 2 * jnp.sqrt(linear) * normal + square * (normal**2 - 1)

    # The exponential law, which is zero with probability 1 − m/scale.
    scale = mean * (1 + psi) / 2
    tail = scale * jnp.maximum(-fast_log(normal_cdf(-normal) * (1 + psi) / 2), 0.0)

    after = jnp.where(is_quadratic, jnp.maximum(mean + xi * shock, 0.0), tail)
    # Both laws' moment generating functions have one pole, and share a division and a logarithm.
    pole = 1 / (1 - loading * jnp.where(is_quadratic, 2 * square, scale * inverse_xi))
    log = fast_log(jnp.where(is_quadratic, pole, 1 + loading * inverse_xi * mean * pole))
    growth = jnp.where(
        is_quadratic,
        loading * (shock + square - 2 * loading * linear * pole) - log / 2,
        loading * inverse_xi * after - log,
    )
    integral = dt * (v + after) / 2
    return after, Step(integral, growth + rho**2 * integral / 2, (1 - rho**2) * integral)
