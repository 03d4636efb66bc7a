"""Paths that follow a policy, and what they are paid."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import PerPath
from jaxsv.dynamics import Noise
from jaxsv.methods.job import Job
from jaxsv.methods.longstaff_schwartz.policy import Rule, View, features, shocks
from jaxsv.methods.longstaff_schwartz.terms import Terms
from jaxsv.process import Move, Path, SpotProcess, TimeStep, with_dividends
from jaxsv.random.counter import Stream, fold_in, mix
from jaxsv.schemes.base import Scheme

# Counters of a step's stream from here on are free of those that schemes and jumps take.
_NORMALS = 2**30


class Position(NamedTuple):
    """Where each path stands at a node.

    Attributes:
        path: The spot and the factors.
        cum_dividend: The log spot just before the node's dividend, or None in a market of none.
    """

    path: Path
    cum_dividend: PerPath | None


class Holder(NamedTuple):
    """The accounts of a path, in today's money.

    Attributes:
        position: Where it stands.
        holds: Whether the option is still unexercised.
        cash: What exercise has paid, less what the hedge has earned until then.
        hedge: What the European's hedge has earned. Until exercise it is the same hedge.
        has_waited: Whether it has let a date of exercise pass.
    """

    position: Position
    holds: PerPath
    cash: PerPath
    hedge: PerPath
    has_waited: PerPath

    @classmethod
    def at(cls, position: Position) -> Self:
        zero = jnp.zeros_like(position.path.log_spot)
        return cls(position, zero == 0, zero, zero, zero != 0)


class Simulation(NamedTuple):
    """One option on one grid.

    Attributes:
        process: The spot's process, cash dividends included.
        terms: The option at each step.
        expiry: The same at maturity, for `exercise_value` alone.
        has_dividends: Whether the market pays cash.
    """

    process: SpotProcess
    terms: Terms
    expiry: Terms
    has_dividends: bool

    @classmethod
    def of(cls, job: Job, scheme: Scheme | None, *, unweighted: bool) -> Self:
        times, market = job.times(), job.market
        process = job.model.spot_process(market, times, scheme, unweighted=unweighted)
        terms = Terms.along(times, job.contract, market)
        expiry = jax.tree.map(lambda x: x[0], terms)._replace(discount=market.discount(times[-1]))
        return cls(
            with_dividends(process, market), terms, expiry, market.cash_dividends is not None
        )

    def start(self, width: int) -> Position:
        def widen(leaf: Any) -> jax.Array:
            leaf = jnp.asarray(leaf, dtype=jnp.result_type(leaf))
            return jnp.broadcast_to(leaf[..., None], (*leaf.shape, width))

        zero = jnp.zeros(width)
        path = Path(jax.tree.map(widen, self.process.initial), zero)
        return Position(path, zero if self.has_dividends else None)

    def move(self, position: Position, time_step: TimeStep, noise: Noise) -> tuple[Position, Move]:
        path, move = self.process.advance(position.path, time_step, noise)
        path = path._replace(time=None)  # as at the start; the terms hold it
        if position.cum_dividend is None or move.cum_dividend is None:
            return Position(path, None), move
        # The steps that pad a grid must not forget a dividend at maturity.
        is_live = time_step.end > time_step.start
        return Position(path, jnp.where(is_live, move.cum_dividend, position.cum_dividend)), move

    def look(self, position: Position, terms: Terms, rule: Rule) -> tuple[PerPath, PerPath, View]:
        """The exercise value, its gain over the floor of waiting, and the rule's view."""
        spot = terms.spot * jnp.exp(position.path.log_spot)
        value = terms.exercise_value(spot, position.cum_dividend)
        terms, spot = lax.stop_gradient((terms, spot))
        view = View.of(
            terms, spot, rule.forecast.of(features(self.process, position.path, terms.time))
        )
        return value, terms.gain(spot, value), view

    def advance(self, holder: Holder, step: tuple[TimeStep, Terms, Rule], noise: Noise) -> Holder:
        """Exercise or wait at the start of a step, and then take it."""
        time_step, terms, rule = step
        value, gain, view = self.look(holder.position, terms, rule)
        exercises = holder.holds & rule.boundary.exercises(view, gain)
        holds = holder.holds & ~exercises
        position, move = self.move(holder.position, time_step, noise)
        risks = shocks(time_step, move, noise)
        earned = view.european_shares(lax.stop_gradient(terms)) * view.spot * risks[0]
        earned += jnp.where(holds, rule.hedge_gain(view, risks), 0.0)
        cash = holder.cash + jnp.where(exercises, value, 0.0) - jnp.where(holds, earned, 0.0)
        has_waited = holder.has_waited | (holds & terms.is_open)
        return Holder(position, holds, cash, holder.hedge + earned, has_waited)

    def payoffs(self, position: Position) -> tuple[PerPath, PerPath]:
        """At maturity: that of the option, and that of its European."""
        spot = self.expiry.spot * jnp.exp(position.path.log_spot)
        value = self.expiry.exercise_value
        return value(spot, position.cum_dividend), value(spot, None)

    def settled(self, holder: Holder) -> tuple[PerPath, PerPath]:
        """The hedged payoffs of the option and of its European, after the last step."""
        own, european = self.payoffs(holder.position)
        return holder.cash + jnp.where(holder.holds, own, 0.0), european - holder.hedge

    def noise(self, seed: jax.Array, node: jax.Array, width: int) -> Noise:
        """Pseudo-random draws, for paths that start and stop where a `Chunk` cannot."""
        stream = Stream(mix(jnp.arange(width, dtype=jnp.uint32) ^ seed), fold_in(seed, node))
        return Noise(tuple(stream.normal(_NORMALS + k) for k in range(self.process.noises)), stream)


def without_weight(position: Position) -> Position:
    """For paths that fall as they really do: their weights are all 1."""
    return position._replace(path=position.path._replace(log_weight=None))
