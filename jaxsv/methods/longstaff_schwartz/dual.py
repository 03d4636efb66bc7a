"""The most that a policy can be losing: the duality gap of Andersen and Broadie (2004).

Along an outer path, inner paths find what the policy makes of waiting at each node. Those values
give a martingale, and the best exercise in hindsight against it bounds the price from above. Noise
in the inner means can only raise the bound.
"""

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Scalar
from jaxsv.methods.longstaff_schwartz.policy import Rule
from jaxsv.methods.longstaff_schwartz.walk import Holder, Position, Simulation, without_weight
from jaxsv.random.counter import fold_in
from jaxsv.transforms.loops import entry

# Their noise is most of the gap that is found, and falls as the root of their number.
_INNER_PATHS = 512
# The gap is raised by so many of its standard errors, since few outer paths measure it.
_ERRORS = 2.0


def duality_gap(
    simulation: Simulation, rules: Rule, steps: jax.Array, seed: jax.Array, paths: jax.Array
) -> Scalar:
    """From so many outer `paths`, for exercise on the nodes after today."""
    steps = jnp.asarray(steps, jnp.int32)

    def add(number: jax.Array, sums: jax.Array) -> jax.Array:
        regret = _regret(simulation, rules, steps, fold_in(seed, number))
        return sums + jnp.stack([regret, regret**2])

    mean, square = lax.fori_loop(0, paths, add, jnp.zeros(2)) / jnp.maximum(paths, 1)
    return mean + _ERRORS * jnp.sqrt(jnp.maximum(square - mean**2, 0.0) / jnp.maximum(paths - 1, 1))


def _regret(simulation: Simulation, rules: Rule, steps: jax.Array, seed: jax.Array) -> Scalar:
    """The greatest excess of the exercise value over the martingale, along one outer path.

    Nodes at which exercise cannot gain are left out, as no best policy stops there.
    """

    def visit(node: jax.Array, state: tuple[Position, Scalar, Scalar]) -> tuple:
        position, drift, regret = state
        time_step, terms, rule = entry(
            (simulation.process.time_steps, simulation.terms, rules), node
        )
        (value,), gain, view = simulation.look(position, terms, rule)
        (exercises,), (may_gain,) = rule.boundary.exercises(view, gain), gain > 0
        # With no gain the inner paths start at maturity, and so take no step.
        first = jnp.where(may_gain, node, steps)
        excess = value - _waiting(simulation, rules, position, first, steps, fold_in(~seed, node))
        here = jnp.where(exercises, 0.0, excess) - drift
        regret = jnp.where(may_gain, jnp.maximum(regret, here), regret)
        position, _ = simulation.move(position, time_step, simulation.noise(seed, node, 1))
        return without_weight(position), drift + jnp.where(exercises, excess, 0.0), regret

    start = (simulation.start(1), jnp.zeros(()), jnp.zeros(()))
    _, drift, regret = lax.fori_loop(0, steps, visit, start)
    return jnp.maximum(regret, -drift)


def _waiting(
    simulation: Simulation,
    rules: Rule,
    position: Position,
    first: jax.Array,
    steps: jax.Array,
    seed: jax.Array,
) -> Scalar:
    """The mean hedged payoff of paths that wait at the node `first`, and then follow the rules."""

    def advance(state: tuple[jax.Array, Holder]) -> tuple[jax.Array, Holder]:
        node, holder = state
        time_step, terms, rule = entry(
            (simulation.process.time_steps, simulation.terms, rules), node
        )
        terms = terms._replace(is_open=terms.is_open & (node > first))
        noise = simulation.noise(seed, node, _INNER_PATHS)
        holder = simulation.advance(holder, (time_step, terms, rule), noise)
        return node + 1, holder._replace(position=without_weight(holder.position))

    start = Holder.at(jax.tree.map(lambda x: jnp.repeat(x, _INNER_PATHS, axis=-1), position))
    _, end = lax.while_loop(lambda s: (s[0] < steps) & s[1].holds.any(), advance, (first, start))
    return simulation.settled(end)[0].mean()
