"""Derivatives across the kink of max(S − amount, 0), which a second pathwise one would miss.

The kink matters only on the few paths that come near it. So a payoff is split in two: its value
under a fall that has no kink, and what the true fall adds, which a likelihood ratio differentiates.
"""

import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.arrays import PerPath, Real
from jaxsv.contracts.base import Fold
from jaxsv.contracts.log_return import LogReturn
from jaxsv.contracts.schedule import ends_on
from jaxsv.market import Market
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import tiny
from jaxsv.process import Fall, Move, after_dividend, ex_dividend, per_path
from jaxsv.transforms.derivative_rules import forbid_gradient, forbid_second_derivative

# A softened dividend takes at most this share of the spot. Any values leave the mean as it is.
# These keep the fall within 1e-7 of the true one up to a quarter of the spot.
_MOST_TAKEN, _SHARPNESS = 0.8, 12


def softened(log_spot: PerPath, share: PerPath) -> PerPath:
    """Like `ex_dividend`, but with derivatives of every order, and never at zero."""
    log_taken = jnp.log(share + tiny()) - log_spot
    log_taken -= jax.nn.softplus(_SHARPNESS * (log_taken - math.log(_MOST_TAKEN))) / _SHARPNESS
    return log_spot + jnp.log1p(-jnp.exp(log_taken))


def paying(fold: Fold, market: Market, fall: Fall = ex_dividend) -> Fold:
    """A fold over moves with dividends, as one over moves without."""

    def update(state: tuple[Real, Any], move: Move) -> tuple[Real, Any]:
        log_spot, own = state
        after = log_spot + LogReturn.of(move).total
        move = after_dividend(move._replace(before=log_spot, after=after), market, fall)
        return move.after, fold.update(own, move)

    return Fold((0.0, fold.initial), update, lambda state: fold.value(state[1]))


class _Held(NamedTuple):
    """The log spot where it was last held, the return since, and the log density of all held."""

    log_spot: Real
    log_return: LogReturn
    log_density: Real


def by_likelihood_ratio(fold: Fold, market: Market, dates: Real | None) -> Fold:
    """The fold, with spots that stand still under differentiation while their density moves.

    It may read the spot on ex-dates and on `dates`, of which None means at every step.
    """
    cash: Any = market.cash_dividends

    def update(state: tuple[_Held, Any], move: Move) -> tuple[_Held, Any]:
        held, own = state
        log_return = held.log_return.then(LogReturn.of(move))
        due = jnp.array(True) if dates is None else ends_on(move, dates).any()
        due |= cash.is_between(move.start, move.end).any()
        end = held.log_spot + log_return.total
        # A return without variance has no density, and so must move by itself.
        scored = due & (log_return.residual > tiny())
        back = jnp.where(scored, jax.lax.stop_gradient(end) - end, 0.0)
        variance = jnp.where(scored, log_return.residual, 1.0)
        misfit = (log_return.noise + back) ** 2 / variance + fast_log(variance)
        held = _Held(
            jnp.where(due, end + back, held.log_spot),
            log_return.only_if(~due),
            held.log_density - jnp.where(scored, misfit / 2, 0.0),
        )
        return held, fold.update(own, move._replace(mean=move.mean + back))

    def value(state: tuple[_Held, Any]) -> PerPath:
        held, own = state
        return jnp.exp(held.log_density - jax.lax.stop_gradient(held.log_density)) * fold.value(own)

    start = _Held(per_path(jnp.log(market.spot)), LogReturn(), 0.0)
    return Fold((start, fold.initial), update, value)


def beyond_softened(fold: Fold, market: Market, dates: Real | None) -> Fold:
    """What true falls add to the fold's value under `softened` ones."""
    true, soft = (paying(fold, market, fall) for fall in (ex_dividend, softened))
    return by_likelihood_ratio(true.joined(soft, operator.sub), market, dates)


def guard_amounts(market: Market, *, is_lipschitz: bool = True) -> Market:
    """The market for a likelihood ratio, which holds spots still but not the kink at an amount.

    One derivative in the amounts still holds if the payoff has a bounded slope in the spot.
    """
    cash: Any = market.cash_dividends
    forbid = forbid_second_derivative if is_lipschitz else forbid_gradient
    amounts = forbid(
        cash.amounts,
        f"MonteCarlo has no {'second ' * is_lipschitz}derivative of this contract in "
        "Dividends.amounts, since it would miss the kinks and jumps that they move: "
        "take differences of prices on one key",
    )
    return market._with_fields(cash_dividends=cash.with_numbers(amounts=amounts))
