"""What every contract provides."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsv.fields import Checked, Real, broadcast_shape
from jaxsv.market import Market

# Dates closer than this, in years, are one date. Float32 needs the relative term.
_SAME_DATE = 1e-9


def date_slack(date: Real) -> Real:
    return _SAME_DATE + 4 * float(jnp.finfo(jnp.result_type(float)).eps) * abs(date)


def reached(time: Real, date: Real) -> Real:
    """Whether a time of the grid is on or after a date."""
    return time >= date - date_slack(date)


def per_path(field: Real) -> jax.Array:
    """A field with a last axis of one, to broadcast against paths."""
    return jnp.asarray(field)[..., None]


class Move(NamedTuple):
    """One step of the spot, for each path. Logs are of the spot over today's spot.

    Given the volatility's path, `after` is Gaussian with mean `before` + `mean` and variance
    `residual`. Every date of the contract is the `end` of a move, and a move may have no length.

    Attributes:
        start: The time before the step.
        end: The time after it.
        before: The log spot at `start`.
        after: The log spot at `end`.
        mean: The conditional mean of the step, jumps included.
        residual: Its conditional variance.
        normal: The standard normal that was drawn for it.
        variance: The whole integrated variance of the step, which a Brownian bridge needs.
        jump: The part of `mean` that is jumps, taken at the end of the step, or None.
    """

    start: jax.Array
    end: jax.Array
    before: jax.Array
    after: jax.Array
    mean: jax.Array
    residual: jax.Array
    normal: jax.Array
    variance: jax.Array
    jump: jax.Array | None

    def within(self, maturity: Real) -> jax.Array:
        """Whether the move lies before a maturity, with a last axis for the paths."""
        return per_path(~reached(self.start, maturity))


class Fold(NamedTuple):
    """A payoff as a fold over the moves of a path. Paths are on the last axis throughout.

    Attributes:
        initial: The state before the first move, a pytree. The loop broadcasts each leaf to the
            shape that `update` returns.
        update: From the state and a `Move` to the next state.
        value: From the last state to the discounted payoff.
    """

    initial: Any
    update: Any
    value: Any


class Contract(Checked):
    """A claim on the spot. Subclasses have a `maturity`, and their array fields broadcast."""

    # Numeric fields that list dates, or go with such a list, and so do not broadcast.
    schedule_fields: ClassVar[tuple[str, ...]] = ()
    # A floor under the model's default number of steps.
    min_default_steps: ClassVar[int] = 1

    def terms(self) -> dict[str, Real]:
        """The fields that broadcast."""
        names = (name for name in self.domains() if name not in self.schedule_fields)
        return {name: getattr(self, name) for name in names}

    def check_structure(self) -> None:
        broadcast_shape(**self.terms())

    def shape(self, market: Market) -> tuple[int, ...]:
        """The shape of the price."""
        return broadcast_shape(spot=market.spot, **self.terms())

    def maturities(self) -> Real:
        return self.terms()["maturity"]

    def observations(self) -> Real | None:
        """The dates besides the maturity that the grid must hold, as a list."""
        return None

    def delayed(self, delay: jax.Array) -> Self:
        """The contract with all its dates `delay` later: the direction opposite to theta."""
        return self.with_numbers(maturity=self.maturities() + delay)

    def fold(self, market: Market) -> Fold:
        """The discounted payoff of a path."""
        raise NotImplementedError

    def smooth_fold(self, market: Market) -> Fold:
        """A fold with the mean of `fold` that stays right when differentiated twice."""
        raise NotImplementedError
