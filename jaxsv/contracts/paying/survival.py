"""One-step survival for a barrier option on a spot that pays cash dividends.

A period ends where the barrier is watched, and also on an ex-date. Its end is drawn given that the
fall leaves the spot alive and above zero. The chance that it leaves nothing is carried apart.
"""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.arrays import PerPath, Real
from jaxsv.contracts.base import Fold
from jaxsv.contracts.live_region import EVERYWHERE, LiveRegion, VarianceSlope
from jaxsv.contracts.log_return import LogReturn, jump_of
from jaxsv.market import Market
from jaxsv.numerics.safe import tiny
from jaxsv.process import Move, per_path
from jaxsv.times import reached
from jaxsv.transforms.fusion import computed_once

# A log spot beyond this is as good as none, and its exponential is safe in float32.
_FARTHEST = 20.0


class _Status(NamedTuple):
    """A path, its chances to be alive above zero and alive at zero, and the discounted rest."""

    log_spot: Real
    alive: Real
    ruined: Real
    knocked: Real


class _Period(NamedTuple):
    """As for a barrier without dividends, with whether it ends on an ex-date, and the amount."""

    log_return: LogReturn = LogReturn()
    watched: Real = False
    is_ex_date: Real = False
    share: Real = 0.0
    discount: Real = 1.0
    variance: Real = 0.0
    slope: Real = 0.0
    jump: Real = 0.0

    def before_fall(self, log_spot: Real) -> PerPath:
        """The log spot that falls to this one."""
        raised = jnp.log(jnp.exp(jnp.clip(log_spot, -_FARTHEST, _FARTHEST)) + self.share)
        return jnp.where(self.is_ex_date, raised, log_spot)

    def after_fall(self, log_spot: PerPath) -> PerPath:
        left = jnp.log(jnp.maximum(jnp.exp(log_spot) - self.share, tiny()))
        return jnp.where(self.is_ex_date, left, log_spot)


def surviving(barrier: Any, market: Market) -> Fold:
    """The smooth fold of a `Barrier`."""
    region = barrier._live_region(market)
    if barrier.knock == "out":
        return _knock_out(barrier, market, region)
    # Smoothed just as the knock-out is, so that the two cancel far from the barrier.
    vanilla = _knock_out(barrier.with_numbers(rebate=None), market, LiveRegion(None, None))
    return vanilla.joined(_knock_out(barrier, market, region), operator.sub)


def _knock_out(barrier: Any, market: Market, region: LiveRegion) -> Fold:
    """The knock-out. For a knock-in, the knock-out less the knock-in's rebate."""
    cash: Any = market.cash_dividends
    has_bridge = barrier.fixings is None and (region.low is not None or region.high is not None)

    def update(state: tuple[Any, ...], move: Move) -> tuple[Any, ...]:
        status, period, regression = state
        live = move.within(barrier.maturity) & ~reached(move.start, move.end)
        is_over = period.watched | period.is_ex_date
        begun = _Period(
            period.log_return.only_if(~is_over).then(LogReturn.of(move)),
            barrier._watches(move),
            cash.is_between(move.start, move.end).any(),
            cash.paid(move.start, move.end) / per_path(market.spot),
            barrier._touch_discount(move, market),
        )
        if has_bridge:
            regression, slope = regression.after(move, market)
            begun = begun._replace(variance=move.variance, slope=slope, jump=jump_of(move))
        status = _select(live & is_over, _closed(status, period, region, has_bridge), status)
        return status, _select(live, begun, period), regression

    def value(state: tuple[Any, ...]) -> PerPath:
        status, period, _ = state
        strike = per_path(jnp.log(jnp.maximum(barrier.strike / market.spot, 1e-18)))
        pays = LiveRegion.beyond(strike, per_path(barrier.sign))
        paying = _closed(status, period, region, has_bridge, pays)
        at_zero = per_path((barrier.sign < 0) * barrier.strike)
        payoff = paying.alive * barrier._gain(paying.log_spot, market) + paying.ruined * at_zero
        discount = per_path(market.discount(barrier.maturity))
        if barrier.rebate is None:
            return discount * payoff
        end = _closed(status, period, region, has_bridge)
        paid = end.knocked if barrier.knock == "out" else -discount * (end.alive + end.ruined)
        return discount * payoff + per_path(barrier.rebate) * paid

    today = barrier._today(region)
    start = _Status(0.0, today.alive, 0.0, today.knocked)
    period = _Period(watched=jnp.array(False), is_ex_date=jnp.array(False))
    return Fold((start, period, VarianceSlope()), update, value)


def _closed(
    status: _Status,
    period: _Period,
    region: LiveRegion,
    has_bridge: bool,
    limit: LiveRegion = EVERYWHERE,
) -> _Status:
    """The status after a period, given that the spot then lies within the `limit` too."""
    watched = region.only_if(period.watched)

    def within(ends: LiveRegion) -> tuple[PerPath, PerPath]:
        if not has_bridge:
            return ends.confine(status.log_spot, period.log_return)
        allowed = ends.within(watched).within(watched.shifted(period.jump))
        end, chance = allowed.confine(status.log_spot, period.log_return)
        bridge = region.holds_bridge(
            status.log_spot, end - period.jump, period.variance, period.slope
        )
        return end, chance * jnp.where(period.watched, bridge, 1.0)

    end, survival = within(jax.tree.map(period.before_fall, limit.within(watched)))
    alive, ruined = status.alive * computed_once(survival), status.ruined
    if not (has_bridge and region.low is not None):
        _, ruin = within(EVERYWHERE._replace(high=period.before_fall(EVERYWHERE.low)))
        ruined += jnp.where(period.is_ex_date, status.alive * ruin, 0.0)
    if region.low is not None:
        ruined = jnp.where(period.watched, 0.0, ruined)
    lost = status.alive + status.ruined - alive - ruined
    return _Status(period.after_fall(end), alive, ruined, status.knocked + lost * period.discount)


def _select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
