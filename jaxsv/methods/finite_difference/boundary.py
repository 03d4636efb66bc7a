"""Where an option is exercised, read off the finest grid of a solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.methods.base import Piece
from jaxsv.methods.finite_difference.rows import as_solved
from jaxsv.methods.finite_difference.solver import Solver, State
from jaxsv.programs.jit import program
from jaxsv.transforms.loops import scan_first

# As a share of the strike: an American whose exercise adds less in a year is only indifferent.
_LEAST_PREMIUM = 1e-7


class Decisions(NamedTuple):
    """What the holder faces at the later end of each step, from the maturity back.

    Arrays of the shape (step, spot, 2) are for the two factor nodes around the one asked for.

    Attributes:
        times: The times.
        is_allowed: Whether exercise is allowed then.
        gain: What exercise gains over holding, discounted. For an American that is never positive,
            so where it is exercised this is its premium.
        is_ex_date: Whether a cash dividend falls then.
        gain_before: The gain just before that fall.
    """

    times: Real
    is_allowed: Real
    gain: Real
    is_ex_date: Real
    gain_before: Real


@program(label="an exercise boundary")
def decisions(
    piece: Piece, model: Any, factor: Real, numbers: Real
) -> tuple[Decisions, jax.Array, jax.Array]:
    """With the spots over the strike, and the weight of the second factor node."""
    unit, market, _ = as_solved(model, piece.contract, piece.market)
    solver = Solver(piece.plan.solves, piece.plan.resolution, model, unit, market, 0, 0)
    columns, weight = jnp.zeros(2, int), jnp.zeros(())
    if solver.factor is not None:
        nodes = solver.factor.nodes
        columns = jnp.clip(jnp.sum(nodes <= factor) - 1, 0, len(nodes) - 2) + np.arange(2)
        weight = (factor - nodes[columns[0]]) / (nodes[columns[1]] - nodes[columns[0]])

    def turn(state: State, number: jax.Array) -> tuple[State, Decisions]:
        start, time = solver.start_of(number), state.time
        exercise, values = solver.exercise_value(time), state.values[:, columns]
        gain = exercise - values
        if state.premiums is not None:
            premium = state.premiums[0][:, columns]
            gain = jnp.where(premium > _LEAST_PREMIUM * unit.strike, premium, jnp.minimum(gain, 0))
        cash = 0.0 if market.cash_dividends is None else market.cash_dividends.paid(start, time)
        before = exercise - solver.cum_dividend(jnp.maximum(values, exercise), time, cash)
        is_allowed = solver.is_observed(start, time)
        return solver.step(state, number), Decisions(time, is_allowed, gain, cash > 0, before)

    _, found = scan_first(solver.steps, turn, solver.at_maturity(), numbers)
    return found, solver.mesh.spots / unit.strike, weight


def exercised_between(spots: np.ndarray, gain: np.ndarray, sign: float, smooth: bool) -> np.ndarray:
    """The lowest and the highest spot, over the strike, at which exercise gains; or two NaN.

    With `smooth` the value leaves the payoff along a tangent, as an American's does.
    """
    inside = np.flatnonzero((gain > 0) & (sign * (spots - 1) > 0))
    if not inside.size:
        return np.full(2, np.nan)
    low, high = inside[0], inside[-1]
    # The first node is zero, and the second and the last have no full equation.
    lower = 0.0 if low <= 2 else _crossing(spots, gain, low, -1, smooth)
    upper = np.inf if high >= len(spots) - 3 else _crossing(spots, gain, high, 1, smooth)
    return np.clip([lower, upper], *((1.0, np.inf) if sign > 0 else (0.0, 1.0)))


def _crossing(spots: np.ndarray, gain: np.ndarray, last: int, outwards: int, smooth: bool) -> float:
    """Where the gain reaches zero, beyond the `last` node at which it is positive."""
    pair = last + outwards * (np.array([1, 2]) if smooth else np.array([0, 1]))
    (near, far), (x, y) = np.sqrt(abs(gain[pair])) if smooth else gain[pair], spots[pair]
    crossing = x if near == far else x + (y - x) * near / (near - far)
    return float(np.clip(crossing, spots[max(last - 1, 0)], spots[min(last + 1, len(spots) - 1)]))
