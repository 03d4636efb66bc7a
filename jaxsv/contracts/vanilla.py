"""Contracts on the spot at one date."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxsv.contracts.base import Contract, Fold, Move, per_path
from jaxsv.fields import Real, choice, parameter
from jaxsv.formulas.lognormal import lognormal_digital, lognormal_option
from jaxsv.market import Market


class Option(Contract):
    """A call or a put."""

    strike: Real = parameter(0.0)
    maturity: Real = parameter(0.0)
    kind: str = choice("call", "put")

    @property
    def sign(self) -> Real:
        """1 for a call and −1 for a put."""
        return 1.0 if self.kind == "call" else -1.0


class Vanilla(Option):
    """An option whose mean under a lognormal spot has a formula.

    Its `side` is 1 for the call and −1 for the put at the same strike, whatever its own kind.
    """

    # Scaling spot and strike by c scales the payoff by c to this power.
    degree: ClassVar[int]

    def payoff(self, spot: jax.Array) -> jax.Array:
        raise NotImplementedError

    @staticmethod
    def lognormal_mean(log_forward: Real, strike: Real, variance: Real, side: Real) -> jax.Array:
        """The mean payoff of one unit, given the log of the spot's mean and its log's variance."""
        raise NotImplementedError

    def from_side(self, mean: jax.Array, side: Real, forward: Real) -> jax.Array:
        """The contract's mean payoff, by parity, from that of one unit of either side."""
        raise NotImplementedError

    def fold(self, market: Market) -> Fold:
        def update(log_spot: jax.Array, move: Move) -> jax.Array:
            return jnp.where(move.within(self.maturity), move.after, log_spot)

        def value(log_spot: jax.Array) -> jax.Array:
            payoff = jax.tree.map(per_path, self).payoff(per_path(market.spot) * jnp.exp(log_spot))
            return per_path(market.discount(self.maturity)) * payoff

        return Fold(0.0, update, value)

    def smooth_fold(self, market: Market) -> Fold:
        """Integrates out all of the spot's own noise, as the mixed method does."""

        def update(state: tuple[jax.Array, ...], move: Move) -> tuple[jax.Array, ...]:
            live = move.within(self.maturity)
            return state[0] + live * move.mean, state[1] + live * move.residual

        def value(state: tuple[jax.Array, ...]) -> jax.Array:
            mean, variance = state
            wide = jax.tree.map(per_path, self)
            log_forward = per_path(jnp.log(market.spot)) + mean + variance / 2
            unit = self.lognormal_mean(log_forward, wide.strike, variance, wide.sign)
            payoff = wide.from_side(unit, wide.sign, jnp.exp(log_forward))
            return per_path(market.discount(self.maturity)) * payoff

        return Fold((0.0, 0.0), update, value)


class European(Vanilla):
    """Pays (S − K)⁺ for a call, or (K − S)⁺ for a put, at maturity.

    Attributes:
        strike: K.
        maturity: The time to expiry in years.
        kind: "call" or "put".

    >>> calls = sv.European(strike=[90, 100, 110], maturity=[[0.5], [1.0]])
    >>> sv.price(sv.BlackScholes(0.2), calls, sv.Market(100)).value.shape
    (2, 3)
    """

    degree: ClassVar[int] = 1

    def payoff(self, spot: jax.Array) -> jax.Array:
        return jnp.maximum(self.sign * (spot - self.strike), 0.0)

    @staticmethod
    def lognormal_mean(log_forward: Real, strike: Real, variance: Real, side: Real) -> jax.Array:
        return lognormal_option(log_forward, strike, variance, side)

    def from_side(self, mean: jax.Array, side: Real, forward: Real) -> jax.Array:
        return mean + jnp.where(side == self.sign, 0.0, self.sign * (forward - self.strike))


class Digital(Vanilla):
    """Pays `cash` at maturity if the spot is above the strike (call) or not above it (put).

    Attributes:
        strike: The level to beat.
        maturity: The time to expiry in years.
        kind: "call" or "put".
        cash: The amount paid.
    """

    cash: Real = parameter(default=1.0)

    degree: ClassVar[int] = 0

    def payoff(self, spot: jax.Array) -> jax.Array:
        return self.cash * ((spot > self.strike) == (self.kind == "call"))

    @staticmethod
    def lognormal_mean(log_forward: Real, strike: Real, variance: Real, side: Real) -> jax.Array:
        return lognormal_digital(log_forward, strike, variance, side)

    def from_side(self, mean: jax.Array, side: Real, forward: Real) -> jax.Array:
        return self.cash * jnp.where(side == self.sign, mean, 1 - mean)
