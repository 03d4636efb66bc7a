"""Euler's and Milstein's schemes: the Itô-Taylor expansion, cut after one or two terms."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.fields import choice
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import safe_sqrt, tiny
from jaxsv.schemes.base import Scheme, SquareRootTerms


class Taylor(Scheme):
    """A step of dx = a dt + b dW by aΔ + b√Δ Z, plus a multiple of bb′Δ.

    Beside a square-root variance the log of the spot takes Euler's step, which is a martingale.
    Under `BlackScholes` the spot itself takes the step, and grows by 1 + (r − q)Δ on average.
    """

    order: ClassVar[float] = 1.0
    pathwise_gradient: ClassVar[bool] = False
    martingale: ClassVar[bool] = True

    @abc.abstractmethod
    def second_term(self, normal: jax.Array) -> Real:
        """The multiple of bb′Δ."""

    def bounded(self, v: jax.Array) -> jax.Array:
        """The variance to carry on with, after a step that may have left it negative."""
        return jnp.maximum(v, 0.0)

    def square_root(self, terms: SquareRootTerms, times: jax.Array) -> Dynamics:
        def step(state: jax.Array, constants: Any, noise: Noise) -> tuple[jax.Array, Step]:
            (kappa, theta, xi, rho, dt), (normal,) = constants, noise.normals
            v = _positive_part(state)
            driver = safe_sqrt(v * dt) * normal
            # Without inflow zero absorbs, and Milstein's term must not revive the variance.
            second = jnp.where((v == 0) & (kappa * theta == 0), 0.0, self.second_term(normal))
            drift = kappa * (theta - v) + xi**2 / 2 * second
            after = self.bounded(state + drift * dt + xi * driver)
            return after, Step(v * dt, rho * driver, (1 - rho**2) * v * dt)

        constants = tuple(jnp.broadcast_arrays(*terms[1:], jnp.diff(times)))
        return Dynamics(1, terms.v0, constants, step, _positive_part)

    def log_return(self, step: Step, carry: jax.Array, normal: jax.Array) -> jax.Array:
        """The step of a lognormal spot itself. One that would turn negative all but vanishes."""
        change = carry + safe_sqrt(step.variance) * normal
        growth = jnp.maximum(1 + change + step.variance * self.second_term(normal), tiny())
        return jnp.where(jnp.isfinite(growth), fast_log(growth), jnp.nan)


def _positive_part(v: jax.Array) -> jax.Array:
    return jnp.maximum(v, 0.0)


class Euler(Taylor):
    """v′ = v + κ(θ − v)Δ + ξ√(vΔ) Z, and under `BlackScholes` S′ = S(1 + (r − q)Δ + σ√Δ Z).

    Attributes:
        boundary: What becomes of a negative variance. "truncate" sets it to zero and "reflect"
            changes its sign. "full" keeps it, and uses its positive part in the drift, the
            diffusion and the spot: full truncation, the least biased of the three.

    >>> scheme = sv.schemes.Euler(boundary="full")
    >>> scheme.order, scheme.strong_order, scheme.pathwise_gradient
    (1.0, 0.5, False)
    """

    boundary: str = choice("truncate", "reflect", "full")

    strong_order: ClassVar[float] = 0.5

    def second_term(self, normal: jax.Array) -> Real:
        return 0.0

    def bounded(self, v: jax.Array) -> jax.Array:
        if self.boundary == "full":
            return v
        return jnp.abs(v) if self.boundary == "reflect" else super().bounded(v)


class Milstein(Taylor):
    """Euler's step plus ξ²Δ(Z² − 1)/4, truncated at zero. The strong order is the variance's.

    Under `BlackScholes` it is Euler's step plus Sσ²Δ(Z² − 1)/2.

    >>> scheme = sv.schemes.Milstein()
    >>> scheme.order, scheme.strong_order
    (1.0, 1.0)
    """

    strong_order: ClassVar[float] = 1.0

    def second_term(self, normal: jax.Array) -> Real:
        return (normal**2 - 1) / 2
