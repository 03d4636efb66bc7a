"""How many steps a grid takes, and how they are spread."""

from typing import Literal, NamedTuple

import jax.numpy as jnp

from jaxsv.arrays import Real, held, is_traced, namespace
from jaxsv.market import Market
from jaxsv.models.base import Model
from jaxsv.models.pace import Pace

# The steps of a grid for each of the coarse one that it is compared with. The difference of two
# prices is divided by one less than this, and so is its noise. Doubling would leave that noise as
# large as the standard error itself.
REFINEMENT = 4
# The most steps that the library takes unasked: about half a second of one core.
MOST_STEPS = 1024


def pace_of(model: Model) -> Pace:
    """In NumPy where its values are known, and never with derivatives."""
    return held(held(model).pace())


def pace_in(model: Model, market: Market, horizon: Real) -> Pace:
    """At the level of the spot's own volatility, even where the model's leaves out a leverage."""
    pace = pace_of(model)
    if not model.pace_omits_leverage:
        return pace
    model, market, horizon = held((model, market, horizon))
    log_spot = namespace(market).log(market.spot.min())
    level = abs(held(model.leverage_profile(log_spot, horizon.max())))
    return pace._replace(v0=level**2 * pace.v0, theta=level**2 * pace.theta, xi=level * pace.xi)


class Spacing(NamedTuple):
    """The steps to the last maturity.

    Attributes:
        choices: The numbers of steps that it may have.
        choice: Which of them it has. That is traced where traced values have decided it.
        graded: Whether they are even in the root of time, and so shortest at the start.
        nested: "fine" for a grid that divides each step of the "coarse" one, so that it is finer
            between any two dates, or None for a grid that stands alone.
    """

    choices: tuple[int, ...]
    choice: Real = 0
    graded: bool = False
    nested: Literal["fine", "coarse"] | None = None

    @classmethod
    def given(cls, steps: int, *, graded: bool = False) -> "Spacing":
        return cls((steps,), 0, graded)

    @classmethod
    def chosen(
        cls, model: Model, maturity: Real, usual: int, least: int, most: int, periods: int = 1
    ) -> "Spacing":
        """`least`, doubled until it suits the model's pace. So few numbers are possible that a
        small change in an input seldom changes the paths."""
        choices = tuple(least * 2**k for k in range(max(most // least, 1).bit_length()))
        pace, maturity = pace_of(model), held(maturity)
        xp = namespace(pace, maturity)
        choice = xp.sum(pace.steps(usual, xp.max(maturity), periods) > xp.asarray(choices[:-1]))
        return cls(choices, choice if is_traced(choice) else int(choice))

    @property
    def steps(self) -> Real:
        return self.known_steps or jnp.asarray(self.choices)[self.choice]

    @property
    def known_steps(self) -> int | None:
        return None if is_traced(self.choice) else self.choices[self.choice]

    @property
    def most(self) -> int:
        return self.choices[-1]

    def at_least(self, steps: int) -> "Spacing":
        """With so many steps or more, if any choice has them."""
        lowest = sum(choice < steps for choice in self.choices[:-1])
        return self._replace(
            choice=(jnp.maximum if is_traced(self.choice) else max)(self.choice, lowest)
        )

    def coarse(self) -> "Spacing":
        """That of the grid to compare with."""
        if self.nested:
            return self._replace(nested="coarse")
        return Spacing.given(max(self.steps // REFINEMENT, 1), graded=self.graded)
