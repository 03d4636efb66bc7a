"""A chunk's steps of the volatility, stored so that the solver can read them backward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.market import Market
from jaxsv.methods.mixed_pde.problem import ConditionalSteps
from jaxsv.numerics.safe import tiny
from jaxsv.simulation.loop import Chunk
from jaxsv.times import count_reached, reached


class VolatilityPaths(NamedTuple):
    """The steps and their `ConditionalSteps.leverage`, with shape (step, path)."""

    steps: Step
    leverage: jax.Array

    @classmethod
    def of(cls, dynamics: Dynamics, chunk: Chunk) -> "VolatilityPaths":
        def record(factors: Any, constants: Any, noise: Noise) -> tuple[Any, Any]:
            following, step = dynamics.step(factors, constants, noise)
            stored = cls(step, _leverage(dynamics, factors, constants, noise))
            return following, jax.tree.map(lambda x: jnp.full(chunk.layout.width, x), stored)

        start = chunk.spread(dynamics.initial)
        return chunk.walk(record, start, dynamics.constants, dynamics.noises)[1]

    def moves(
        self, market: Market, times: jax.Array, maturity: Real, fixings: Real
    ) -> ConditionalSteps:
        steps, discounts = self.steps, market.discount(times)
        carry = jnp.diff(market.carry(times))[:, None]
        passed = None if fixings is None else count_reached(times, fixings)
        return ConditionalSteps(
            mean=carry + steps.correlated - steps.variance / 2,
            residual=steps.residual,
            variance=steps.variance,
            leverage=self.leverage,
            jump=steps.jump,
            start_discount=discounts[:-1],
            end_discount=discounts[1:],
            live=~reached(times[:-1], maturity) & (times[1:] > times[:-1]),
            fixing=None if passed is None else jnp.diff(passed) > 0,
        )


def _leverage(dynamics: Dynamics, factors: Any, constants: Any, noise: Noise) -> jax.Array:
    """Found for any model by trying the step with each of its normals at 1 and at −1."""
    if dynamics.noises == 0:
        return jnp.zeros(())

    def tried(normals: jax.Array) -> tuple[jax.Array, jax.Array]:
        wide = tuple(jnp.full_like(like, normals[k]) for k, like in enumerate(noise.normals))
        _, step = dynamics.step(factors, constants, noise._replace(normals=wide))
        return jnp.full_like(wide[0], step.variance), jnp.full_like(wide[0], step.correlated)

    units = np.eye(dynamics.noises)
    variance, correlated = jax.vmap(tried)(jnp.asarray(np.concatenate([units, -units])))
    rise, gain = (x[: len(units)] - x[len(units) :] for x in (variance, correlated))
    typical = variance.mean(axis=0) + tiny()
    return jnp.sum(rise / typical * gain, axis=0) / (4 * jnp.sqrt(typical))
