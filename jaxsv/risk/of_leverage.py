"""Simulated greeks where the volatility reads the spot, and a path has only first derivatives.

Gamma, vanna and volga are wide differences of delta and vega on the same draws. One small program
gives two derivatives at a bumped spot and vol, and serves for all of it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import KeyWords, Real, is_traced, namespace
from jaxsv.estimate import Estimate, pool
from jaxsv.market import Market
from jaxsv.methods.base import Piece, Run, Split
from jaxsv.methods.expiring import with_expiring
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.pathwise import NO_CURVATURE
from jaxsv.models.base import Model
from jaxsv.numerics.padding import repeat_last
from jaxsv.programs.jit import program
from jaxsv.risk.bumps import Bumps
from jaxsv.risk.shifts import SPOT, VOL, Directions, Shifts
from jaxsv.risk.volga import map_each
from jaxsv.times import is_today
from jaxsv.transforms.derivative_rules import forbid_gradient

# The bumps of a difference, in widths: a narrow pair and a wide one.
_STEPS = np.array([1.0, -1.0, 2.0, -2.0])


class _Found(NamedTuple):
    """The replicates' derivatives in two directions, and how far the spot and the vol had moved."""

    slopes: Real
    spot: Real
    vol: Real


def of_leverage(split: Split, model: Model, market: Market, key: KeyWords, order: int) -> tuple:
    """The run and its first derivatives, and for order 2 then gamma, vanna and volga."""
    directions = Directions(model, market, split.pieces[0].market)
    count = directions.count
    pairs = repeat_last(np.arange(count), count + count % 2).reshape(-1, 2)
    steps = np.zeros((len(pairs), 2))
    if order == 2:
        steps = np.concatenate([steps, np.kron(np.eye(2), _STEPS).T])
    chosen = np.concatenate([pairs, np.tile([SPOT, VOL], (len(steps) - len(pairs), 1))])
    units = jax.tree.map(lambda *x: np.stack(x), *map(directions.units, chosen))
    found = map_each(split, lambda row: split.map(_slopes, model, key, *row), (units, steps))
    if is_traced(found):
        found = forbid_gradient(found, NO_CURVATURE)
    firsts = found.slopes[: len(pairs)].reshape(-1, *found.slopes.shape[2:])[:count]
    results = split.run(model, key), directions.shifts(firsts)
    if order == 1:
        return results
    return *results, *_curvatures(split, model, jax.tree.map(lambda x: x[len(pairs) :], found))


def _curvatures(split: Split, model: Model, bumped: _Found) -> tuple[Estimate, ...]:
    """Vanna has two differences, of which each contract takes the one with the smaller error."""
    half = len(_STEPS)
    gamma, of_vega = (_difference(bumped.slopes[:half, k], bumped.spot[:half]) for k in (SPOT, VOL))
    of_delta, volga = (_difference(bumped.slopes[half:, k], bumped.vol[half:]) for k in (SPOT, VOL))
    vanna = _either(of_vega.stderr < of_delta.stderr, of_vega, of_delta)
    if not split.pieces[0].plan.expires_today:
        return gamma, vanna, volga
    expires, at_expiry = split.map(_gamma_at_expiry, model)
    return _either(expires, pool(at_expiry), gamma), vanna, volga


def _difference(values: Real, bumps: Real) -> Estimate:
    """Extrapolated from the narrow and the wide difference. Its error counts the correction."""
    xp = namespace(values)
    narrow, wide = ((values[k] - values[k + 1]) / (bumps[k] - bumps[k + 1]) for k in (0, 2))
    is_central = bumps[0] * bumps[1] != 0
    correction = (narrow - wide) / xp.where(is_central, 3.0, 1.0)
    estimate = pool(narrow + correction)
    return Estimate(estimate.value, xp.hypot(estimate.stderr, correction.mean(axis=0)))


def _either(condition: Real, chosen: Estimate, other: Estimate) -> Estimate:
    xp = namespace(chosen, other)
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), chosen, other)


@program(label="greeks")
def _slopes(piece: Piece, model: Model, key: KeyWords, firsts: Shifts, steps: jax.Array) -> _Found:
    """Along `firsts`, so many `steps` away in the spot and in the vol."""
    bumps = Bumps.of(model, piece.contract, piece.market)
    spot = jnp.where(steps[SPOT] > 0, bumps.up, bumps.down) * steps[SPOT]
    moved = replace(piece, market=piece.market.with_numbers(spot=piece.market.spot + spot))
    at = Shifts.none(model, piece.market)._replace(vol=bumps.vol * steps[VOL])

    def along(first: Shifts) -> jax.Array:
        return jax.jvp(lambda x: x.run(moved, model, key).replicates, (at,), (first,))[1]

    return _Found(jax.vmap(along)(firsts), _flat(piece, spot), _flat(piece, at.vol))


@program(quick=True, label="greeks at expiry")
def _gamma_at_expiry(piece: Piece, model: Model) -> tuple[jax.Array, jax.Array]:
    """Which contracts expire today, and their gamma: a bump might cross the strike."""
    contract, market = piece.contract, piece.market

    def value(shift: jax.Array) -> jax.Array:
        moved = market.with_numbers(spot=market.spot + shift)
        job = Job(piece.plan, model, contract, moved, None)
        return with_expiring(Run(jnp.zeros(contract.shape(market))), job).replicates

    gamma: Any = jax.jacfwd(jax.jacfwd(value))(jnp.zeros(()))
    return _flat(piece, is_today(contract.maturities())), _flat(piece, gamma)[None]


def _flat(piece: Piece, values: Real) -> jax.Array:
    return jnp.broadcast_to(values, piece.contract.shape(piece.market)).ravel()
