"""Where one solve puts its nodes and its steps. None of this is differentiated."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxsv.arrays import Real, namespace
from jaxsv.contracts.capabilities import GridTerms
from jaxsv.market import Market
from jaxsv.methods.finite_difference.crowding import Centre, crowded
from jaxsv.methods.finite_difference.leverage_reach import log_moves
from jaxsv.methods.finite_difference.resolution import agitation
from jaxsv.methods.finite_difference.time_steps import Periods, all_dates
from jaxsv.models.equation import FactorRange
from jaxsv.models.jumps import Jumps
from jaxsv.models.pace import Pace

# The mesh reaches so many deviations of the log spot, and so many scales of its exponential tail.
_DEVIATIONS, _TAILS = 5.0, 3.0
# Beyond this log of the spot, either the spot or the chance of it is negligible.
_MOST_REACH = 12.0
# Keeps the nodes apart where there is no variance, or no time left.
_LEAST_DEVIATION = {"float64": 1e-5, "float32": 1e-3}
LEAST_HORIZON = 1e-9
# Gives a strike of zero a log.
_TINY = 1e-30
# Dividends take the mesh down to at most this share of the lowest spot, before it adds its reach.
_LEAST_LEFT = 0.05
# The crowding below was tuned on the sweep of `benchmarks/coverage.py`. Widths are in deviations,
# narrowed to this share where the Feller condition fails and the variance is mostly below its mean.
_MOST_NARROWING = 0.6
_STRIKE_WIDTH, _SPOT_WEIGHT = 0.5, 0.3
# A local vol has its finest detail near today's spot.
_LOCAL_WIDTH, _LOCAL_WEIGHT = 0.2, 0.7
# A barrier's width is a share of its distance from the spot, held between so many deviations.
_BARRIER_WIDTH, _NEAR_BARRIER, _FAR_BARRIER, _BARRIER_WEIGHT = 0.7, 0.2, 0.4, 0.7


class SolvePlan(NamedTuple):
    """The finest grid.

    Attributes:
        spots: The spot's nodes at maturity, a row for each leg. A knock-in has two: a knock-out,
            and the option without barriers.
        factor: The factor's range.
        periods: The time steps.
        deviation: That of the log spot at maturity, on a typical path.
    """

    spots: Real
    factor: FactorRange
    periods: Periods
    deviation: Real


class _Spread(NamedTuple):
    """How the log spot moves until maturity.

    Attributes:
        drift: Its `drift_until` then.
        deviation: The deviation of its diffusion.
        typical: That on a typical path.
        reach: How far it may get.
        cash: The sum of the cash dividends, or None.
        fall: How far down it may get, where a leverage makes that differ from `reach`; or None.
    """

    drift: Real
    deviation: Real
    typical: Real
    reach: Real
    cash: Real
    fall: Real = None


def follows_forward(terms: GridTerms) -> bool:
    """Whether the mesh moves with the forward, which leaves the equation no drift to carry a kink.

    It stands still where a barrier or an exercise boundary does.
    """
    return not (terms.has_barrier or terms.is_exercisable)


def drift_until(time: Real, market: Market, jumps: Jumps | None) -> Real:
    """The growth of the spot's log between jumps, were its volatility zero."""
    carry = market.host_carry(time)
    return carry if jumps is None else carry - jumps.intensity * jumps.growth() * time


def solve_dates(model: Any, contract: Any, market: Market) -> Real:
    lists = (contract.observations(), model.breakpoints(), market.event_dates())
    return all_dates(contract.maturities(), *lists)


def plan_solve(
    model: Any, pace: Pace, contract: Any, market: Market, cells: int, steps: Real
) -> SolvePlan:
    """For one contract at all the market's spots, with so many `steps` on the coarsest grid."""
    xp = namespace(model, pace, contract, market)
    terms, horizon = contract.grid_terms(), xp.maximum(contract.maturities(), LEAST_HORIZON)
    extent = FactorRange(*(xp.asarray(x, dtype=float) for x in model.factor_range(horizon)))
    spread = _spread(xp, pace, extent, model.equation().jumps, market, horizon)
    if model.pace_omits_leverage:
        spread = _leveraged(xp, spread, model, pace, market, horizon)
    elif model.is_tabulated:
        spread = _through_wings(xp, spread, model, market, horizon)
    low, high = xp.log(market.spot.min()), xp.log(market.spot.max())
    legs = [terms] if terms.knock == "out" else [terms, terms._replace(lower=None, upper=None)]
    is_continuous = contract.observations() is None
    reads_spot = model.reads_spot()
    meshes = [
        _log_spots(xp, leg, is_continuous, reads_spot, low, high, spread, cells) for leg in legs
    ]
    return SolvePlan(
        xp.exp(xp.asarray(meshes)),
        extent,
        Periods.of(solve_dates(model, contract, market), steps),
        spread.typical,
    )


def _spread(
    xp: Any, pace: Pace, extent: FactorRange, jumps: Jumps | None, market: Market, horizon: Real
) -> _Spread:
    variance = xp.maximum(pace.mean_variance(horizon), extent.typical_variance)
    deviation = xp.sqrt(variance * horizon) + _LEAST_DEVIATION[jnp.result_type(float).name]
    tail = _TAILS * pace.xi * pace.memory(horizon)
    reach = _DEVIATIONS * deviation + xp.maximum(tail, xp.sqrt(extent.greatest_variance * horizon))
    if jumps is not None:
        size, count = xp.hypot(jumps.mean, jumps.std), jumps.intensity * horizon
        reach = xp.hypot(reach, size * (_DEVIATIONS * xp.sqrt(count) + _TAILS))
    narrowing = xp.minimum(xp.maximum(xp.sqrt(pace.feller_ratio), _MOST_NARROWING), 1.0)
    dividends = market.cash_dividends
    return _Spread(
        drift=xp.asarray(drift_until(horizon, market, jumps)),
        deviation=deviation,
        typical=narrowing * deviation,
        reach=reach,
        cash=None if dividends is None else dividends.paid(0.0, horizon),
    )


def _leveraged(
    xp: Any, spread: _Spread, model: Any, pace: Pace, market: Market, horizon: Real
) -> _Spread:
    """From the spread of the noise beneath a leverage to that of the log spot."""
    # A volatility that does not revert dies away on most paths, and leaves the payoff its kink.
    calming = xp.sqrt(1 + agitation(pace, horizon) / (1 + pace.kappa * horizon))
    distances = xp.asarray([spread.deviation / xp.sqrt(calming), spread.typical / calming])
    down, up = log_moves(model, market, horizon, xp.append(distances, spread.reach))
    least = _LEAST_DEVIATION[jnp.result_type(float).name]
    deviation, typical, _ = xp.minimum(down, up) + least
    fall, reach = (x[-1] + _DEVIATIONS * least for x in (down, up))
    return spread._replace(deviation=deviation, typical=typical, reach=reach, fall=fall)


def _through_wings(xp: Any, spread: _Spread, model: Any, market: Market, horizon: Real) -> _Spread:
    """As far as the local vol takes the spot. A wing's may be twenty times the forward's."""
    moves = log_moves(model, market, horizon, _DEVIATIONS * xp.sqrt(horizon))
    fall, reach = (xp.minimum(xp.maximum(x, spread.reach), _MOST_REACH) for x in moves)
    return spread._replace(reach=reach, fall=fall)


def _log_spots(
    xp: Any,
    terms: GridTerms,
    is_continuous: bool,
    reads_spot: bool,
    low: Real,
    high: Real,
    spread: _Spread,
    cells: int,
) -> Real:
    """The mesh for today's log spots from `low` to `high`. A continuous barrier is its end."""
    reach = xp.minimum(spread.reach, _MOST_REACH)
    fall = reach if spread.fall is None else spread.fall
    strike = None if terms.strike is None else xp.log(terms.strike + _TINY)
    if follows_forward(terms):
        low, high = low + spread.drift, high + spread.drift
        # Beyond these the value is linear.
        if strike is not None and spread.cash is None and spread.fall is None:
            low, high = (xp.clip(x, strike - reach, strike + reach) for x in (low, high))
    else:
        reach, fall = reach + abs(spread.drift), fall + abs(spread.drift)
    lower, upper = (None if x is None else xp.log(x) for x in (terms.lower, terms.upper))
    start, end = (lower, upper) if is_continuous else (None, None)
    if start is not None:
        low, high = xp.maximum(low, start), xp.maximum(high, start)
    if end is not None:
        low, high = xp.minimum(low, end), xp.minimum(high, end)
    lowest = low
    if spread.cash is not None:
        lowest = low + xp.log(xp.maximum(1 - spread.cash * xp.exp(-low), _LEAST_LEFT))

    centres = [Centre((lowest + high) / 2, spread.deviation + (high - lowest) / 2, _SPOT_WEIGHT)]
    if reads_spot:
        width = _LOCAL_WIDTH * spread.deviation + (high - low) / 2
        centres.append(Centre((low + high) / 2, width, _LOCAL_WEIGHT))
    for level in (x for x in (lower, upper) if x is not None):
        distance = xp.maximum(xp.maximum(low - level, level - high), _NEAR_BARRIER * spread.typical)
        width = _BARRIER_WIDTH * xp.minimum(distance, _FAR_BARRIER * spread.deviation)
        centres.append(Centre(level, width, _BARRIER_WEIGHT))
    if strike is not None:
        centres.append(Centre(strike, _STRIKE_WIDTH * spread.typical, 1.0))
        if spread.cash is not None:  # before the dividends, the value bends that much higher
            raised = xp.log(terms.strike + spread.cash + _TINY)
            centres.append(Centre(raised, _STRIKE_WIDTH * spread.typical, 1.0))
    start, end = lowest - fall if start is None else start, high + reach if end is None else end
    # Where the variance is near zero, an exercise boundary keeps a kink beside the strike.
    return crowded(start, end, centres, cells, strike if terms.is_exercisable else None)
