"""From a row's solves to its prices, with what happens today."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import Real
from jaxsv.contracts.expiry import settled, touches
from jaxsv.market import Market
from jaxsv.methods.finite_difference.factor_mesh import with_neighbours
from jaxsv.methods.finite_difference.planning import SolvePlan
from jaxsv.methods.finite_difference.resolution import STRIDES, Resolution, extrapolations
from jaxsv.methods.finite_difference.rows import as_solved
from jaxsv.methods.finite_difference.solver import Solver
from jaxsv.times import DAYS_A_YEAR, is_today

# Values within so many roundings of a floor are on it.
_ROUNDINGS = 64
# In deviations of the log spot, how far to each side a value's error is also read.
_NEIGHBOUR = 0.2


def price_row(
    plan: SolvePlan, resolution: Resolution, room: int | None, model: Any, row: Any, market: Market
) -> jax.Array:
    """The replicates, with a last axis over the row's spots."""
    unit, scaled, factor = as_solved(model, row, market)
    terms, dates = row.grid_terms(), row.observations()
    spots = _spots_with_neighbours(scaled.spot, terms, plan.deviation)
    factors = with_neighbours(plan.factor, resolution.nodes, jnp.asarray(model.equation().today))

    def on_grid(number: jax.Array) -> jax.Array:
        leg, level = jnp.divmod(number, len(STRIDES))
        solver = Solver(plan, resolution, model, unit, scaled, leg, level)
        return solver.read(solver.solve(room), spots, factors)

    # One loop, so that a program holds the solver once.
    values = factor * lax.map(on_grid, jnp.arange(len(plan.spots) * len(STRIDES), dtype=jnp.int32))
    applies_today = True if dates is None else is_today(dates).any()
    own = values[: len(STRIDES)]
    if terms.has_barrier:
        own = jnp.where(applies_today & touches(terms, market.spot), _paid_at_touch(terms), own)
    replicates = extrapolations(own if terms.knock == "out" else values[len(STRIDES) :] - own)

    floor: Real = jnp.where(terms.is_signed, -jnp.inf, 0.0)
    if terms.is_exercisable and dates is None:
        floor = row.payoff(market.spot)
    elif terms.is_exercisable:
        payoff = row.payoff(market.spot)
        exercises = applies_today & (payoff > jnp.maximum(replicates.mean(axis=0), 0.0))
        replicates = jnp.where(exercises, payoff, replicates)

    def variance() -> jax.Array:
        today, coefficients, _ = model.equation()
        day = jnp.zeros(()), jnp.asarray(1 / DAYS_A_YEAR)
        own = jnp.mean(coefficients(jnp.asarray(today)[None], *day).variance)
        if not model.reads_spot():
            return own
        return own * model.leverage_by_step(market)(day[0], day[0])(jnp.log(market.spot)) ** 2

    expires = is_today(row.maturities())
    return settled(_not_below(replicates, floor), expires, row, market, variance)


def _spots_with_neighbours(spots: jax.Array, terms: Any, deviation: Real) -> jax.Array:
    """On a first axis, the spots and those a little lower and higher, but not past a barrier."""
    share = _NEIGHBOUR * jnp.minimum(deviation, 1.0)
    for level in (x for x in (terms.lower, terms.upper) if x is not None):
        share = jnp.minimum(share, abs(level / spots - 1) / 2)
    return spots * (1 + lax.stop_gradient(share) * np.array([[0.0], [-1.0], [1.0]]))


def _paid_at_touch(terms: Any) -> Real:
    return terms.rebate if terms.knock == "out" and terms.rebate is not None else 0.0


def _not_below(replicates: jax.Array, floor: Real) -> jax.Array:
    """Lifted where their error took their mean below the floor. Spread and derivatives stay."""
    held, floor = lax.stop_gradient((replicates, floor))
    rounding = _ROUNDINGS * np.finfo(held.dtype).eps * abs(held).max(axis=0)
    gap = held.mean(axis=0) - floor
    return replicates + jnp.where(gap < rounding, rounding - gap, 0.0)
