"""Payoffs that grow with the spot, where a few rare paths may carry much of their mean."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import PerPath, Real
from jaxsv.capabilities import lack_of
from jaxsv.contracts.base import Contract, Fold
from jaxsv.contracts.capabilities import ParityWithDividends, PutCallParity
from jaxsv.estimate import not_below_zero, pool
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.folds import side_by_side
from jaxsv.numerics.safe import safe_divide
from jaxsv.process import Move, SpotProcess, per_path
from jaxsv.simulation.folding import payoffs
from jaxsv.simulation.loop import Chunk

# Where the model's pace foretells no heavy tail, a miss counts from this many standard errors,
# which chance gives once in 10,000 runs, and from this share, which a coarse step seldom explains.
_UNFORESEEN_ERRORS, _UNFORESEEN_SHARE = 4.5, 0.01
# A miss is worth a warning from this many standard errors, if it doubles the error of the price.
_WARNED_ERRORS = 2.0
# A path speaks for the tail by the square of its excess over the forward. The cap, in forwards,
# keeps the one highest path from speaking alone.
_HIGHEST_SAY = 10.0


def parity_refusal(contract: Contract, market: Market) -> str | None:
    """Why the contract's call cannot be found from its put in this market."""
    if market.has_own_carry and contract.running_average() and contract.observations() is None:
        return "the market's own carry may jump, which a quadrature of its forwards would miss"
    with_cash = None if market.cash_dividends is None else lack_of(contract, ParityWithDividends)
    return lack_of(contract, PutCallParity) or with_cash


def on_bounded_side(job: Job) -> tuple[Job, jax.Array]:
    """The job with a put in place of each call in a heavy tail, and which those are."""
    contract = job.contract
    flips = job.has_heavy_tail() & contract.has_bounded_put() & (contract.sign > 0)
    return job._replace(contract=contract.with_signs(jnp.where(flips, -1.0, contract.sign))), flips


def by_bounded_side(estimate: Callable[[Job], Run], job: Job) -> Run:
    """The run, in which a call in a heavy tail is its put plus what parity adds."""
    if parity_refusal(job.contract, job.market):
        return estimate(job)
    bounded, flips = on_bounded_side(job)
    run = estimate(bounded)
    parity = jnp.where(flips, job.contract.call_less_put(job.market), 0.0)
    return run._replace(replicates=not_below_zero(run.replicates + parity, flips))


def checked_mean(job: Job, process: SpotProcess, fold: Fold, *, is_own_scheme: bool) -> Run:
    """The mean payoff. What the paths miss of the forward's known mean widens its error.

    Under another scheme than the model's own, a miss that is not foreseen is that scheme's bias.
    """
    contract, market = job.contract, job.market
    shape, maturity = contract.shape(market), contract.maturities()

    def update(log_growth: Real, move: Move) -> jax.Array:
        if move.cum_dividend is None:
            return jnp.where(move.within(maturity), move.after, log_growth)
        # The mean is known only of the growth between the falls.
        return log_growth + move.within(maturity) * (move.cum_dividend - move.before)

    growth = Fold(0.0, update, lambda log: jnp.exp(log - per_path(market.carry(maturity))))
    both = side_by_side(fold, growth)

    def sample(chunk: Chunk) -> jax.Array:
        # All four in one array, whose sums then compile as one.
        paths = (*shape, chunk.layout.width)
        pair = jnp.stack([jnp.broadcast_to(x, paths) for x in payoffs(process, both, chunk)])
        return chunk.by_replicate(jnp.concatenate([pair, _tail_terms(*lax.stop_gradient(pair))]))

    sums = job.average(sample)
    pooled = pool(sums)
    (_, reached, *tail), (error, noise, *_) = lax.stop_gradient((pooled.value, pooled.stderr))
    miss = 1 - reached
    unforeseen = miss > jnp.maximum(_UNFORESEEN_ERRORS * noise, _UNFORESEEN_SHARE)
    counts = contract.may_grow() & (job.has_heavy_tail() | (unforeseen & is_own_scheme))
    slope = jnp.where(counts, safe_divide(*tail), 0.0)
    is_large = (slope * miss > 2 * error) & (miss > _WARNED_ERRORS * noise)
    replicates = _widened(sums[:, 0], slope * (1 - pooled.value[1]))
    return Run(replicates, missed_forward=jnp.where(is_large, miss, 0.0))


def _tail_terms(payoff: PerPath, growth: PerPath) -> jax.Array:
    """Two terms whose means' ratio is the payoff for each forward, on the highest paths."""
    say = jnp.clip(growth - 1, 0.0, _HIGHEST_SAY) ** 2
    return jnp.stack([say * abs(payoff) / jnp.maximum(growth, 1.0), say])


def _widened(replicates: jax.Array, error: Real) -> jax.Array:
    """Spread about their mean to hold this much more error. Their derivatives then hold its own."""
    count = len(replicates)
    signs = (-1.0) ** np.arange(count)
    signs -= signs.mean()
    signs *= math.sqrt(count * (count - 1) / (signs @ signs))
    return replicates + signs.reshape(-1, *[1] * jnp.ndim(error)) * error
