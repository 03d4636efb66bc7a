"""A contract's value on each path, from the knock-out problems that make it up."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Real
from jaxsv.methods.mixed_pde.problem import ConditionalSteps, Problem
from jaxsv.times import reached


def path_values(
    contract: Any,
    spots: jax.Array,
    discount: jax.Array,
    watched_today: Real,
    moves: ConditionalSteps,
    solve: Callable[[Problem, ConditionalSteps, jax.Array], jax.Array],
) -> jax.Array:
    """The value of one contract, with shape (spot, path).

    Args:
        contract: A `BoundaryProblem`, with a single number in each field. Its fixings are read
            from `moves`.
        spots: Today's spots, as a column.
        discount: The discount factor at its maturity.
        watched_today: Whether a spot past a barrier has already touched it.
        moves: The steps of the paths.
        solve: From a problem, the moves and the log spots to the values there.
    """
    # Logs near zero keep float32 accurate.
    unit = lax.stop_gradient(jnp.sqrt(spots.min()) * jnp.sqrt(spots.max()))
    lower, upper = (b if b is None else jnp.log(b / unit) for b in (contract.lower, contract.upper))
    today = jnp.log(spots / unit)

    def payoff(x: jax.Array, blur: Real) -> jax.Array:
        return discount * contract.blurred_payoff(x, unit, blur)

    def solved(problem: Problem) -> jax.Array:
        values = solve(problem, moves, today)
        return jnp.where(
            reached(jnp.zeros(()), contract.maturity), problem.payoff(today, 0.0), values
        )

    free = Problem(payoff, grows=contract.is_unbounded())
    if lower is None and upper is None:
        return solved(free)
    is_capped = upper is not None and moves.fixing is None
    out = Problem(payoff, False if is_capped else free.grows, lower, upper, contract.rebate)
    touched = watched_today & (
        (False if contract.lower is None else spots <= contract.lower)
        | (False if contract.upper is None else spots >= contract.upper)
    )
    rebate = 0.0 if contract.rebate is None else contract.rebate
    if contract.knock == "out":
        return jnp.where(touched, rebate, solved(out))

    # A knock-in is the whole payoff, less a knock-out that pays the payoff less the rebate.
    out = out._replace(payoff=lambda x, blur: payoff(x, blur) - discount * rebate, rebate=None)
    if contract.is_vanilla:
        mean, residual = moves.total(moves.whole_mean()), moves.total(moves.residual)
        whole = payoff(today + mean + residual / 2, residual)
    else:
        whole = solved(free)
    return whole - jnp.where(touched, 0.0, solved(out))
