"""Options on an average of the spot."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.base import Fold, Move, per_path, reached
from jaxsv.contracts.schedule import ends_on, fixing_constraints, is_today, postponed, require_list
from jaxsv.contracts.vanilla import Option
from jaxsv.fields import Real, choice, parameter
from jaxsv.market import Market
from jaxsv.numerics.safe import safe_divide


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


class Asian(Option):
    """Pays (A − floating × S − strike)⁺ for a call at maturity, where A averages the spot."""

    average: str = choice("arithmetic", "geometric")
    fixings: Real | None = parameter(0.0, default=None)
    weights: Real | None = parameter(0.0, default=None)
    floating: Real = parameter(0.0, default=0.0)
    past_average: Real | None = parameter(0.0, strict=True, default=None)
    past_weight: Real | None = parameter(0.0, 1.0, default=None)

    schedule_fields: ClassVar[tuple[str, ...]] = ("fixings", "weights")

    def check_structure(self) -> None:
        super().check_structure()
        require_list("Asian.fixings", self.fixings)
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
        yield from fixing_constraints(self.fixings, self.maturity)
        if self.fixings is not None:
            yield (
                self._counted_weights().sum(-1) > 0,
                "each maturity needs a fixing of positive weight on or before it, "
                "got maturity {maturity}, fixings {fixings} and weights {weights}",
            )

    def observations(self) -> Real | None:
        return self.fixings

    def delayed(self, delay: jax.Array) -> Self:
        later = super().delayed(delay)
        if self.fixings is None:
            return later
        return later.with_numbers(fixings=postponed(self.fixings, delay))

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

    def fold(self, market: Market) -> Fold:
        geometric = self.average == "geometric"

        def update(state: Running, move: Move) -> Running:
            log = move.after if self.fixings is not None else (move.before + move.after) / 2
            total = state.total + self.share_of(move) * (log if geometric else jnp.exp(log))
            log_spot = jnp.where(move.within(self.maturity), move.after, state.log_spot)
            return Running(total, state.unseen, log_spot)

        def value(state: Running) -> jax.Array:
            spot = per_path(market.spot)
            average = spot * (jnp.exp(state.total) if geometric else state.total)
            if self.past_weight is not None:
                past, weight = per_path(self.past_average), per_path(self.past_weight)
                if geometric:
                    average = past**weight * average ** (1 - weight)
                else:
                    average = past * weight + average * (1 - weight)
            strike = per_path(self.strike) + per_path(self.floating) * spot * jnp.exp(
                state.log_spot
            )
            payoff = jnp.maximum(self.sign * (average - strike), 0.0)
            return per_path(market.discount(self.maturity)) * payoff

        today = 0.0 if geometric else per_path(self.share_today())
        return Fold(Running(today, 0.0, 0.0), update, value)

    def smooth_fold(self, market: Market) -> Fold:
        return self.fold(market)
