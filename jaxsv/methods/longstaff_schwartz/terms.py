"""What one option's holder knows at each node of the grid, whatever the model."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import PerPath, Scalar, Times
from jaxsv.capabilities import is_built_in
from jaxsv.market import Market
from jaxsv.times import count_reached, reached

# A gain of fewer roundings of the strike than this is none. Without interest or dividends, waiting
# and exercise would otherwise tie, and rounding would choose.
_ROUNDINGS = 16


class Forward(NamedTuple):
    """From the spot at a node to its forward for a later date, in today's money.

    Attributes:
        units: What one share at the later date is worth, for each unit of the spot at the node.
        cash: What the cash dividends in between take off that.
        strike: The strike, paid at the later date.
    """

    units: Scalar
    cash: Scalar
    strike: Scalar

    def of(self, spot: PerPath) -> PerPath:
        return jnp.maximum(self.units * spot - self.cash, 0.0)


class Terms(NamedTuple):
    """The option at the start of a step. Along a grid, each field has a first axis over steps.

    Attributes:
        sign: 1 for a call and −1 for a put.
        strike: The strike.
        spot: Today's spot.
        time: The time of the node.
        discount: Its discount factor.
        is_open: Whether the node allows exercise. Today's is left to the caller.
        next: The forward for the next date that allows it.
        last: The forward for the maturity.
    """

    sign: Scalar
    strike: Scalar
    spot: Scalar
    time: Scalar
    discount: Scalar
    is_open: jax.Array
    next: Forward
    last: Forward

    @classmethod
    def along(cls, times: Times, contract: Any, market: Market) -> Self:
        starts, ends, dates = times[:-1], times[1:], contract.exercise_dates()
        is_open, following = (ends > starts) & (starts > 0), ends
        if dates is not None:
            dates = jnp.asarray(dates) if is_built_in(contract) else jnp.sort(dates)
            past = count_reached(starts, dates)
            is_open &= (past > 0) & reached(dates[past - 1], starts)
            following = jnp.minimum(jnp.append(dates, times[-1])[past], times[-1])

        def forward(date: jax.Array) -> Forward:
            discount, cash = market.discount(date), jnp.zeros_like(starts)
            grown = discount * jnp.exp(market.carry(date))
            if (dividends := market.cash_dividends) is not None:
                shares = dividends.amounts * jnp.exp(-market.carry(dividends.times))
                cash = grown * (dividends.is_between(starts, date) * shares).sum(axis=-1)
            return Forward(grown * jnp.exp(-market.carry(starts)), cash, discount * contract.strike)

        numbers = (contract.sign, contract.strike, market.spot, starts, market.discount(starts))
        terms = cls(*numbers, is_open, forward(following), forward(times[-1]))
        return jax.tree.map(lambda x: jnp.broadcast_to(x, starts.shape), terms)

    def exercise_value(self, spot: PerPath, cum_dividend: PerPath | None) -> PerPath:
        """In today's money. On an ex-date a call is taken before the fall, and a put after it."""
        if cum_dividend is not None:
            spot = jnp.where(self.sign > 0, self.spot * jnp.exp(cum_dividend), spot)
        return self.discount * jnp.maximum(self.sign * (spot - self.strike), 0.0)

    def floor(self, spot: PerPath) -> PerPath:
        """The least that waiting is worth, by Jensen's inequality.

        It may be negative, as on an ex-date. Cut off at zero, it would put a kink in the fit.
        """
        return self.sign * (self.next.of(spot) - self.next.strike)

    def gain(self, spot: PerPath, exercise_value: PerPath) -> PerPath:
        """What exercise has over the `floor`. It is zero where exercise is barred or cannot pay."""
        gain = lax.stop_gradient(exercise_value - self.floor(spot))
        rounding = _ROUNDINGS * jnp.finfo(gain.dtype).eps * (self.strike + spot)
        return jnp.where(self.is_open & (exercise_value > 0) & (gain > rounding), gain, 0.0)
