"""What the solver is given. Logs are of the spot over any one level near it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real


class Problem(NamedTuple):
    """A payoff that barriers knock out.

    Attributes:
        payoff: The discounted payoff, from the log spot and a small variance over which it may be
            averaged.
        grows: Whether the payoff may grow with the spot without bound.
        lower: The log of the lower barrier, or None.
        upper: The log of the upper barrier, or None.
        rebate: What a touch pays at once, or None.
    """

    payoff: Callable[[jax.Array, Real], jax.Array]
    grows: Real
    lower: Real = None
    upper: Real = None
    rebate: Real = None

    def size(self, x: jax.Array) -> Real:
        """Splines hold the value over this, which keeps that of a call bounded."""
        return self.size_at(jnp.exp(x))

    def size_at(self, spot: jax.Array) -> Real:
        return 1.0 if self.grows is False else 1 + jnp.where(self.grows, spot, 0.0)

    def barriers(self) -> list[tuple[Real, int]]:
        """Each barrier's log, with 1 if the spot lives above it and −1 if below."""
        both = ((self.lower, 1), (self.upper, -1))
        return [(level, side) for level, side in both if level is not None]


class ConditionalSteps(NamedTuple):
    """The steps of the log spot given the volatility's paths, with a first axis over steps.

    Attributes:
        mean: The mean of a step, with shape (step, path), as the next four have.
        residual: Its variance.
        variance: The whole integrated variance.
        leverage: Its covariance with the step, over its mean to the power 3/2.
        jump: The jumps, which the solver takes before the rest of the step, or None.
        start_discount: The discount factor before the step.
        end_discount: The discount factor after it.
        live: Whether the step has a length, and lies before the maturity.
        fixing: Whether it ends on a fixing, or None if the barriers are watched continuously.
    """

    mean: jax.Array
    residual: jax.Array
    variance: jax.Array
    leverage: jax.Array
    jump: Real
    start_discount: jax.Array
    end_discount: jax.Array
    live: jax.Array
    fixing: Real

    def whole_mean(self) -> jax.Array:
        return self.mean if self.jump is None else self.mean + self.jump

    def total(self, terms: jax.Array) -> jax.Array:
        """The sum over the live steps, with shape (1, path)."""
        return jnp.sum(terms, axis=0, where=self.live[:, None], keepdims=True)
