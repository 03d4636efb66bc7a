"""Options on an average of the spot."""

import math
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.base import Fold, Move, per_path, reached
from jaxsv.contracts.log_return import LogReturn, jump_of
from jaxsv.contracts.schedule import (
    WithFixings,
    ends_on,
    is_today,
)
from jaxsv.contracts.vanilla import Option
from jaxsv.fields import Real, choice, parameter
from jaxsv.formulas.lognormal import lognormal_option
from jaxsv.formulas.smoothing import smoothed_ramp
from jaxsv.market import Market
from jaxsv.numerics.safe import safe_divide, tiny

# Gauss and Legendre's two points in a step. A bridge has a sixth of the step's variance at each.
_GAUSS_POINTS = (0.5 - math.sqrt(1 / 12), 0.5 + math.sqrt(1 / 12))
# Keeps the average and the floating strike from cancelling exactly in the smoothing's direction.
_TILT = 1.01


class Running(NamedTuple):
    """The state of `Asian.fold`. Spots are relative to today's.

    Attributes:
        total: The weighted sum so far of the spot, or of its log for a geometric average. The
            weights of the whole schedule sum to one, so a continuous one gives ∫log(S/S₀)dt / T.
        unseen: The variance that `total` has between the times of the grid.
        log_spot: The log spot, which stops at maturity.
    """

    total: Real
    unseen: Real
    log_spot: Real


class _Response(NamedTuple):
    """How a `Running` moves with z, where each step's own noise moves by z × pull × residual.

    Attributes:
        direction: The sum over the steps of their own noise times their pull.
        slope: The derivative of `total`.
        curvature: Its second derivative.
        log_spot: The derivative of `log_spot`.
    """

    direction: LogReturn = LogReturn()
    slope: Real = 0.0
    curvature: Real = 0.0
    log_spot: Real = 0.0


class Asian(WithFixings, Option):
    """Pays (A − floating × S − strike)⁺ at maturity, for an average A and the spot S then.

    A put pays (strike + floating × S − A)⁺. So `strike=0, floating=1, kind="put"` is the
    average-strike call (S − A)⁺.

    Attributes:
        strike: The fixed part of the strike.
        maturity: The time to expiry in years.
        kind: "call" or "put".
        average: "arithmetic" or "geometric".
        fixings: The increasing times still to be averaged, where 0 is today's spot. None averages
            continuously from today. In an array of maturities, each takes the fixings up to it.
        weights: The fixings' relative weights, which are scaled to sum to one. By default equal.
        floating: The multiple of the spot at maturity that is added to the strike.
        past_average: The average so far, of a contract part-way through its averaging.
        past_weight: Its share of the whole average, such as 3/12 after three of twelve fixings.

    >>> asian = sv.Asian(strike=100, maturity=1.0, average="geometric", fixings=[0.5, 1.0])
    >>> print(f"{sv.price(sv.BlackScholes(0.2), asian, sv.Market(100, 0.05)).value:.4f}")
    7.9434
    """

    average: str = choice("arithmetic", "geometric")
    fixings: Real | None = parameter(0.0, default=None)
    weights: Real | None = parameter(0.0, default=None)
    floating: Real = parameter(0.0, default=0.0)
    past_average: Real | None = parameter(0.0, strict=True, default=None)
    past_weight: Real | None = parameter(0.0, 1.0, default=None)

    schedule_fields: ClassVar[tuple[str, ...]] = ("fixings", "weights")
    min_default_steps: ClassVar[int] = 64

    def check_structure(self) -> None:
        super().check_structure()
        if self.weights is not None and (
            self.fixings is None or np.shape(self.weights) != np.shape(self.fixings)
        ):
            raise ValueError(
                "Asian.weights must have one entry for each of the fixings, "
                f"got weights {self.weights} and fixings {self.fixings}"
            )
        if (self.past_average is None) != (self.past_weight is None):
            raise ValueError(
                "Asian.past_average and Asian.past_weight go together, "
                f"got {self.past_average} and {self.past_weight}"
            )

    def constraints(self) -> Iterator[tuple[Real, str]]:
        yield from super().constraints()
        if self.fixings is not None:
            yield (
                self._counted_weights().sum(-1) > 0,
                "each maturity needs a fixing of positive weight on or before it, "
                "got maturity {maturity}, fixings {fixings} and weights {weights}",
            )

    def _counted_weights(self) -> Real:
        weights = 1.0 if self.weights is None else self.weights
        return weights * reached(self.maturity[..., None], self.fixings)

    def shares(self) -> jax.Array:
        """Each fixing's share of the average still to come, on a last axis after the maturity's."""
        weights = jnp.asarray(self._counted_weights())
        return weights / weights.sum(-1, keepdims=True)

    def share_today(self) -> jax.Array:
        """The share that today's spot has in the average still to come."""
        if self.fixings is None:
            return is_today(self.maturity).astype(float)
        return jnp.sum(self.shares() * is_today(self.fixings), -1)

    def share_of(self, move: Move) -> jax.Array:
        """The share of a move, or of the fixing at its end, with a last axis for the paths."""
        if self.fixings is None:
            length = (move.end - move.start) * move.within(self.maturity)
            return safe_divide(length, per_path(self.maturity))
        return per_path(jnp.sum(self.shares() * ends_on(move, self.fixings), -1))

    def future_weight(self) -> Real:
        """The share of the whole average that is still to come."""
        return 1.0 if self.past_weight is None else 1 - self.past_weight

    def fold(self, market: Market) -> Fold:
        def update(state: Running, move: Move) -> Running:
            step = (move.after - move.before) * move.within(self.maturity)
            return self._advance(state, move, step)[0]

        def value(state: Running) -> jax.Array:
            average, blur, strike = self._outcome(state, market)
            if self.fixings is None:
                payoff = lognormal_option(jnp.log(average), strike, blur, self.sign)
            else:
                payoff = jnp.maximum(self.sign * (average - strike), 0.0)
            return per_path(market.discount(self.maturity)) * payoff

        return Fold(self._start(), update, value)

    def smooth_fold(self, market: Market) -> Fold:
        """Integrates out the one direction of the spot's own noise that moves the payoff most."""

        def update(state: tuple[Running, _Response], move: Move) -> tuple[Running, _Response]:
            running, response = state
            log_return, pull = (
                LogReturn.of(move, market).only_if(move.within(self.maturity)),
                self._pull(move),
            )
            running, terms = self._advance(running, move, log_return.total)
            slope, curvature, push = response.slope, response.curvature, pull * log_return.residual
            for point, weight in terms:
                loading = response.log_spot + point * push
                slope += weight * loading
                if self.average == "arithmetic":
                    curvature += weight * loading**2
            direction = response.direction.then(
                LogReturn(0.0, pull * push, pull * log_return.noise)
            )
            return running, _Response(direction, slope, curvature, response.log_spot + push)

        def value(state: tuple[Running, _Response]) -> jax.Array:
            running, response = state
            deviation = response.direction.deviation

            def gain(shift: jax.Array) -> jax.Array:
                z = shift / deviation
                total = running.total + z * (response.slope + z * response.curvature / 2)
                moved = Running(total, running.unseen, running.log_spot + z * response.log_spot)
                average, _, strike = self._outcome(moved, market)
                return self.sign * (average - strike)

            zero, one = jnp.zeros(()), jnp.ones(())
            (level, slope), (_, curvature) = jax.jvp(
                lambda shift: jax.jvp(gain, (shift,), (one,)), (zero,), (one,)
            )
            average, blur, _ = self._outcome(running, market)
            z = response.direction.noise / deviation
            payoff = smoothed_ramp(level, slope, curvature, z, blur * average**2)
            return per_path(market.discount(self.maturity)) * payoff

        return Fold((self._start(), _Response()), update, value)

    def _start(self) -> Running:
        today = 0.0 if self.average == "geometric" else per_path(self.share_today())
        return Running(today, 0.0, 0.0)

    def _advance(
        self, state: Running, move: Move, step: jax.Array
    ) -> tuple[Running, list[tuple[float, jax.Array]]]:
        """The state after a `step` of the log spot, and the points of the move that were averaged.

        Each point is a fraction of the move, with the derivative of `total` in the log spot there.
        """
        share, start = self.share_of(move), state.log_spot
        if self.fixings is None:
            # A jump at a uniform time adds to the bridge what a diffusion of its square would.
            bridge = move.variance + jump_of(move) ** 2
            points = (0.5,) if self.average == "geometric" else _GAUSS_POINTS
        else:
            bridge, points = 0.0, (1.0,)
        if self.average == "geometric":
            terms, weight = [(points[0], share)], share
            total = state.total + share * (start + points[0] * step)
        else:
            terms = [
                (p, share / len(points) * jnp.exp(start + p * step + bridge / 12)) for p in points
            ]
            weight = jnp.asarray(sum(term for _, term in terms))
            total = state.total + weight
        unseen = state.unseen + weight**2 * bridge / 12 if self.fixings is None else state.unseen
        return Running(total, unseen, start + step), terms

    def _pull(self, move: Move) -> jax.Array:
        """Roughly how much the average, less the floating strike, gains from a move's return."""
        if self.fixings is None:
            ahead = 1 - safe_divide((move.start + move.end) / 2, self.maturity)
        else:
            ahead = jnp.sum(self.shares() * ~reached(move.start, self.fixings), -1)
        return per_path(self.future_weight() * ahead - _TILT * self.floating)

    def _outcome(self, state: Running, market: Market) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Given the grid's spots: the average's mean, its log's variance, and the whole strike."""
        spot, future = per_path(market.spot), per_path(self.future_weight())
        past = per_path(1.0 if self.past_average is None else self.past_average)
        if self.average == "geometric":
            blur = future**2 * state.unseen
            average = past * jnp.exp(future * (jnp.log(spot / past) + state.total) + blur / 2)
        else:
            average = (1 - future) * past + future * spot * state.total
            blur = state.unseen * (future * spot / (average + tiny())) ** 2
        floating = per_path(self.floating) * spot * jnp.exp(state.log_spot)
        return average, blur, per_path(self.strike) + floating
