"""Options that a touch of a barrier ends or starts."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.contracts.base import Fold, Move, per_path, reached
from jaxsv.contracts.live_region import LiveRegion, VarianceSlope
from jaxsv.contracts.log_return import LogReturn, jump_of
from jaxsv.contracts.schedule import (
    WithFixings,
    ends_on,
    is_today,
)
from jaxsv.contracts.vanilla import Option
from jaxsv.fields import Real, choice, parameter
from jaxsv.market import Market


class _Life(NamedTuple):
    """Where a path stands, the chance that it has touched no barrier, and the discounted rest."""

    log_spot: Real
    alive: Real
    knocked: Real

    def after(self, log_spot: Real, survival: Real, discount: Real) -> "_Life":
        alive = self.alive * survival
        return _Life(log_spot, alive, self.knocked + (self.alive - alive) * discount)


class _Stretch(NamedTuple):
    """The moves since the barrier was last watched.

    Attributes:
        log_return: Their return.
        watched: Whether the barrier is watched at their end.
        discount: The discount factor of a touch.
        variance: Their whole variance, for continuous monitoring.
        slope: Its slope in the log spot, likewise.
        jump: Their jump, likewise.
    """

    log_return: LogReturn
    watched: Real
    discount: Real
    variance: Real = 0.0
    slope: Real = 0.0
    jump: Real = 0.0


class _Survivor(NamedTuple):
    """A path kept from the barriers up to its open stretch, and the log spot of one left free."""

    life: _Life
    stretch: _Stretch
    free: Real
    regression: VarianceSlope


class WithBarriers(WithFixings):
    """A contract with an optional `lower` and `upper` barrier."""

    @property
    def _has_barrier(self) -> bool:
        return self.numbers("lower") is not None or self.numbers("upper") is not None

    def constraints(self) -> Iterator[tuple[Real, str]]:
        yield from super().constraints()
        lower, upper = self.numbers("lower"), self.numbers("upper")
        if lower is not None and upper is not None:
            yield lower < upper, "lower must be below upper, got {lower} and {upper}"


class Barrier(WithBarriers, Option):
    """A call or a put that is knocked out, or in, when the spot touches a barrier.

    Attributes:
        strike: The strike of the call or put.
        maturity: The time to expiry in years.
        kind: "call" or "put".
        lower: The barrier below, if any.
        upper: The barrier above, if any.
        knock: "out" or "in".
        rebate: Cash in place of the option. A knock-out pays it at the touch, and a knock-in at
            maturity if there was no touch.
        fixings: The increasing times at which the barrier is watched, and no others: list 0 for
            today and the maturity for expiry. None watches it continuously, today included.

    >>> put = sv.Barrier(strike=90, maturity=0.5, kind="put", lower=70)
    >>> print(f"{sv.price(sv.BlackScholes(0.6), put, sv.Market(100, 0.05)).value:.4f}")
    0.5896
    """

    lower: Real | None = parameter(0.0, strict=True, default=None)
    upper: Real | None = parameter(0.0, strict=True, default=None)
    knock: str = choice("out", "in")
    rebate: Real = parameter(0.0, default=0.0)
    fixings: Real | None = parameter(0.0, default=None)

    min_default_steps: ClassVar[int] = 64

    def check_structure(self) -> None:
        super().check_structure()
        if not self._has_barrier:
            raise ValueError("Barrier needs a lower or an upper barrier, or both, got neither")

    def fold(self, market: Market) -> Fold:
        region = self._corridor(market)

        def update(state: tuple[_Life, VarianceSlope], move: Move) -> tuple[_Life, VarianceSlope]:
            life, regression = state
            survival = region.holds(move.after)
            if self.fixings is None:
                regression, slope = regression.after(move, market)
                end = move.after - jump_of(move)
                survival *= region.holds_bridge(move.before, end, move.variance, slope)
            live = move.within(self.maturity)
            survival = jnp.where(live & self._watches(move), survival, 1.0)
            log_spot = jnp.where(live, move.after, life.log_spot)
            return life.after(log_spot, survival, self._touch_discount(move, market)), regression

        def value(state: tuple[_Life, VarianceSlope]) -> jax.Array:
            life = state[0]
            payoff = jnp.maximum(self._gain(life.log_spot, market), 0.0)
            return self._value(life, life.alive * payoff, payoff, market)

        return Fold((self._birth(region), VarianceSlope()), update, value)

    def smooth_fold(self, market: Market) -> Fold:
        """Draws each stretch given that it survives, and the last given that it pays too.

        A stretch is settled only when the next begins, so that `value` still has the last one.
        """
        region = self._corridor(market)

        def settle(life: _Life, stretch: _Stretch, *limits: LiveRegion) -> _Life:
            allowed = region.only_if(stretch.watched)
            if self.fixings is None:
                allowed = allowed.within(allowed.shifted(stretch.jump))
            for limit in limits:
                allowed = allowed.within(limit)
            end, survival = allowed.confine(life.log_spot, stretch.log_return)
            if self.fixings is None:
                bridge = region.holds_bridge(
                    life.log_spot, end - stretch.jump, stretch.variance, stretch.slope
                )
                survival *= jnp.where(stretch.watched, bridge, 1.0)
            return life.after(end, survival, stretch.discount)

        def update(state: _Survivor, move: Move) -> _Survivor:
            life, stretch, free, regression = state
            live = move.within(self.maturity) & ~reached(move.start, move.end)
            log_return = stretch.log_return.only_if(~stretch.watched).then(
                LogReturn.of(move, market)
            )
            begun = _Stretch(log_return, self._watches(move), self._touch_discount(move, market))
            if self.fixings is None:
                regression, slope = regression.after(move, market)
                begun = begun._replace(variance=move.variance, slope=slope, jump=jump_of(move))
            settled = (settle(life, stretch), free + stretch.log_return.total)
            life, free = _select(live & stretch.watched, settled, (life, free))
            return _Survivor(life, _select(live, begun, stretch), free, regression)

        def value(state: _Survivor) -> jax.Array:
            life, stretch, free, _ = state
            strike = per_path(jnp.log(jnp.maximum(self.strike / market.spot, 1e-18)))
            pays = LiveRegion(strike, None) if self.kind == "call" else LiveRegion(None, strike)
            paying = settle(life, stretch, pays)
            # Smoothed just as the knock-out is, so that the two cancel far from the barrier.
            end, chance = pays.confine(free, stretch.log_return)
            knock_out = paying.alive * self._gain(paying.log_spot, market)
            vanilla = chance * self._gain(end, market)
            return self._value(settle(life, stretch), knock_out, vanilla, market)

        stretch = _Stretch(LogReturn(), jnp.array(False), 1.0)
        return Fold(_Survivor(self._birth(region), stretch, 0.0, VarianceSlope()), update, value)

    def _corridor(self, market: Market) -> LiveRegion:
        levels = LiveRegion(self.lower, self.upper)
        return jax.tree.map(lambda level: per_path(jnp.log(level / market.spot)), levels)

    def _birth(self, region: LiveRegion) -> _Life:
        watched = True if self.fixings is None else is_today(self.fixings[0])
        alive = jnp.where(watched, region.holds(0.0), 1.0)
        return _Life(0.0, alive, 1 - alive)

    def _watches(self, move: Move) -> jax.Array:
        return jnp.array(True) if self.fixings is None else ends_on(move, self.fixings).any()

    def _touch_discount(self, move: Move, market: Market) -> jax.Array:
        return market.discount((move.start + move.end) / 2 if self.fixings is None else move.end)

    def _gain(self, log_spot: jax.Array, market: Market) -> jax.Array:
        return self.sign * (per_path(market.spot) * jnp.exp(log_spot) - per_path(self.strike))

    def _value(self, life: _Life, knock_out: Real, vanilla: Real, market: Market) -> jax.Array:
        discount, rebate = per_path(market.discount(self.maturity)), per_path(self.rebate)
        if self.knock == "out":
            return discount * knock_out + rebate * life.knocked
        return discount * (vanilla - knock_out + rebate * life.alive)


def _select(condition: jax.Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
