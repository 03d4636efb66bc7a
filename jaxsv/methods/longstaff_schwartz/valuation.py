"""One option's price on fresh paths, given a policy."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import PerPath, Replicates, Scalar
from jaxsv.dynamics import Noise
from jaxsv.estimate import not_below_zero
from jaxsv.methods.base import Method, Run
from jaxsv.methods.job import Job
from jaxsv.methods.longstaff_schwartz.walk import Holder, Simulation
from jaxsv.simulation.loop import Chunk
from jaxsv.times import DAYS_A_YEAR, is_today

# Unless it is measured, a policy is taken to lose so much of the premium through the shape of its
# rule, and so much of the geometric mean of the premium and the pilot's standard error through its
# noise. Both are set from known prices under Black-Scholes, Heston and Bates.
_LOST_TO_SHAPE, _LOST_TO_NOISE = 0.002, 0.1


def value_of_policy(job: Job, simulation: Simulation, formula: Method | None, gap: Any) -> Run:
    """The replicates, with what the policy may be losing as their bias.

    Args:
        job: The job of a single option, whose `pilot` is the policy.
        simulation: Its process and terms.
        formula: An exact method for the European, or None.
        gap: The duality gap, or None to allow a share of the premium in its place.
    """
    own, european, waits = job.average(lambda chunk: _sample(job, simulation, chunk))
    if gap is None:
        premium = lax.stop_gradient(abs(jnp.mean(own - european)))
        gap = _LOST_TO_SHAPE * premium + _LOST_TO_NOISE * jnp.sqrt(premium * job.pilot.noise)
        gap *= waits.mean()  # a path that is exercised at its first chance has lost nothing
    waiting = _controlled(job, formula, own, european)
    return _with_today(job, waiting, lax.stop_gradient(gap))


def _sample(job: Job, simulation: Simulation, chunk: Chunk) -> tuple[Replicates, ...]:
    def advance(holder: Holder, step: Any, noise: Noise) -> tuple[Holder, None]:
        return simulation.advance(holder, step, noise), None

    process, start = simulation.process, Holder.at(simulation.start(chunk.layout.width))
    steps = (process.time_steps, simulation.terms, job.pilot.rules)
    holder, _ = chunk.walk(advance, start, steps, process.noises)

    def weighted(payoff: PerPath, level: Scalar) -> Replicates:
        """The weights have a mean of 1, so they need only multiply what differs from a level."""
        return chunk.by_replicate(level + holder.position.path.weight * (payoff - level))

    own, european = map(weighted, simulation.settled(holder), job.pilot.levels)
    return own, european, chunk.by_replicate(holder.has_waited.astype(float))


def _controlled(job: Job, formula: Method | None, own: Replicates, european: Replicates) -> Any:
    """With the European as a control and as a floor, where its price is known."""
    if formula is None:
        return not_below_zero(own, True)
    inputs = (job.model, job.contract.european(), job.market)
    (exact,) = formula.run(formula.plan(*inputs), *inputs, job.seeds).replicates
    is_known = jnp.isfinite(exact)  # a quadrature may fail
    exact = jnp.where(is_known, exact, 0.0)
    own -= jnp.where(is_known, job.pilot.loading, 0.0) * (european - exact)
    return exact + not_below_zero(own - exact, True)


def _with_today(job: Job, waiting: Replicates, gap: Scalar) -> Run:
    """Exercise today is chosen on the mean of all paths, and not by the policy."""
    contract, market, dates = job.contract, job.market, job.contract.exercise_dates()
    maturity, now = contract.maturities(), contract.payoff(market.spot)

    def certain(time: Any) -> jax.Array:
        return market.discount(time) * contract.payoff(market.forward(time))

    # No step carries the theta of an option that expires today, so its forward does.
    expires = is_today(maturity)
    waiting = jnp.where(expires, certain(maturity), waiting)
    mean = lax.stop_gradient(waiting.mean())
    is_open = True if dates is None else is_today(dates[0]) & ~expires
    exercises = is_open & (now > jnp.where(expires, certain(1 / DAYS_A_YEAR), mean))
    shortfall = jnp.where(exercises, lax.stop_gradient(now) - mean, 0.0)
    return Run(jnp.where(exercises, now, waiting), bias=jnp.maximum(gap - shortfall, 0.0))
