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
from jaxsv.transforms.loops import entry

# Unless it is measured, a policy is taken to lose so much of the premium through the shape of its
# rule, and so much of the geometric mean of the premium and the pilot's standard error through its
# noise. Both are set from known prices under Black-Scholes, Heston and Bates.
_LOST_TO_SHAPE, _LOST_TO_NOISE = 0.002, 0.15
# A grid's boundary lies 0.58 of a step's deviation short of the true one (Broadie, Glasserman and
# Kou). Between the two, an American's time value is up to 0.58² of what a step's wait costs.
_MISSED_TODAY = 0.34
# Where the time value of waiting is under this share of that cost, the spot is past the true
# boundary too. On that boundary the share is about 0.4.
_SURELY_EXERCISED = 0.2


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
    floor = entry(simulation.terms, 0).floor(job.market.spot)
    return _with_today(job, waiting, *lax.stop_gradient((floor, gap)))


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


def _with_today(job: Job, waiting: Replicates, floor: Scalar, gap: Scalar) -> Run:
    """Exercise today is chosen on the mean of all paths, and not by the policy.

    Close to an American's boundary the grid cannot tell on which side the spot is. The value is
    then the exercise value, but the errors and the derivatives stay those of waiting.
    """
    contract, market, dates = job.contract, job.market, job.contract.exercise_dates()
    maturity, now = contract.maturities(), contract.payoff(market.spot)

    def certain(time: Any) -> jax.Array:
        return market.discount(time) * contract.payoff(market.forward(time))

    # No step carries the theta of an option that expires today, so its forward does.
    expires = is_today(maturity)
    waiting = jnp.where(expires, certain(maturity), waiting)
    is_open = True if dates is None else is_today(dates[0]) & ~expires
    shortfall = lax.stop_gradient(jnp.where(is_open, jnp.maximum(now - waiting.mean(), 0.0), 0.0))
    exercises, bias = shortfall > 0, jnp.maximum(gap - shortfall, 0.0)
    if dates is None:
        cost = lax.stop_gradient(now - floor)
        is_close = exercises & (cost - shortfall > _SURELY_EXERCISED * cost) & ~expires
        bias += jnp.where(is_close, _MISSED_TODAY * (cost - shortfall), 0.0)
        exercises = jnp.where(expires, now > certain(1 / DAYS_A_YEAR), exercises & ~is_close)
    return Run(jnp.where(exercises, now, waiting + shortfall), bias=bias)
