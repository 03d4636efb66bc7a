"""The spot at maturity after cash dividends, with most of its own noise integrated out.

Let G(t) be the growth of a spot that pays nothing. A spot that pays ends above K ≥ 0 just when

    Σ amount / G(ex-date) + K / G(maturity) < today's spot

Write z for the standardised sum of the spot's own noise. Given all else, each log G is linear and
rising in z. So this holds beyond one root in z, and every mean over it is a sum of Gaussian tails.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import PerPath, Real
from jaxsv.contracts.base import Fold
from jaxsv.contracts.log_return import LogReturn
from jaxsv.formulas.lognormal import normal_cdf
from jaxsv.market import Market
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import tiny
from jaxsv.process import Move, per_path
from jaxsv.times import reached

# No normal lies this far out.
_REACH = 10.0
# Newton's method takes about three steps, and more only where a dividend all but equals the spot.
_MOST_STEPS, _LAST_STEP = 50, 1e-3
# Each step from the root doubles the order to which its derivatives are right, and adds one.
_DIFFERENTIATED_STEPS = 2


class LastSpot(NamedTuple):
    """The spot at maturity given a path, in units of today's spot.

    Attributes:
        whole: The log of G at maturity.
        until: Its log at each ex-date, on a first axis.
        shares: Each amount, likewise, or zero if it is not paid by the maturity.
        counts: Whether each is paid by any maturity, and is no padding.
    """

    whole: LogReturn
    until: LogReturn
    shares: Real
    counts: Real

    def chance_above(self, strike: PerPath) -> PerPath:
        return normal_cdf(-self._root(strike))

    def call(self, strike: PerPath) -> PerPath:
        """The mean of (S − strike)⁺."""
        z, deviation = self._root(strike), self.whole.deviation

        def part(log_size: Real, slope: Real) -> PerPath:
            rest = deviation - slope
            return jnp.exp(self.whole.mean - log_size + rest**2 / 2) * normal_cdf(rest - z)

        paid = self._sum(lambda share, *log_growth: share * part(*log_growth))
        return part(0.0, 0.0) - paid - strike * normal_cdf(-z)

    def _sum(self, term: Callable[[Real, Real, Real], PerPath]) -> PerPath:
        """Over the dividends, of a term in the share, log G at z = 0, and its slope in z."""
        variance = self.whole.residual + tiny()

        def of(until: LogReturn, share: Real) -> PerPath:
            # An ex-date after the maturity has no share, and must not overflow.
            known = jnp.where(until.residual > variance, 0.0, until.residual)
            level = until.total - known / variance * self.whole.noise
            return term(share, level, known / self.whole.deviation)

        def add(total: PerPath, dividend: Any) -> tuple[PerPath, None]:
            counts, *terms = dividend
            return lax.cond(counts, lambda: total + of(*terms), lambda: total), None

        shape = jax.eval_shape(of, *jax.tree.map(lambda x: x[0], (self.until, self.shares))).shape
        return lax.scan(add, jnp.zeros(shape), (self.counts, self.until, self.shares))[0]

    def _newton(self, z: PerPath, strike: PerPath) -> PerPath:
        """The log of the left side is convex and falling in z, so any start converges."""

        def with_slope(share: Real, level: Real, slope: Real) -> PerPath:
            term = share * jnp.exp(-level - slope * z)
            return jnp.stack([term, slope * term])

        deviation = self.whole.deviation
        total, slope = self._sum(with_slope) + with_slope(strike, self.whole.mean, deviation)
        step = fast_log(total + tiny()) * (total + tiny()) / (slope + tiny() * deviation + tiny())
        return jnp.clip(z + step, -_REACH, _REACH + deviation)

    def _root(self, strike: PerPath) -> PerPath:
        still, fixed = lax.stop_gradient((self, strike))

        def is_open(state: tuple[Any, ...]) -> jax.Array:
            steps, before, z = state
            return (steps < _MOST_STEPS) & (abs(z - before).max() > _LAST_STEP)

        def closer(state: tuple[Any, ...]) -> tuple[Any, ...]:
            return state[0] + 1, state[2], still._newton(state[2], fixed)

        start = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (*self.whole, strike))))
        *_, z = lax.while_loop(is_open, closer, (0, start + jnp.inf, start))
        return lax.fori_loop(0, _DIFFERENTIATED_STEPS, lambda _, z: self._newton(z, strike), z)


def on_last_spot(
    mean_payoff: Callable[[LastSpot, PerPath], PerPath], option: Any, market: Market
) -> Fold:
    """The fold of an option, from its mean payoff given a path and its strike over today's spot."""
    cash: Any = market.cash_dividends
    times, shape = jnp.asarray(cash.times), option.shape(market)

    def update(state: tuple[LogReturn, ...], move: Move) -> tuple[LogReturn, ...]:
        whole, so_far, until = state
        log_return = LogReturn.of(move)
        so_far, row = so_far.then(log_return), jnp.sum(reached(move.start, times))

        def recorded(record: Real, part: PerPath) -> jax.Array:
            """In the row of the next ex-date, where later moves overwrite it."""
            record = jnp.broadcast_to(record, (len(times), *move.after.shape))
            return record.at[row].set(part, mode="drop")

        whole = whole.then(log_return.only_if(move.within(option.maturity)))
        return whole, so_far, LogReturn(*map(recorded, until, so_far))

    def value(state: tuple[LogReturn, ...]) -> PerPath:
        whole, _, until = state
        # Ex-dates that the grid cannot tell apart share the first one's row.
        first = jnp.sum(~reached(times, times[:, None]), axis=-1)
        is_paid = cash.is_between(0.0, jnp.broadcast_to(option.maturity, shape))
        shares = jnp.moveaxis(is_paid * cash.amounts / per_path(market.spot), -1, 0)
        is_padding = (first < jnp.arange(len(times))) & (cash.amounts == 0)
        counts = is_paid.reshape(-1, len(times)).any(axis=0) & ~is_padding
        spot = LastSpot(whole, LogReturn(*(x[first] for x in until)), per_path(shares), counts)
        strike = per_path(jnp.broadcast_to(option.strike / market.spot, shape))
        return per_path(market.discount(option.maturity)) * mean_payoff(spot, strike)

    return Fold((LogReturn(),) * 3, update, value)
