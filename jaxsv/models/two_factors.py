"""Time steps of a volatility f(y, z) of a fast and a slow Ornstein-Uhlenbeck factor."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.fields import Real
from jaxsv.numerics.fusion import computed_once
from jaxsv.numerics.safe import mean_decay, safe_sqrt

OfFactors: TypeAlias = Callable[[jax.Array, jax.Array], Real]

# Times before the end of a step, as fractions of it, crowded where a fast factor's memory lies.
_roots, _weights = np.polynomial.legendre.leggauss(48)
_LAGS, _LAG_WEIGHTS = ((1 + _roots) / 2) ** 4, 2 * ((1 + _roots) / 2) ** 3 * _weights

# A product rule for two standard normals: five points for the fast factor, three for the slow.
_rules = [np.polynomial.hermite_e.hermegauss(points) for points in (5, 3)]
_POINTS = np.reshape(np.meshgrid(_rules[0][0], _rules[1][0], indexing="ij"), (2, -1))
_POINT_WEIGHTS = np.outer(_rules[0][1], _rules[1][1]).ravel() / (2 * np.pi)

# Added to a variance whose root is a divisor.
_RIDGE = {"float64": 1e-11, "float32": 1e-5}
# The least share of the variance that is the spot's own. Without any, gamma would come out as zero.
_OWN_SHARE = 1e-4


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


def euler_dynamics(terms: TwoFactors, times: jax.Array) -> Dynamics:
    """Euler's step of the factors, with the volatility frozen at the start of each step."""
    apart = jnp.sqrt(1 - terms.correlation**2 + _ridge())
    on_fast = terms.leverage[0]
    on_rest = (terms.leverage[1] - terms.correlation * on_fast) / apart

    def step(factors: Factors, dt: jax.Array, noise: Noise) -> tuple[Factors, Step]:
        fast, rest = (safe_sqrt(dt) * normal for normal in noise.normals)
        shocks = (fast, terms.correlation * fast + apart * rest)
        moved = (
            x + terms.speed[k] * (terms.level[k] - x) * dt + terms.diffusion[k] * shocks[k]
            for k, x in enumerate(factors)
        )
        vol = terms.vol_at(*factors)
        variance = vol**2 * dt
        residual = jnp.maximum(1 - on_fast**2 - on_rest**2, _OWN_SHARE) * variance
        following = terms.pushed(Factors(*moved), terms.diffusion * dt, factors)
        return following, Step(variance, vol * (on_fast * fast + on_rest * rest), residual)

    dt = jnp.diff(times)
    dt = jnp.where(terms.speed.max() * dt < 2, dt, jnp.nan)  # a longer step diverges
    return Dynamics(2, Factors(*terms.start), dt, step, terms.variance)


class _Law(NamedTuple):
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


def exact_dynamics(terms: TwoFactors, times: jax.Array) -> Dynamics:
    """The factors' exact step, drawn jointly with their averages over it and with the spot's noise.

    f and f² are averaged over a Gaussian that has the factors' mean and spread within the step. A
    step much longer than the fast time scale thus gives the spot the effective volatility, and a
    short one is of second order.
    """
    laws = jax.vmap(lambda time, dt: _law(terms, time, dt))(times[:-1], jnp.diff(times))
    prepare, read = (_lognormal_shares, _lognormal) if terms.vol is None else (_cubature, _general)
    prepared = jax.vmap(prepare)(laws)

    def step(factors: Factors, constants: Any, noise: Noise) -> tuple[Factors, Step]:
        law, prepared = constants
        normals = [computed_once(normal) for normal in noise.normals]

        def shock(loading: jax.Array) -> jax.Array:
            return sum(loading[k] * normal for k, normal in enumerate(normals))

        def decayed(decay: jax.Array) -> Factors:
            return Factors(
                *(m + (x - m) * d for x, m, d in zip(factors, terms.level, decay, strict=True))
            )

        def shocked(start: Factors, loading: jax.Array) -> Factors:
            return Factors(start.y + shock(loading[0]), start.z + shock(loading[1]))

        expected = decayed(law.mean_decay)
        mean = shocked(terms.pushed(expected, law.mean_push, expected), law.mean_loading)
        end = terms.pushed(shocked(decayed(law.end_decay), law.end_loading), law.end_push, mean)
        vol, ito, explained, variance = read(terms, mean, prepared)
        return end, Step(variance, vol * shock(law.spot_loading) - ito, variance - explained)

    # No `mean_variance`: ∫f² dt has such heavy tails that as a control it can add variance.
    return Dynamics(3, Factors(*terms.start), (laws, prepared), step, terms.variance)


def _ridge() -> float:
    return _RIDGE[jnp.result_type(float).name]


def _covariance_rate(terms: TwoFactors) -> jax.Array:
    correlations = jnp.where(np.eye(2, dtype=bool), 1.0, terms.correlation)
    return correlations * jnp.outer(terms.diffusion, terms.diffusion)


def _moments(terms: TwoFactors, time: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factors' mean distance from their levels, and their covariance, without premiums."""
    memory = time * mean_decay((terms.speed[:, None] + terms.speed) * time)
    distance = (terms.start - terms.level) * jnp.exp(-terms.speed * time)
    return distance, _covariance_rate(terms) * memory


def _law(terms: TwoFactors, time: jax.Array, dt: jax.Array) -> _Law:
    """Each random quantity is ∫kernel dB, so covariances are inner products of kernels.

    Quadrature gives them without the cancellation of their closed forms at small speed × dt.
    """

    def inner(first: Real, second: Real) -> jax.Array:
        return jnp.inner(first * _LAG_WEIGHTS, second, precision="highest")

    rates, flat = terms.speed * dt, np.ones_like(_LAGS)
    ends = jnp.exp(-rates[:, None] * _LAGS)
    means = _LAGS * mean_decay(rates[:, None] * _LAGS)

    # Two normals span the fast factor's increment of B, end and average. A third ends the slow one.
    bend = means[0] - inner(means[0], flat)
    basis = jnp.stack([flat, bend / jnp.sqrt(inner(bend, bend))])
    kernels = jnp.stack([ends[0], ends[1], means[0], means[1], flat])
    own, other, (fast_spot, slow_spot) = 1.0, terms.correlation, terms.leverage
    on_fast = jnp.array([own, other, own, other, fast_spot])[:, None] * inner(kernels, basis)
    left = jnp.array([other, own, other, own, slow_spot]) * inner(kernels, ends[1])
    left -= jnp.sum(on_fast * on_fast[1], axis=1)
    on_slow = left / jnp.sqrt(jnp.maximum(left[1], 0.0) + _ridge())
    # Sobol points serve the first normals best, and the bend matters least.
    loadings = safe_sqrt(dt) * jnp.stack([on_fast[:, 0], on_slow, on_fast[:, 1]], axis=1)
    end_loading, mean_loading = terms.diffusion[:, None] * loadings[:4].reshape(2, 2, 3)

    distance, covariance = _moments(terms, time)
    decay = inner(ends, flat)
    drifting = inner(ends - decay[:, None], ends - decay[:, None])
    spread = (covariance + jnp.outer(distance, distance)) * drifting
    spread += _covariance_rate(terms) * dt * inner(ends * (1 - _LAGS), ends)
    spread -= jnp.inner(mean_loading, mean_loading, precision="highest")
    pushes = terms.diffusion * dt * jnp.stack([decay, inner(means, flat)])
    return _Law(dt, jnp.exp(-rates), decay, end_loading, mean_loading, loadings[4], *pushes, spread)


def _spot_terms(law: _Law, vol: jax.Array, square: jax.Array, ito: jax.Array) -> tuple[Real, ...]:
    """From the step's averages of f and f², the terms of ∫f dW and ∫f² dt.

    The average of f anticipates the spot's noise. `ito`, its derivative along that noise, is the
    mean to take off their product, and adds its square to the variance (Ramer's formula).
    """
    explained = vol**2 * jnp.sum(law.spot_loading**2) + ito**2
    return vol, ito, explained, jnp.maximum(square * law.dt, explained / (1 - _OWN_SHARE))


def _lognormal_shares(law: _Law) -> tuple[jax.Array, ...]:
    """The terms where y + z averages zero. Elsewhere they scale with exp(y + z) or its square."""
    vol = jnp.exp(law.spread.sum() / 2)
    return _spot_terms(law, vol, vol**4, vol * jnp.sum(law.mean_loading * law.spot_loading))


def _lognormal(terms: TwoFactors, mean: Factors, shares: Any) -> tuple[jax.Array, ...]:
    scale = computed_once(terms.vol_at(*mean))
    return shares[0] * scale, shares[1] * scale, shares[2] * scale**2, shares[3] * scale**2


def _cubature(law: _Law) -> tuple[_Law, jax.Array, jax.Array]:
    """The points' offsets from the averages, and the weights that give Itô's term.

    Stein's identity gives that derivative from values alone, so f may have kinks and jumps.
    """
    fast = jnp.sqrt(jnp.maximum(law.spread[0, 0], 0.0) + _ridge())
    cross = law.spread[0, 1] / fast
    slow = jnp.sqrt(jnp.maximum(law.spread[1, 1] - cross**2, 0.0) + _ridge())
    offsets = jnp.stack([fast * _POINTS[0], cross * _POINTS[0] + slow * _POINTS[1]])
    along_y, along_z = jnp.sum(law.mean_loading * law.spot_loading, axis=1)
    score = along_y / fast * _POINTS[0] + (along_z - cross * along_y / fast) / slow * _POINTS[1]
    return law, offsets, _POINT_WEIGHTS * score


def _general(terms: TwoFactors, mean: Factors, cubature: Any) -> tuple[jax.Array, ...]:
    law, offsets, ito_weights = cubature
    vols = terms.vol_at(
        *(jnp.add.outer(offset, x) for offset, x in zip(offsets, mean, strict=True))
    )
    vol, ito = jnp.tensordot(jnp.stack([_POINT_WEIGHTS, ito_weights]), vols, 1, precision="highest")
    return _spot_terms(
        law, vol, jnp.tensordot(_POINT_WEIGHTS, vols**2, 1, precision="highest"), ito
    )
