"""The spot's own step, on top of a model's: what whole paths and plain Monte Carlo read."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.contracts.base import Fold, Move
from jaxsv.dynamics import Dynamics, Noise
from jaxsv.market import Market
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.simulation.loop import Chunk


class TimeStep(NamedTuple):
    """What is the same on all paths over one step."""

    start: jax.Array
    end: jax.Array
    carry: jax.Array
    constants: Any


class Path(NamedTuple):
    """Where each path stands: the model's state, the log of the spot over today's, and the log of
    the path's weight."""

    factors: Any
    log_spot: jax.Array
    log_weight: jax.Array


class SpotProcess(NamedTuple):
    """A model's dynamics in a market. A step takes the model's normals, then the spot's own."""

    dynamics: Dynamics
    time_steps: TimeStep

    @classmethod
    def of(cls, dynamics: Dynamics, market: Market, times: jax.Array) -> "SpotProcess":
        carry = jnp.diff(market.carry(times))
        return cls(dynamics, TimeStep(times[:-1], times[1:], carry, dynamics.constants))

    @property
    def noises(self) -> int:
        return self.dynamics.noises + 1

    def start(self, chunk: Chunk) -> Path:
        return Path(chunk.spread(self.dynamics.initial), chunk.spread(0.0), jnp.zeros(()))

    def advance(self, path: Path, time_step: TimeStep, noise: Noise) -> tuple[Path, Move]:
        *normals, own = noise.normals
        factors, step = self.dynamics.step(
            path.factors, time_step.constants, Noise(tuple(normals), noise.stream)
        )
        mean = time_step.carry + step.correlated - step.variance / 2
        if step.jump is not None:
            mean += step.jump
        if self.dynamics.log_return is None:
            after = path.log_spot + mean + safe_sqrt(step.residual) * own
        else:
            after = path.log_spot + self.dynamics.log_return(step, time_step.carry, own)
        log_weight = path.log_weight + (0.0 if step.log_weight is None else step.log_weight)
        move = Move(
            time_step.start,
            time_step.end,
            path.log_spot,
            after,
            mean,
            step.residual,
            own,
            step.variance,
            step.jump,
        )
        return Path(factors, after, log_weight), move

    def payoffs(self, fold: Fold, chunk: Chunk) -> jax.Array:
        """Each path's weighted, discounted payoff."""

        def advance(carry: tuple[Path, Any], time_step: TimeStep, noise: Noise) -> tuple[Any, None]:
            path, move = self.advance(carry[0], time_step, noise)
            return (path, fold.update(carry[1], move)), None

        start = (self.start(chunk), fold.initial)
        (path, state), _ = chunk.walk(advance, start, self.time_steps, self.noises)
        return jnp.exp(path.log_weight) * fold.value(state)
