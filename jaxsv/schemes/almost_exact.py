"""The exact step of a square-root variance, and the almost exact one of the spot."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.fields import choice
from jaxsv.numerics.safe import safe_divide, tiny
from jaxsv.random.chi_squared import noncentral_chi_squared
from jaxsv.schemes.base import Scheme, SquareRootTerms
from jaxsv.schemes.moments import Affine, Moments

State = tuple[jax.Array, jax.Array]  # v, and (v − E v)/ξ


class _Constants(NamedTuple):
    """`span` is (1 − e^(−κΔ))/κ, and `error` is that of the rule on the mean of v."""

    mean: Affine
    span: jax.Array
    error: jax.Array
    kappa: jax.Array
    xi: jax.Array
    rho: jax.Array
    dt: jax.Array


class AlmostExact(Scheme):
    """v′ from its exact law, a scaled noncentral χ², so that only ∫v dt is approximate:

        ∫√v dB = (v′ − v − κθΔ + κ∫v dt)/ξ

    That formula would divide the quadrature's error by ξ. So the known mean of v is integrated
    exactly, and the rule applies to the rest, which shrinks with ξ. Where v0 = θ the mean is
    constant, and this changes nothing.

    Attributes:
        integral: The rule for ∫v dt: "left" for vΔ, or "trapezoid" for (v + v′)Δ/2.

    >>> sv.schemes.AlmostExact().order, sv.schemes.AlmostExact(integral="trapezoid").order
    (1.0, 2.0)
    """

    integral: str = choice("left", "trapezoid")

    pathwise_gradient: ClassVar[bool] = False
    martingale: ClassVar[bool] = False

    @property
    def order(self) -> float:  # type: ignore[override]
        return 1.0 if self.integral == "left" else 2.0

    def square_root(self, terms: SquareRootTerms, times: jax.Array) -> Dynamics:
        dt = jnp.diff(times)

        def rule(before: jax.Array, after: jax.Array, dt: jax.Array) -> jax.Array:
            return dt * (before if self.integral == "left" else (before + after) / 2)

        def rule_error(expected: jax.Array, time_step: Any) -> tuple[jax.Array, jax.Array]:
            mean, integral, dt = time_step
            return mean(expected), rule(expected, mean(expected), dt) - integral(expected)

        def step(state: State, constants: _Constants, noise: Noise) -> tuple[State, Step]:
            v, deviation = state
            mean, span, dt = constants.mean, constants.span, constants.dt
            kappa, xi, rho = constants.kappa, constants.xi, constants.rho
            scale = xi**2 * span / 4
            per_scale = safe_divide(1.0, scale)
            degrees = mean.intercept * per_scale
            noncentrality = mean.slope * per_scale * v
            draw = noncentral_chi_squared(degrees, noncentrality, noise.normals[0], noise.stream)
            after = jnp.where(scale == 0, v, scale * draw.value)
            moved = mean.slope * deviation + xi * span / 4 * draw.excess
            driver = moved - deviation + kappa * rule(deviation, moved, dt)
            variance = jnp.maximum(rule(v, after, dt) - constants.error, 0.0)
            return (after, moved), Step(variance, rho * driver, (1 - rho**2) * variance)

        moments = Moments.of(terms, dt)
        v0 = jnp.asarray(terms.v0, float)
        _, errors = lax.scan(rule_error, v0, (moments.mean, moments.integral, dt))
        rest = jnp.broadcast_arrays(terms.kappa, jnp.maximum(terms.xi, tiny()), terms.rho, dt)
        constants = _Constants(moments.mean, moments.integral.slope, errors, *rest)
        return Dynamics(1, (v0, jnp.zeros_like(v0)), constants, step, lambda state: state[0])
