"""SABR's volatility, which is a driftless lognormal."""

import jax.numpy as jnp

from jaxsv.arrays import PerPath, Real, Scalar, Times, namespace
from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.fields import correlation, parameter
from jaxsv.models.base import Model
from jaxsv.models.equation import MARGIN, RARITY, FactorRange
from jaxsv.numerics.safe import mean_decay, safe_sqrt
from jaxsv.schemes.base import Scheme

# The mesh is even only below this share of today's volatility. Most long paths end near zero, where
# the payoff keeps its kink, and a mesh that misses that errs by more than its grids differ.
_EVEN_SHARE = 0.006


class LognormalVol(Model):
    """dα = να dB, beneath a leverage of one."""

    alpha: Real = parameter()
    nu: Real = parameter()
    rho: Real = correlation()

    def dynamics(self, times: Times, scheme: Scheme | None) -> Dynamics:
        def step(vol: PerPath, dt: Scalar, noise: Noise) -> tuple[PerPath, Step]:
            move = safe_sqrt(dt) * noise.normals[0] - self.nu * dt / 2
            growth = mean_decay(-self.nu * move)
            driver = vol * move * growth  # ∫α dB, exactly
            after = vol + self.nu * driver
            # The mean of ∫α² dt given both ends, to second order in the bridge between them.
            variance = dt * vol * growth * (vol + after) / 2 * (1 + self.nu**2 * dt / 3)
            residual = (1 - self.rho**2) * variance
            return vol * jnp.exp(self.nu * move), Step(variance, self.rho * driver, residual)

        return Dynamics(1, jnp.asarray(self.alpha), jnp.diff(times), step, jnp.square)

    def expected_variance(self, variance: PerPath, length: Scalar) -> PerPath:
        return variance * length * (1 + self.nu**2 * length / 2)


def relative_range(nu: Real, horizon: Real) -> FactorRange:
    """Where the volatility may go, as a multiple of today's."""
    xp = namespace(nu, horizon)
    deviations, spread = (2 * RARITY) ** 0.5, nu * xp.sqrt(horizon)
    # A positive martingale reaches x with a chance of at most 1/x, however long it has.
    early = xp.minimum(spread, deviations)
    low = (1 - 2 * MARGIN) * xp.exp(-deviations * spread - spread**2 / 2)
    high = (1 + 2 * MARGIN) * xp.exp(deviations * early - early**2 / 2)
    return FactorRange(low, high, 0.0, _EVEN_SHARE)
