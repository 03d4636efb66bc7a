"""The Gaussian law of two correlated Ornstein-Uhlenbeck factors over a time step."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.numerics.safe import mean_decay, safe_sqrt
from jaxsv.numerics.tables import in_precision

OfFactors: TypeAlias = Callable[[jax.Array, jax.Array], Real]

# The rule is applied once a step and not once a path, so it can afford many points.
_QUADRATURE_POINTS = 48
# Times before the end of a step, as fractions of it. The fourth power crowds them where a fast
# factor's memory lies: a dozen fall within the last thousandth of the step.
_roots, _weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
_LAGS, _LAG_WEIGHTS = ((1 + _roots) / 2) ** 4, 2 * ((1 + _roots) / 2) ** 3 * _weights

# Well above the rounding of a variance of order one, which cancels to nothing where the factors
# are perfectly correlated. A larger ridge would take more from the loadings that it divides.
_RIDGE = {"float64": 1e-11, "float32": 1e-5}


class Factors(NamedTuple):
    """The fast factor and the slow one."""

    y: Real
    z: Real


class TwoFactors(NamedTuple):
    """dX = speed (level − X)dt + diffusion (dB − premium dt), for each of two factors.

    Attributes:
        start: Today's values. This and the next four are arrays of two.
        level: The levels that the factors revert to.
        speed: Their speeds of reversion.
        diffusion: Their diffusion coefficients.
        leverage: The correlation of each B with the spot.
        correlation: The correlation of the two B.
        vol: The spot's volatility, or None for exp(y + z).
        premiums: Each factor's market price of risk, or None for zero.
    """

    start: jax.Array
    level: jax.Array
    speed: jax.Array
    diffusion: jax.Array
    leverage: jax.Array
    correlation: Real
    vol: OfFactors | None
    premiums: tuple[OfFactors | None, OfFactors | None]

    def vol_at(self, y: Real, z: Real) -> jax.Array:
        return jnp.exp(y + z) if self.vol is None else self.vol(y, z) + jnp.zeros_like(y + z)

    def variance(self, factors: Factors) -> jax.Array:
        return self.vol_at(*factors) ** 2

    def pushed(self, factors: Factors, pushes: jax.Array, at: Factors) -> Factors:
        """The factors, less `pushes` times the premiums `at` another point."""
        terms = zip(factors, pushes, self.premiums, strict=True)
        return Factors(*(x if f is None else x - push * f(*at) for x, push, f in terms))


class StepLaw(NamedTuple):
    """The Gaussian law of one step. A loading has a last axis over the step's three normals.

    Attributes:
        dt: The length of the step.
        end_decay: What is left of each factor's distance from its level, at the end.
        mean_decay: The same, averaged over the step.
        end_loading: The noise in each factor at the end.
        mean_loading: The noise in its average over the step.
        spot_loading: The part of the spot's Brownian increment that the normals explain.
        end_push: The effect of a unit premium on each factor at the end.
        mean_push: Its effect on the average.
        spread: The covariance of the factors about their averages, within the step.
    """

    dt: jax.Array
    end_decay: jax.Array
    mean_decay: jax.Array
    end_loading: jax.Array
    mean_loading: jax.Array
    spot_loading: jax.Array
    end_push: jax.Array
    mean_push: jax.Array
    spread: jax.Array


def ridge() -> float:
    """What to add to a variance whose root is a divisor."""
    return _RIDGE[jnp.result_type(float).name]


def _covariance_rate(terms: TwoFactors) -> jax.Array:
    correlations = jnp.where(np.eye(2, dtype=bool), 1.0, terms.correlation)
    return correlations * jnp.outer(terms.diffusion, terms.diffusion)


def moments_at(terms: TwoFactors, time: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factors' mean distance from their levels, and their covariance, without premiums."""
    memory = time * mean_decay((terms.speed[:, None] + terms.speed) * time)
    distance = (terms.start - terms.level) * jnp.exp(-terms.speed * time)
    return distance, _covariance_rate(terms) * memory


def _rotation(terms: TwoFactors, time_left: jax.Array) -> jax.Array:
    """A rotation of the normals that leaves the rest of ∫(y + z)dt to the first, for Sobol."""
    fast, slow = terms.diffusion * mean_decay(terms.speed * time_left)
    along = fast + terms.correlation * slow + ridge() ** 0.5
    across = slow * jnp.sqrt(1 - terms.correlation**2 + ridge())
    cos, sin = jnp.array([along, across]) / jnp.sqrt(along**2 + across**2)
    return jnp.array([[cos, -sin, 0.0], [sin, cos, 0.0], [0.0, 0.0, 1.0]])


def step_law(terms: TwoFactors, horizon: jax.Array, time: jax.Array, dt: jax.Array) -> StepLaw:
    """Each random quantity is ∫kernel dB, so covariances are inner products of kernels.

    Quadrature gives them without the cancellation of their closed forms at small speed × dt.
    """

    lags, weights = in_precision(_LAGS), in_precision(_LAG_WEIGHTS)

    def inner(first: Real, second: Real) -> jax.Array:
        return jnp.inner(first * weights, second, precision="highest")

    rates, flat = terms.speed * dt, np.ones_like(lags)
    ends = jnp.exp(-rates[:, None] * lags)
    means = lags * mean_decay(rates[:, None] * lags)

    # Two normals span the fast factor's increment of B, end and average. A third ends the slow one.
    centred = means[0] - inner(means[0], flat)
    basis = jnp.stack([flat, centred / jnp.sqrt(inner(centred, centred))])
    kernels = jnp.stack([ends[0], ends[1], means[0], means[1], flat])
    own, other = 1.0, terms.correlation
    fast_spot, slow_spot = terms.leverage
    on_fast = jnp.array([own, other, own, other, fast_spot])[:, None] * inner(kernels, basis)
    unexplained = jnp.array([other, own, other, own, slow_spot]) * inner(kernels, ends[1])
    unexplained -= jnp.sum(on_fast * on_fast[1], axis=1)
    on_slow = unexplained / jnp.sqrt(jnp.maximum(unexplained[1], 0.0) + ridge())
    loadings = jnp.stack([on_fast[:, 0], on_slow, on_fast[:, 1]], axis=1)
    loadings = safe_sqrt(dt) * jnp.matmul(
        loadings, _rotation(terms, horizon - time), precision="highest"
    )
    end_loading, mean_loading = terms.diffusion[:, None] * loadings[:4].reshape(2, 2, 3)

    distance, covariance = moments_at(terms, time)
    decay = inner(ends, flat)
    drifting = inner(ends - decay[:, None], ends - decay[:, None])
    spread = (covariance + jnp.outer(distance, distance)) * drifting
    spread += _covariance_rate(terms) * dt * inner(ends * (1 - lags), ends)
    spread -= jnp.inner(mean_loading, mean_loading, precision="highest")
    end_push, mean_push = terms.diffusion * dt * jnp.stack([decay, inner(means, flat)])
    return StepLaw(
        dt=dt,
        end_decay=jnp.exp(-rates),
        mean_decay=decay,
        end_loading=end_loading,
        mean_loading=mean_loading,
        spot_loading=loadings[4],
        end_push=end_push,
        mean_push=mean_push,
        spread=spread,
    )
