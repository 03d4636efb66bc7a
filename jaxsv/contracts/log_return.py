"""The log return between two dates, which is Gaussian given the volatility's path."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsv.contracts.base import Move
from jaxsv.fields import Real
from jaxsv.market import Market
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny

# The least share of a step's variance that the spot's own noise has: that of |ρ| = 0.999.
_LEAST_OWN_SHARE = 0.002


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
    def of(cls, move: Move, market: Market) -> Self:
        """A move's return, with some noise of the spot's own even at |ρ| = 1.

        Derivatives across a kink or a jump come from that noise, and without any they would be a
        silent zero. What is missing is taken from the correlated part, which keeps the variance.
        """
        own_share = safe_divide(move.residual, move.variance, 1.0)
        lent = jax.lax.stop_gradient(jnp.maximum(_LEAST_OWN_SHARE - own_share, 0.0))
        mean = move.mean - lent / 2 * correlated_part(move, market)
        residual = move.residual + lent * (move.variance - move.residual)
        return cls(mean, residual, safe_sqrt(residual) * move.normal)

    @property
    def total(self) -> jax.Array:
        return self.mean + self.noise

    @property
    def deviation(self) -> jax.Array:
        """The root of `residual`, never quite zero."""
        return jnp.sqrt(self.residual + tiny())

    def then(self, other: "LogReturn") -> "LogReturn":
        return LogReturn(*(first + second for first, second in zip(self, other, strict=True)))

    def only_if(self, condition: Real) -> "LogReturn":
        """The log_return, or an empty one."""
        return LogReturn(*(jnp.where(condition, part, 0.0) for part in self))
