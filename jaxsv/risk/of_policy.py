"""Gamma, vanna and volga of an option that is exercised by a fitted policy.

A path's derivative holds its time of exercise fixed. That is right to the first order, since the
holder is indifferent on the boundary, but it misses the curvature that comes of choosing again. So
these are differences of whole prices on the same draws, each with a policy of its own.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import KeyWords, Real, held, is_traced, namespace
from jaxsv.estimate import Estimate, pool
from jaxsv.market import Market
from jaxsv.methods.base import Piece, Split
from jaxsv.methods.longstaff_schwartz.method import NO_CURVATURE, without_dual
from jaxsv.models.base import Model
from jaxsv.models.pace import Pace
from jaxsv.process import Path, per_path
from jaxsv.programs.jit import program
from jaxsv.risk.first_order import first_order
from jaxsv.risk.second_order import SecondOrder
from jaxsv.risk.volga import map_each
from jaxsv.simulation.spacing import pace_of
from jaxsv.times import DAYS_A_YEAR
from jaxsv.transforms.derivative_rules import forbid_gradient

# The bumps, as shares of the spot's deviation at maturity and of the vol. Here the noise of a gamma
# is about as large as its truncation, each near 1 %.
_SHARE = 0.2
# A local vol gives gamma detail on a finer scale of the spot, so its bump is this much as wide.
_LOCAL_NARROWING = 0.4
# The least and the greatest relative bump of the spot, and the least bump of the vol. They keep a
# difference finite with no vol or no time, and the spot positive with much of both.
_LEAST_BUMP, _GREATEST_BUMP = 1e-3, 0.2
# The bumps (spot, vol) of the narrow differences. The wide ones are twice these.
_NARROW = np.array([[1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]], dtype=float)
_BUMPS = np.concatenate([_NARROW, 2 * _NARROW])
# From the changes of the price under those to gamma, vanna and volga, for bumps of 1.
_WEIGHTS = np.array([[2, 2, 0, 0, 0, 0], [-1, -1, -1, -1, 1, 1], [0, 0, 2, 2, 0, 0]]) / 2
# A misplaced boundary costs a price in the second order, and a derivative in the first. Against
# known greeks, a derivative's relative error is up to so many times the price's allowance.
_SLOPE_LOSS = 5.0
# A price within so many roundings of the exercise value is that value.
_ROUNDINGS = 16


def of_policy(split: Split, model: Model, market: Market, key: KeyWords) -> SecondOrder:
    """First derivatives by autodiff, and second ones from twelve more prices."""
    run, slopes = first_order(split, model, market, key)
    ends = [piece.contract.maturities().max() for piece in split.pieces]
    horizon = namespace(ends).stack(ends).max()
    bumped = _bumped_models(model, split.pieces[0].market, pace_of(model), horizon)
    vol, vol_bump, models = bumped if split.is_whole else jax.device_get(bumped)

    def width(piece: Piece) -> Real:
        xp = namespace(piece, vol)
        share = _SHARE * vol * xp.sqrt(piece.contract.maturities())
        return piece.market.spot * xp.clip(share, _LEAST_BUMP, _GREATEST_BUMP)

    def price(bump: tuple[Real, Model]) -> tuple[Real, Real]:
        steps, model = bump
        pieces = [_moved(piece, steps * width(piece)) for piece in split.pieces]
        moved = split._replace(pieces=pieces)
        replicates = moved.run(model, key).replicates
        return replicates, _is_exercised(moved, replicates)

    prices, exercised = map_each(split, price, (_BUMPS[:, 0], models))
    spot_bump = split.map(lambda piece: _flat(piece, width(piece)))
    sizes = (spot_bump**2, spot_bump * vol_bump, vol_bump**2)
    is_flat = _is_exercised(split, run.replicates)
    seconds = (
        _difference(weights, (prices - run.replicates) / size * ~is_flat, exercised)
        for weights, size in zip(_WEIGHTS, sizes, strict=True)
    )
    return SecondOrder(run, slopes, *seconds)


def _difference(weights: np.ndarray, changes: Real, exercised: Real) -> Estimate:
    """Extrapolated from the narrow and the wide difference, with half their gap as its bias.

    The curvature drops to zero at the boundary of exercise. Bumps that cross it may lose half of
    the curvature, and lose it alike, so their gap does not show that.
    """
    xp = namespace(changes)
    narrow, wide = (xp.tensordot(weights, part, 1) for part in xp.split(changes, 2))
    estimate = pool(narrow + (narrow - wide / 4) / 3)
    gap = abs((narrow - wide / 4).mean(axis=0))
    crosses = exercised[np.flatnonzero(weights)].any(axis=0)
    return estimate.with_bias((gap + crosses * abs(estimate.value)) / 2)


def with_policy_bias(risk: Any) -> Any:
    """The `Greeks`, where each first derivative has a bias in proportion to that of the price,
    and cannot be differentiated again."""
    price = held(risk.price)
    xp = namespace(price)
    share = _SLOPE_LOSS * price.bias / xp.where(price.value > 0, price.value, xp.inf)

    def widened(estimate: Estimate) -> Estimate:
        if estimate.bias is not None:
            return estimate
        if is_traced(estimate):
            estimate = forbid_gradient(estimate, NO_CURVATURE)
        nodes = (1,) * (estimate.value.ndim - share.ndim)
        return estimate.with_bias(share.reshape(share.shape + nodes) * abs(held(estimate.value)))

    return jax.tree.map(widened, risk, is_leaf=lambda part: isinstance(part, Estimate))


def _moved(piece: Piece, bump: Real) -> Piece:
    market = piece.market.with_numbers(spot=piece.market.spot + bump)
    return replace(without_dual(piece), market=market)


def _flat(piece: Piece, values: Real) -> Real:
    return namespace(values).broadcast_to(values, piece.contract.shape(piece.market)).ravel()


def _is_exercised(split: Split, replicates: Real) -> Real:
    """Whether each option is worth just its exercise value today."""

    def intrinsic(piece: Piece) -> Real:
        option: Any = piece.contract
        return _flat(piece, option.sign * (piece.market.spot - option.strike))

    value = split.map(intrinsic)
    rounding = _ROUNDINGS * np.finfo(replicates.dtype).eps * abs(value)
    return (abs(replicates - value) <= rounding).all(axis=0)


@program(quick=True, label="bumps of the volatility")
def _bumped_models(
    model: Model, market: Market, pace: Pace, horizon: jax.Array
) -> tuple[jax.Array, jax.Array, Model]:
    """The vol that scales the spot's bump, the vol's own, and the model at each of the `_BUMPS`."""
    market = market.with_numbers(spot=jnp.mean(market.spot))
    process = model.spot_process(market, jnp.array([0.0, 1 / DAYS_A_YEAR]), None)
    today = jnp.mean(process.variance(Path(jax.tree.map(per_path, process.initial), jnp.zeros(1))))
    # A pace may know the shape of the variance's term structure, and not its level.
    mean, is_known = pace.mean_variance(horizon), (today > _LEAST_BUMP**2) & (pace.v0 > 0)
    typical = jnp.where(is_known, today * mean / pace.v0, mean)
    lowest = jnp.where(is_known, jnp.minimum(today, typical), typical)
    if (own := process.typical_variance(horizon)) is not None:
        typical, lowest = _LOCAL_NARROWING**2 * own, own
    if model.pace_omits_leverage:  # `bump_vol` moves the vol beneath it, in its own units
        lowest = jnp.where(pace.v0 > 0, jnp.minimum(pace.v0, mean), mean)
    bump = jnp.maximum(_SHARE * jnp.sqrt(lowest), _LEAST_BUMP)
    return jnp.sqrt(typical), bump, jax.vmap(model.bump_vol)(bump * _BUMPS[:, 1])
