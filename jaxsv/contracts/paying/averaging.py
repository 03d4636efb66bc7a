"""The smooth fold of an Asian option on a spot that pays cash dividends."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxsv.arrays import PerPath
from jaxsv.contracts.base import Fold
from jaxsv.contracts.log_return import LogReturn
from jaxsv.contracts.paying.ruin import beyond_softened, guard_amounts, softened
from jaxsv.formulas.smoothing import smoothed_ramp
from jaxsv.market import Market
from jaxsv.numerics.quotients import inverse
from jaxsv.process import Move, after_dividend, per_path

# A likelihood ratio cannot hold today's fixing or the strike still, so the kink that they move is
# blurred by this variance of the log average. Only the term for paths near zero has it, and that
# changes by about one part in 10,000.
_BLUR = 0.003**2


def averaging(asian: Any, market: Market) -> Fold:
    """Smoothed along one direction under softened falls, plus what the true falls add."""
    # A geometric average rises from a spot of zero with no bound on its slope.
    market = guard_amounts(market, is_lipschitz=asian.average == "arithmetic")
    dates = None if asian.fixings is None else jnp.append(asian.fixings, asian.maturity)
    rest = beyond_softened(asian._blurred_fold(market, _BLUR), market, dates)
    return _along_one_direction(asian, market).joined(rest, operator.add)


def _along_one_direction(asian: Any, market: Market) -> Fold:
    """As `Asian.smooth_fold`. A fall bends the log spot's response, so autodiff carries that."""

    def update(state: tuple[Any, LogReturn], move: Move) -> tuple[Any, LogReturn]:
        series, direction = state
        log_return = LogReturn.of(move).only_if(move.within(asian.maturity))
        pull = asian._pull(move)
        push = pull * log_return.residual

        def advanced(z: jax.Array) -> Any:
            running = _at(series, z)
            after = running.log_spot + log_return.total + z * push
            shifted = move._replace(before=running.log_spot, after=after)
            return asian._after(running, after_dividend(shifted, market, softened))

        direction = direction.then(LogReturn(0.0, pull * push, pull * log_return.noise))
        return _series(advanced), direction

    def value(state: tuple[Any, LogReturn]) -> PerPath:
        series, direction = state
        scale = inverse(direction.deviation)

        def gain(z: jax.Array) -> PerPath:
            moved = _at(series, z * scale)._replace(unseen=series[0].unseen)
            average, _, strike = asian._outcome(moved, market)
            return per_path(asian.sign) * (average - strike)

        average, blur, _ = asian._outcome(series[0], market)
        payoff = smoothed_ramp(*_series(gain), direction.noise * scale, blur * average**2)
        return per_path(market.discount(asian.maturity)) * payoff

    start = asian._start()
    still = jax.tree.map(lambda _: 0.0, start)
    return Fold(((start, still, still), LogReturn()), update, value)


def _series(function: Callable[[jax.Array], Any]) -> tuple[Any, Any, Any]:
    """Its value at zero, and its first two derivatives."""
    zero, one = jnp.zeros(()), jnp.ones(())
    (level, slope), (_, curvature) = jax.jvp(
        lambda z: jax.jvp(function, (z,), (one,)), (zero,), (one,)
    )
    return level, slope, curvature


def _at(series: tuple[Any, Any, Any], z: jax.Array) -> Any:
    return jax.tree.map(lambda level, slope, bend: level + z * (slope + z * bend / 2), *series)
