"""The log return between two dates, which is Gaussian given the volatility's path."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.market import Market
from jaxsv.numerics.quotients import root
from jaxsv.numerics.safe import safe_sqrt, tiny
from jaxsv.process import Move
from jaxsv.transforms.fusion import computed_once


def correlated_part(move: Move, market: Market) -> jax.Array:
    """The part of a move's return that the volatility's own noise explains."""
    drift = market.carry(move.end) - market.carry(move.start) - move.variance / 2
    return move.mean - drift - jump_of(move)


def jump_of(move: Move) -> Real:
    return 0.0 if move.jump is None else move.jump


class LogReturn(NamedTuple):
    """A log return of `mean` + `noise`, where `noise` has the variance `residual`."""

    mean: Real = 0.0
    residual: Real = 0.0
    noise: Real = 0.0

    @classmethod
    def of(cls, move: Move) -> Self:
        # A fold has many parts, and each would otherwise repeat the step and its tangents.
        mean, residual = computed_once(move.mean), computed_once(move.residual)
        return cls(mean, residual, computed_once(safe_sqrt(residual) * move.normal))

    @property
    def total(self) -> jax.Array:
        return self.mean + self.noise

    @property
    def deviation(self) -> jax.Array:
        """The root of `residual`, never quite zero."""
        return root(self.residual + tiny())

    def then(self, other: "LogReturn") -> "LogReturn":
        return LogReturn(*(first + second for first, second in zip(self, other, strict=True)))

    def only_if(self, condition: Real) -> "LogReturn":
        """The return, or an empty one."""
        return LogReturn(*(jnp.where(condition, part, 0.0) for part in self))
