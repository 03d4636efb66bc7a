"""Constant volatility."""

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.fields import Real, parameter
from jaxsv.models.base import Model
from jaxsv.schemes.base import Scheme
from jaxsv.surface import Surface


class BlackScholes(Model):
    """dS = (r − q)S dt + σS dW. By default the log of the spot takes its exact step.

    Attributes:
        sigma: The volatility.
    """

    sigma: Real = parameter(0.0)

    default_steps: ClassVar[int] = 64

    def dynamics(self, times: jax.Array, scheme: Scheme | None) -> Dynamics:
        def step(state: jax.Array, variance: jax.Array, noise: Noise) -> tuple[jax.Array, Step]:
            return state, Step(variance, 0.0, variance)

        variances = self.sigma**2 * jnp.diff(times)
        return Dynamics(0, self.sigma**2, variances, step, lambda state: state, variances)

    def log_characteristic(self, u: jax.Array, maturity: Real) -> jax.Array:
        return -0.5 * self.sigma**2 * maturity * u * (u + 1j)

    def bump_vol(self, bump: jax.Array) -> Self:
        return self.with_numbers(sigma=self.sigma + bump)

    @classmethod
    def guess(cls, surface: Surface) -> Self:
        return cls(np.median(surface.vol))
