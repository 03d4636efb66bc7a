"""Exact moments of a square-root variance and its integral."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.numerics.safe import mean_decay, tiny
from jaxsv.schemes.base import SquareRootTerms
from jaxsv.transforms.fusion import computed_once


class Affine(NamedTuple):
    """A function a + bv of the variance at the start of the step."""

    intercept: jax.Array
    slope: jax.Array

    def __call__(self, v: jax.Array) -> jax.Array:
        return self.intercept + self.slope * v


class Moments(NamedTuple):
    """Moments of the next variance v′, of I = ∫v dt and of N = ∫√v dB.

    Their powers of ξ are divided out, so all stay accurate at ξ = 0, and at κ = 0.

    Attributes:
        mean: E v′.
        integral: E I, which is also Var N.
        next_covariance: Cov(N, v′)/ξ.
        integral_covariance: Cov(N, I)/ξ.
    """

    mean: Affine
    integral: Affine
    next_covariance: Affine
    integral_covariance: Affine

    @classmethod
    def of(cls, terms: SquareRootTerms, dt: jax.Array) -> "Moments":
        x = terms.kappa * dt
        third = computed_once(mean_decay(x, 3))
        second = 1 / 2 - x * third
        first = 1 - x * second
        decay, inflow = jnp.exp(-x), terms.theta * x
        return cls(
            mean=Affine(inflow * first, decay),
            integral=Affine(inflow * dt * second, dt * first),
            next_covariance=Affine(inflow * dt * (first - second), dt * decay),
            integral_covariance=Affine(
                inflow * dt**2 * (second - 2 * third), dt**2 * (first - second)
            ),
        )


def mean_integrated_variance(terms: SquareRootTerms, times: jax.Array) -> jax.Array:
    """The expectation of ∫v dt over each step, from today's variance."""
    v0, kappa, theta = terms.v0, terms.kappa, terms.theta
    if not jnp.ndim(kappa) and not jnp.ndim(theta):
        return jnp.diff(times * (theta + (v0 - theta) * mean_decay(kappa * times)))
    moments = Moments.of(terms, jnp.diff(times))

    def advance(v: jax.Array, step: tuple[Affine, Affine]) -> tuple[jax.Array, jax.Array]:
        return step[0](v), step[1](v)

    return lax.scan(advance, jnp.asarray(v0, float), (moments.mean, moments.integral))[1]


def integral_laplace(terms: SquareRootTerms, rate: jax.Array, time: jax.Array) -> jax.Array:
    """E exp(−rate ∫v dt) under constant terms, by Cox, Ingersoll and Ross. Safe at ξ = 0."""
    kappa = terms.kappa
    gamma = jnp.sqrt(kappa**2 + 2 * rate * terms.xi**2 + tiny())
    span = time * mean_decay(gamma * time)
    bend = (kappa - gamma) * span / 2
    inflow = 2 * kappa / (kappa + gamma) * (time - span / mean_decay(-jnp.log1p(bend)))
    return jnp.exp(-rate * (terms.v0 * span / (1 + bend) + terms.theta * inflow))
