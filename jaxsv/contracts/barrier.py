"""Options that a touch of a barrier ends or starts."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsv.contracts.base import Fold, Move, per_path, reached
from jaxsv.contracts.legs import Leg
from jaxsv.contracts.schedule import ends_on, fixing_constraints, is_today, postponed, require_list
from jaxsv.contracts.vanilla import Option
from jaxsv.fields import Real, choice, parameter
from jaxsv.market import Market
from jaxsv.numerics.kinks import confined
from jaxsv.numerics.survival import survives_one, survives_two

# A log of the spot over today's that no path reaches.
_FAR = 1e3


class _Corridor(NamedTuple):
    """The log spots between two levels, of which None is no limit."""

    low: Real | None
    high: Real | None

    def holds(self, log_spot: Real) -> jax.Array:
        above = True if self.low is None else log_spot > self.low
        return above & (True if self.high is None else log_spot < self.high)

    def holds_bridge(self, start: Real, end: Real, variance: Real) -> jax.Array:
        """The chance that a Brownian bridge stays inside."""
        if self.low is None:
            return survives_one(self.high - start, self.high - end, variance)
        if self.high is None:
            return survives_one(start - self.low, end - self.low, variance)
        return survives_two(start - self.low, end - self.low, self.high - self.low, variance)

    def within(self, other: "_Corridor") -> "_Corridor":
        def tighter(a: Real | None, b: Real | None, sign: int) -> Real | None:
            return b if a is None else a if b is None else jnp.where(sign * a > sign * b, a, b)

        return _Corridor(tighter(self.low, other.low, 1), tighter(self.high, other.high, -1))

    def shifted(self, shift: Real) -> "_Corridor":
        return jax.tree.map(lambda level: level + shift, self)

    def only_if(self, condition: Real) -> "_Corridor":
        """The corridor, or one that no spot leaves."""
        return _Corridor(
            None if self.low is None else jnp.where(condition, self.low, -_FAR),
            None if self.high is None else jnp.where(condition, self.high, _FAR),
        )

    def confine(self, start: Real, leg: Leg) -> tuple[jax.Array, jax.Array]:
        """The end of a leg given that it lies inside, and the chance that it does."""
        centre, deviation = start + leg.mean, leg.deviation
        low, high = jax.tree.map(lambda level: (level - centre) / deviation, self)
        draw, chance = confined(leg.noise / deviation, low, high)
        return centre + deviation * draw, chance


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
        leg: Their return.
        watched: Whether the barrier is watched at their end.
        discount: The discount factor of a touch.
        variance: Their whole variance, for continuous monitoring.
        jump: Their jump, likewise.
    """

    leg: Leg
    watched: Real
    discount: Real
    variance: Real
    jump: Real


class Barrier(Option):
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
        corridor = self._corridor(market)

        def update(life: _Life, move: Move) -> _Life:
            survival = corridor.holds(move.after)
            if self.fixings is None:
                end = move.after - (0.0 if move.jump is None else move.jump)
                survival *= corridor.holds_bridge(move.before, end, move.variance)
            live = move.within(self.maturity)
            survival = jnp.where(live & self._watches(move), survival, 1.0)
            log_spot = jnp.where(live, move.after, life.log_spot)
            return life.after(log_spot, survival, self._touch_discount(move, market))

        def value(life: _Life) -> jax.Array:
            payoff = jnp.maximum(self._gain(life.log_spot, market), 0.0)
            return self._value(life, life.alive * payoff, payoff, market)

        return Fold(self._birth(corridor), update, value)

    def smooth_fold(self, market: Market) -> Fold:
        """Draws each stretch given that it survives, and the last given that it pays too.

        A stretch is settled only when the next begins, so that `value` still has the last one.
        """
        corridor = self._corridor(market)

        def settle(life: _Life, stretch: _Stretch, *limits: _Corridor) -> _Life:
            allowed = corridor.only_if(stretch.watched)
            if self.fixings is None:
                allowed = allowed.within(allowed.shifted(stretch.jump))
            for limit in limits:
                allowed = allowed.within(limit)
            end, survival = allowed.confine(life.log_spot, stretch.leg)
            if self.fixings is None:
                bridge = corridor.holds_bridge(life.log_spot, end - stretch.jump, stretch.variance)
                survival *= jnp.where(stretch.watched, bridge, 1.0)
            return life.after(end, survival, stretch.discount)

        def update(state: tuple[_Life, _Stretch, Real], move: Move) -> tuple[_Life, _Stretch, Real]:
            life, stretch, free = state
            live = move.within(self.maturity) & ~reached(move.start, move.end)
            leg = stretch.leg.only_if(~stretch.watched).then(Leg.of(move, market))
            jump = 0.0 if move.jump is None else move.jump
            discount = self._touch_discount(move, market)
            begun = _Stretch(leg, self._watches(move), discount, move.variance, jump)
            settled = (settle(life, stretch), free + stretch.leg.total)
            life, free = _select(live & stretch.watched, settled, (life, free))
            return life, _select(live, begun, stretch), free

        def value(state: tuple[_Life, _Stretch, Real]) -> jax.Array:
            life, stretch, free = state
            strike = per_path(jnp.log(jnp.maximum(self.strike / market.spot, 1e-18)))
            pays = _Corridor(strike, None) if self.kind == "call" else _Corridor(None, strike)
            paying = settle(life, stretch, pays)
            # Smoothed just as the knock-out is, so that the two cancel far from the barrier.
            end, chance = pays.confine(free, stretch.leg)
            knock_out = paying.alive * self._gain(paying.log_spot, market)
            vanilla = chance * self._gain(end, market)
            return self._value(settle(life, stretch), knock_out, vanilla, market)

        stretch = _Stretch(Leg(), jnp.array(False), 1.0, 0.0, 0.0)
        return Fold((self._birth(corridor), stretch, 0.0), update, value)

    def _corridor(self, market: Market) -> _Corridor:
        levels = _Corridor(self.lower, self.upper)
        return jax.tree.map(lambda level: per_path(jnp.log(level / market.spot)), levels)

    def _birth(self, corridor: _Corridor) -> _Life:
        watched = True if self.fixings is None else is_today(self.fixings[0])
        alive = jnp.where(watched, corridor.holds(0.0), 1.0)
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
