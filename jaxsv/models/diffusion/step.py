"""A step for any diffusion, which matches moments that autodiff reads off its coefficients.

Each factor moves by a squared Gaussian with the mean, variance and skew of its Itô-Taylor
expansion about the middle of the step. For a square-root factor that is `SquaredGaussian`'s draw,
so values and gradients stay sound where the factor visits zero.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.dynamics import Noise, Step
from jaxsv.numerics.safe import mean_decay, safe_divide, safe_sqrt, tiny
from jaxsv.schemes.squared_gaussian import standard_shock

# A variance this small beside the spot's is not worth rescaling.
_NEGLIGIBLE = 1e-6
# Convexity may at most halve a step's deviation. Beyond that the expansion has failed, and its
# variance could turn negative.
_LEAST_VARIANCE_SHARE = 0.25


class Coefficients(NamedTuple):
    """A model at a state. Each has the paths on its last axis, and the factors before it.

    Attributes:
        drift: The coefficient of dt.
        diffusion: The coefficient of each factor's Brownian motion.
        loading: That Brownian motion's coefficient in the log of the spot.
        variances: Two rows: the spot's variance that the loadings explain, and the rest.
    """

    drift: jax.Array
    diffusion: jax.Array
    loading: jax.Array
    variances: jax.Array


class Factors(NamedTuple):
    """A model's factors.

    Attributes:
        at: From the factors, with shape (factor, path), to the coefficients.
        root: The lower Cholesky root of their correlation matrix.
        positive: For each factor, whether it stays at or above zero.
    """

    at: Callable[[jax.Array], Coefficients]
    root: jax.Array
    positive: np.ndarray

    def step(self, x: jax.Array, dt: jax.Array, noise: Noise) -> tuple[jax.Array, Step]:
        normals = _apply(self.root, jnp.stack(noise.normals))
        root_dt = safe_sqrt(dt)
        # The drift is linear in the factor itself, and solved exactly, to find the mean path.
        drift, drift_slopes = _with_slopes(lambda x: self.at(x).drift, x)
        rate = -dt * _own(drift_slopes)
        to_middle = mean_decay(rate, 2)
        to_end = 1 - rate * to_middle
        middle = self._kept_positive(x + dt * drift * to_middle)

        here, slopes = _with_slopes(self.at, middle)
        noisy = here.diffusion * root_dt
        drift_convexity, square_convexity, variance_convexity = self._convexities(
            middle, noisy * to_end
        )
        mean = x + to_end * (dt * (here.drift + drift_convexity) + rate * (middle - x))
        mean = self._kept_positive(mean)
        variance_share = 1 + safe_divide(square_convexity, here.diffusion**2)
        growth = jnp.sqrt(jnp.maximum(variance_share, _LEAST_VARIANCE_SHARE))
        deviation = noisy * to_end * growth
        spread = 2 * _own(slopes.diffusion) * root_dt * to_end * growth
        spread = self._spread_kept_positive(spread, deviation, middle, mean)
        side = jnp.where(spread < 0, -1.0, 1.0)
        shocks = side * standard_shock(side * spread, side * normals)

        # How far the factors are from their mean path, on average over the step.
        departure = (noisy * to_middle * growth * shocks)[:, None]
        from_others = jnp.sum(slopes.drift * departure, axis=0) - _own(slopes.drift * departure)
        after = self._kept_positive(mean + deviation * shocks + dt * to_end * from_others)

        expected = jnp.maximum(here.variances + variance_convexity, 0.0)
        realised = expected + jnp.sum(slopes.variances * departure, axis=0)
        explained, residual = dt * jnp.where(realised < 0, 0.0, realised)
        # Milstein's terms of the spot, less what the skew of the shocks already gives it.
        milstein = noisy[:, None] * slopes.loading / 2 - _diagonal(here.loading * spread / 4)
        milstein /= 1 + spread[:, None] ** 2
        draw, variance = self._spot_noise(here.loading, milstein, spread, shocks, normals)
        floor = _NEGLIGIBLE * expected.sum(axis=0) + tiny()
        correlated = root_dt * draw * jnp.sqrt((expected[0] + floor) / (variance + floor))
        return after, Step(explained + residual, correlated, residual)

    def _kept_positive(self, x: jax.Array) -> jax.Array:
        return jnp.where(self.positive[:, None] & (x < tiny()), tiny(), x)

    def _spread_kept_positive(
        self, spread: jax.Array, deviation: jax.Array, middle: jax.Array, mean: jax.Array
    ) -> jax.Array:
        """A draw's least value is its mean less deviation/spread, which must not be negative."""
        positive = self.positive[:, None]
        larger = jnp.where(spread * middle * deviation < deviation**2, deviation, spread * middle)
        return jnp.where(positive, larger / jnp.where(positive, mean, 1.0), spread)

    def _convexities(self, middle: jax.Array, deviation: jax.Array) -> Any:
        """What the noise adds, by convexity, to the step's mean drift, diffusion² and variances."""

        def values(x: jax.Array) -> tuple[jax.Array, ...]:
            here = self.at(x)
            return here.drift, here.diffusion**2, here.variances

        def curvature(direction: jax.Array) -> Any:
            def slope(x: jax.Array) -> Any:
                return jax.jvp(values, (x,), (direction,))[1]

            return jax.jvp(slope, (middle,), (direction,))[1]

        curvatures = jax.vmap(curvature)(self.root.T[:, :, None] * deviation)
        return [each.sum(axis=0) / 4 for each in curvatures]

    def _spot_noise(
        self,
        loading: jax.Array,
        milstein: jax.Array,
        spread: jax.Array,
        shocks: jax.Array,
        normals: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """Σ loading × shock plus a centred quadratic form in the normals, and its variance."""
        correlation = self.root @ self.root.T
        products = normals[:, None] * normals - correlation[:, :, None]
        draw = jnp.sum(loading * shocks, axis=0) + jnp.sum(milstein * products, axis=(0, 1))
        # A shock is Z + spread × (Z² − 1)/4, scaled to a variance of one.
        linear = loading / jnp.sqrt(1 + spread**2 / 8)
        form = (milstein + jnp.swapaxes(milstein, 0, 1)) / 2 + _diagonal(linear * spread / 4)
        form = jnp.sum(correlation[:, :, None, None] * form, axis=1)
        quadratic = 2 * jnp.sum(form * jnp.swapaxes(form, 0, 1), axis=(0, 1))
        return draw, jnp.sum(linear * _apply(correlation, linear), axis=0) + quadratic


def _with_slopes(function: Callable[[jax.Array], Any], x: jax.Array) -> tuple[Any, Any]:
    """A function of the factors, and its derivative in each of them on a new first axis."""
    return jax.vmap(lambda unit: jax.jvp(function, (x,), (unit,)), out_axes=(None, 0))(
        _diagonal(jnp.ones_like(x))
    )


def _apply(matrix: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(matrix[:, :, None] * x, axis=1)


def _diagonal(x: jax.Array) -> jax.Array:
    return x * np.eye(len(x))[:, :, None]


def _own(slopes: jax.Array) -> jax.Array:
    """Each factor's entry in itself."""
    return jnp.stack([slopes[i, i] for i in range(len(slopes))])
