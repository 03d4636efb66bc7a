"""The σ√T at which an American put has a given value: the secant method inside a bracket."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.formulas.american.boundaries import find_boundaries
from jaxsv.formulas.american.grid import Grid
from jaxsv.formulas.american.value import Terms, least_deviation, value_given
from jaxsv.formulas.black import black_slopes
from jaxsv.formulas.implied_vol import implied_deviation
from jaxsv.numerics.elementary import fast_log

# At this σ√T an option is within about 1e-5 of its upper bound, whatever the rates.
LARGEST_DEVIATION = 1e3
# The start for a price above that of every European, which only a large σ√T reaches.
_HIGH_START = 3.0
# A secant step this short, in the log of the vol, leaves an error near its 1.6th power.
_LAST_STEP = {"float64": 1e-5, "float32": 1e-4}
# The longest step, in the log of the vol. The secant is a poor guide any farther.
_LONGEST_STEP = 1.5
# Most searches take five steps. After this many, every second step halves the bracket.
_PATIENCE = 12
# Enough to halve the widest bracket down to the last step.
_MOST_STEPS = 70
# After a longer step than this, the last boundary is a worse start than the first guess.
_NEAR = 0.5


class _Search(NamedTuple):
    """Where each option's search stands. Points are logs of σ√T.

    Attributes:
        point: The next to try, or the answer.
        last: The one tried last.
        miss: Its miss.
        low: The highest point known to give too low a value.
        high: The lowest known to give too high a one.
        shapes: The boundaries at the last point.
        is_open: Whether the search goes on.
    """

    point: jax.Array
    last: jax.Array
    miss: jax.Array
    low: jax.Array
    high: jax.Array
    shapes: jax.Array
    is_open: jax.Array


def search_deviation(price: jax.Array, terms: Terms, is_wanted: jax.Array, grid: Grid) -> jax.Array:
    """For the wanted prices, which lie strictly between their bounds. NaN where none is found."""
    floor, tolerance = terms.certain_value(), _LAST_STEP[price.dtype.name]
    start, first_slope = _european_start(price, terms, floor)
    lowest, highest = math.log(2 * least_deviation()), math.log(LARGEST_DEVIATION)

    def improve(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
        count, (point, last, last_miss, low, high, shapes, is_open) = state
        # A deviation of zero needs no boundary, so a finished search keeps no iteration going.
        deviation = jnp.where(is_open, jnp.exp(point), 0.0)
        near = jnp.where(is_open & (abs(point - last) < _NEAR), shapes, jnp.nan)
        found = find_boundaries(terms.put(deviation), grid, near)
        miss = _miss(price, terms, floor, *value_given(terms, deviation, found, grid))
        low, high = jnp.where(miss < 0, point, low), jnp.where(miss > 0, point, high)

        slope = jnp.where(count == 0, first_slope, (miss - last_miss) / (point - last))
        step = jnp.where(slope > 0, -miss / slope, -jnp.sign(miss) * _LONGEST_STEP)
        secant = point + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)
        is_slow = (count >= _PATIENCE) & (count % 2 == 0) & jnp.isfinite(high - low)
        halves = is_slow | (secant < low) | (secant > high)
        following = jnp.clip(jnp.where(halves, (low + high) / 2, secant), lowest, highest)
        has_failed = jnp.isnan(miss) | (low >= highest)
        following = jnp.where(is_open, jnp.where(has_failed, jnp.nan, following), point)
        is_open &= abs(following - point) > jnp.where(count == 0, tolerance**2, tolerance)
        return count + 1, _Search(following, point, miss, low, high, found.shapes, is_open)

    def is_moving(state: tuple[Any, _Search]) -> jax.Array:
        return (state[0] < _MOST_STEPS) & jnp.any(state[1].is_open)

    far, shapes = jnp.full_like(price, jnp.inf), jnp.ones((grid.sides, grid.nodes, len(price)))
    first = _Search(jnp.clip(start, lowest, highest), far, far, -far, far, shapes, is_wanted)
    _, search = lax.while_loop(is_moving, improve, (0, first))
    return jnp.where(search.is_open, jnp.nan, jnp.exp(search.point))


def _miss(
    price: jax.Array, terms: Terms, floor: jax.Array, value: jax.Array, inside: jax.Array
) -> jax.Array:
    """A measure of the value less the price that is nearly linear in the log of the vol.

    Out of the money that is the log of their ratio. In the money it compares the roots of their
    time values, since a time value grows as the squared distance from the boundary. Inside the
    exercise region, where the value is flat, that distance carries the root on below zero.
    """
    earned = (terms.rate * terms.strike - terms.dividend * terms.spot) * terms.maturity
    root = jnp.sqrt(jnp.where(inside > 0, abs(earned), value - floor))
    of_roots = jnp.where(inside > 0, -inside * root, root) - jnp.sqrt(price - floor)
    of_logs = fast_log(jnp.maximum(value / price, jnp.finfo(price.dtype).tiny))
    return jnp.where((floor > 0) | jnp.isnan(value), of_roots, of_logs)


def _european_start(price: jax.Array, terms: Terms, floor: jax.Array) -> tuple[jax.Array, ...]:
    """The European's log σ√T, which is never too low, and the slope of its miss there."""
    share, cash = terms.present_values(terms.maturity)
    deviation = implied_deviation(price, share, cash, -1.0)
    deviation = jnp.where(deviation > 0, deviation, _HIGH_START)
    slope = deviation * black_slopes(share, cash, deviation, -1.0)[2]
    return fast_log(deviation), slope / jnp.where(floor > 0, 2 * jnp.sqrt(price - floor), price)
