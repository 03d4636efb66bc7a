"""Options that a touch of a barrier ends or starts."""

from collections.abc import Iterator
from typing import ClassVar, Self

import jax
import jax.numpy as jnp

from jaxsv.contracts.base import Fold, Move, per_path
from jaxsv.contracts.schedule import ends_on, fixing_constraints, is_today, postponed, require_list
from jaxsv.contracts.vanilla import Option
from jaxsv.fields import Real, choice, parameter
from jaxsv.market import Market
from jaxsv.numerics.survival import survives_one, survives_two


class Barrier(Option):
    """A call or a put that is knocked out, or in, when the spot touches a barrier."""

    lower: Real | None = parameter(0.0, strict=True, default=None)
    upper: Real | None = parameter(0.0, strict=True, default=None)
    knock: str = choice("out", "in")
    rebate: Real = parameter(0.0, default=0.0)
    fixings: Real | None = parameter(0.0, default=None)

    schedule_fields: ClassVar[tuple[str, ...]] = ("fixings",)

    def check_structure(self) -> None:
        super().check_structure()
        require_list("Barrier.fixings", self.fixings)
        if self.lower is None and self.upper is None:
            raise ValueError("Barrier needs a lower or an upper barrier, or both, got neither")

    def constraints(self) -> Iterator[tuple[Real, str]]:
        yield from fixing_constraints(self.fixings, self.maturity)
        if self.lower is not None and self.upper is not None:
            yield self.lower < self.upper, "lower must be below upper, got {lower} and {upper}"

    def observations(self) -> Real | None:
        return self.fixings

    def delayed(self, delay: jax.Array) -> Self:
        later = super().delayed(delay)
        if self.fixings is None:
            return later
        return later.with_numbers(fixings=postponed(self.fixings, delay))

    def fold(self, market: Market) -> Fold:
        low, high = (
            None if level is None else per_path(jnp.log(level / market.spot))
            for level in (self.lower, self.upper)
        )

        def inside(x: Real) -> jax.Array:
            return (True if low is None else x > low) & (True if high is None else x < high)

        def survival(move: Move) -> jax.Array:
            if self.fixings is not None:
                return inside(move.after) | ~ends_on(move, self.fixings).any()
            a, b = move.before, move.after - (0.0 if move.jump is None else move.jump)
            if low is None:
                bridge = survives_one(high - a, high - b, move.variance)
            elif high is None:
                bridge = survives_one(a - low, b - low, move.variance)
            else:
                bridge = survives_two(a - low, b - low, high - low, move.variance)
            return bridge * inside(move.after)

        def update(state: tuple[Real, ...], move: Move) -> tuple[Real, ...]:
            alive, paid, log_spot = state
            live = move.within(self.maturity)
            after = alive * jnp.where(live, survival(move), 1.0)
            paid += (alive - after) * market.discount((move.start + move.end) / 2)
            return after, paid, jnp.where(live, move.after, log_spot)

        def value(state: tuple[Real, ...]) -> jax.Array:
            alive, paid, log_spot = state
            spot, rebate = per_path(market.spot) * jnp.exp(log_spot), per_path(self.rebate)
            payoff = jnp.maximum(self.sign * (spot - per_path(self.strike)), 0.0)
            discount = per_path(market.discount(self.maturity))
            if self.knock == "out":
                return discount * alive * payoff + rebate * paid
            return discount * ((1 - alive) * payoff + alive * rebate)

        watched = True if self.fixings is None else is_today(self.fixings[0])
        alive = jnp.where(watched, inside(0.0), 1.0)
        return Fold((alive, 1 - alive, 0.0), update, value)

    def smooth_fold(self, market: Market) -> Fold:
        return self.fold(market)
