"""Time steps of a volatility f(y, z) of a fast and a slow Ornstein-Uhlenbeck factor."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.models.multiscale.step_law import (
    Factors,
    StepLaw,
    TwoFactors,
    moments_at,
    ridge,
    step_law,
)
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.numerics.tables import in_precision
from jaxsv.transforms.fusion import computed_once

# A product rule for two standard normals: five points for the fast factor, three for the slow.
_rules = [np.polynomial.hermite_e.hermegauss(points) for points in (5, 3)]
_POINTS = np.reshape(np.meshgrid(_rules[0][0], _rules[1][0], indexing="ij"), (2, -1))
_POINT_WEIGHTS = np.outer(_rules[0][1], _rules[1][1]).ravel() / (2 * np.pi)


def euler_dynamics(terms: TwoFactors, times: jax.Array) -> Dynamics:
    """Euler's step of the factors, with the volatility frozen at the start of each step."""
    apart = jnp.sqrt(1 - terms.correlation**2 + ridge())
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
        residual = (1 - on_fast**2 - on_rest**2) * variance
        following = terms.pushed(Factors(*moved), terms.diffusion * dt, factors)
        return following, Step(variance, vol * (on_fast * fast + on_rest * rest), residual)

    dt = jnp.diff(times)
    dt = jnp.where(terms.speed.max() * dt < 2, dt, jnp.nan)  # a longer step diverges
    return Dynamics(2, Factors(*terms.start), dt, step, terms.variance)


def exact_dynamics(terms: TwoFactors, times: jax.Array) -> Dynamics:
    """The factors' exact step, drawn jointly with their averages over it and with the spot's noise.

    f and f² are averaged over a Gaussian that has the factors' mean and spread within the step. A
    step much longer than the fast time scale thus gives the spot the effective volatility, and a
    short one is of second order.
    """
    laws = jax.vmap(lambda time, dt: step_law(terms, times[-1], time, dt))(
        times[:-1], jnp.diff(times)
    )
    prepare, read = (_lognormal_shares, _lognormal) if terms.vol is None else (_cubature, _general)
    prepared = jax.vmap(prepare)(laws)
    has_controls = terms.vol is None and terms.premiums == (None, None)

    def step(factors: Factors, constants: Any, noise: Noise) -> tuple[Factors, Step]:
        law, prepared = constants
        # The bend raises the fast factor's average and lowers its end. That nets to almost nothing,
        # so no Sobol dimension is spent on it.
        normals = [computed_once(x) for x in (*noise.normals, noise.stream.normal(0))]

        def shock(loading: jax.Array) -> Real:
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
        moved = Step(variance, vol * shock(law.spot_loading) - ito, variance - explained)
        if not has_controls:
            return end, moved
        # ∫f dB along the first normal, with Itô's term, scaled to the step's whole variance.
        lean = law.mean_loading[:, 0].sum()
        size = terms.vol_at(*mean) * safe_sqrt(prepared[-1] / (1 + lean**2))
        return end, moved._replace(driver=size * (normals[0] - lean))

    dynamics = Dynamics(2, Factors(*terms.start), (laws, prepared), step, terms.variance)
    if not has_controls:
        return dynamics
    squares = jax.vmap(lambda time, law: _mean_square(terms, time, law))(times[:-1], laws)
    return dynamics._replace(mean_variance=prepared[-1] * squares)


def _spot_terms(
    law: StepLaw, vol: jax.Array, square: jax.Array, ito: jax.Array
) -> tuple[Real, ...]:
    """From the step's averages of f and f², the terms of ∫f dW and ∫f² dt.

    The average of f anticipates the spot's noise. `ito`, its derivative along that noise, is the
    mean to take off their product, and adds its square to the variance (Ramer's formula).
    """
    explained = vol**2 * jnp.sum(law.spot_loading**2) + ito**2
    return vol, ito, explained, jnp.maximum(square * law.dt, explained)


def _lognormal_shares(law: StepLaw) -> tuple[jax.Array, ...]:
    """The terms where y + z averages zero. Elsewhere they scale with exp(y + z) or its square."""
    vol = jnp.exp(law.spread.sum() / 2)
    return _spot_terms(law, vol, vol**4, vol * jnp.sum(law.mean_loading * law.spot_loading))


def _lognormal(terms: TwoFactors, mean: Factors, shares: Any) -> tuple[jax.Array, ...]:
    scale = computed_once(terms.vol_at(*mean))
    return shares[0] * scale, shares[1] * scale, shares[2] * scale**2, shares[3] * scale**2


def _mean_square(terms: TwoFactors, time: jax.Array, law: StepLaw) -> jax.Array:
    """The expectation of exp(y + z)² at the factors' averages over a step."""
    distance, covariance = moments_at(terms, time)
    variance = jnp.sum(covariance * jnp.outer(law.mean_decay, law.mean_decay))
    variance += jnp.sum(law.mean_loading.sum(axis=0) ** 2)
    return jnp.exp(2 * jnp.sum(terms.level + distance * law.mean_decay) + 2 * variance)


def _cubature(law: StepLaw) -> tuple[StepLaw, jax.Array, jax.Array]:
    """The points' offsets from the averages, and the weights that give Itô's term.

    Stein's identity gives that derivative from values alone, so f may have kinks and jumps.
    """
    fast = jnp.sqrt(jnp.maximum(law.spread[0, 0], 0.0) + ridge())
    cross = law.spread[0, 1] / fast
    slow = jnp.sqrt(jnp.maximum(law.spread[1, 1] - cross**2, 0.0) + ridge())
    offsets = jnp.stack([fast * _POINTS[0], cross * _POINTS[0] + slow * _POINTS[1]])
    along_y, along_z = jnp.sum(law.mean_loading * law.spot_loading, axis=1)
    score = along_y / fast * _POINTS[0] + (along_z - cross * along_y / fast) / slow * _POINTS[1]
    return law, offsets, in_precision(_POINT_WEIGHTS) * score


def _general(terms: TwoFactors, mean: Factors, cubature: Any) -> tuple[jax.Array, ...]:
    law, offsets, ito_weights = cubature
    vols = terms.vol_at(
        *(jnp.add.outer(offset, x) for offset, x in zip(offsets, mean, strict=True))
    )
    vol, ito = jnp.tensordot(
        jnp.stack([in_precision(_POINT_WEIGHTS), ito_weights]), vols, 1, precision="highest"
    )
    return _spot_terms(
        law, vol, jnp.tensordot(in_precision(_POINT_WEIGHTS), vols**2, 1, precision="highest"), ito
    )
