"""Both exercise boundaries of a put, over the span of time in which they move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.formulas.american.equation import Equation, first_guess, solve
from jaxsv.formulas.american.grid import Grid
from jaxsv.formulas.american.put import Put
from jaxsv.numerics.quotients import inverse, root
from jaxsv.transforms.fusion import tangents_once

_SIDES = np.array([[1.0], [-1.0]])
# The equation of a boundary that a put lacks. It is not solved, and need only stay finite.
_ORDINARY = (0.0, 0.2, 0.05, 0.0)
# The share by which the time of meeting may be off. The price errs by its cube.
_MEETING_TOLERANCE = 1e-4
# Boundaries meet within ten rounds. Any that take this many give NaN.
_MOST_ROUNDS = 40
# The gap closes ever faster, so a long step of Newton's would overshoot, and is cut by this much.
_CAUTION = 0.3
# A span on which there was no solution is halved, which is this factor in its root.
_RETREAT = 0.7
# Above the sum of the two shapes, which is near √log(σ²/(r − q)²τ), at any interest that counts.
_LARGEST_SHAPE = 9.0


class Boundaries(NamedTuple):
    """The upper boundary and the lower, as found by iteration. No derivative passes through them.

    Attributes:
        shapes: For each side, the shape at each node.
        meeting: The time to expiry at which they meet, or 1 if that is not before today.
    """

    shapes: jax.Array
    meeting: jax.Array


def settling_time(put: Put, grid: Grid) -> jax.Array:
    """The time to expiry after which the boundaries are flat, or 1 if that is not before today."""
    ratio = put.decay() * (1 / grid.settling)
    return inverse(jnp.where(ratio > 1, ratio, 1.0))


def exists(put: Put, sides: int) -> jax.Array:
    return jnp.stack([put.may_be_exercised(), put.has_two_boundaries()][:sides])


def equations(put: Put, span: jax.Array, sides: int) -> Equation:
    """With a first axis for the sides."""
    side, is_there = _SIDES[:sides], exists(put, sides)
    log_start = jnp.where((side > 0) & (put.rate <= 0), 0.0, put.log_break_even())
    own = (log_start, put.deviation * root(span), put.rate * span, put.dividend * span)
    numbers = (jnp.where(is_there, x, y) for x, y in zip(own, _ORDINARY, strict=True))
    return Equation(jnp.asarray(side), *map(tangents_once, numbers))


def gap_today(shapes: jax.Array, both: Equation, grid: Grid) -> tuple[jax.Array, jax.Array]:
    """The log of the upper boundary over the lower at the span's end, and how fast it closes in
    the root of the time."""
    total, deviation = shapes[0] + shapes[1], both.deviation[1]
    closing = deviation * jnp.sum(grid.last_slope * total, 0)
    return -both.log_start[1] - deviation * total[-1], closing


def _before_meeting(put: Put) -> jax.Array:
    """A time to expiry at which two boundaries are still apart."""
    deviation = jnp.sqrt(_LARGEST_SHAPE**2 - 2 * put.log_break_even()) - _LARGEST_SHAPE
    return (deviation / put.deviation) ** 2


def find_boundaries(put: Put, grid: Grid, near: jax.Array | None = None) -> Boundaries:
    """Solve over the longest span that is needed, from the shapes `near` where they are not NaN."""
    put = lax.stop_gradient(put)
    longest, is_there = settling_time(put, grid), exists(put, grid.sides)[:, None]
    if near is None:
        near = jnp.full((grid.sides, grid.nodes, len(longest)), jnp.nan, longest.dtype)
    if grid.sides == 1:
        shapes = _solve_side(0, near, equations(put, longest, 1), is_there, grid)
        return Boundaries(shapes, jnp.ones_like(longest))
    return _until_meeting(put, longest, near, is_there, grid)


def _solve_side(
    side: Any, shapes: jax.Array, both: Equation, is_there: jax.Array, grid: Grid
) -> jax.Array:
    equation = Equation(*(x[side] for x in both))
    start = jnp.where(jnp.isnan(shapes[side]), first_guess(equation, grid), shapes[side])
    return shapes.at[side].set(solve(start, equation, is_there[side, 0], grid))


def _until_meeting(
    put: Put, longest: jax.Array, near: jax.Array, is_there: jax.Array, grid: Grid
) -> Boundaries:
    """Soon after two boundaries meet, the upper one's equation has no solution. So their span grows
    from a short one, by Newton's method on the gap between them."""
    has_two = put.has_two_boundaries()

    def lengthen(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, shapes, last, span = state
        both, is_open = equations(put, span, 2), is_there & (span != last)

        def solve_side(side: jax.Array, shapes: jax.Array) -> jax.Array:
            return _solve_side(side, shapes, both, is_open, grid)

        shapes = lax.fori_loop(0, 1 + jnp.any(has_two), solve_side, shapes)
        gap, closing = gap_today(shapes, both, grid)
        ahead = jnp.where(closing > 0, jnp.clip(gap / closing, -0.5, 1.5), 1.5)
        growth = jnp.where(jnp.isnan(gap), _RETREAT, 1 + ahead * (1 - _CAUTION * abs(ahead)))
        longer = jnp.where(has_two, jnp.minimum(span * growth**2, longest), span)
        is_done = (abs(longer - span) <= _MEETING_TOLERANCE * span) & (longer < longest)
        return count + 1, shapes, span, jnp.where(is_done, span, longer)

    def is_moving(state: tuple[Any, ...]) -> jax.Array:
        return (state[0] < _MOST_ROUNDS) & jnp.any(state[2] != state[3])

    span = jnp.where(has_two, jnp.minimum(_before_meeting(put), longest), longest)
    shapes = jnp.where(is_there, jnp.where(has_two, jnp.nan, near), 1.0)
    _, shapes, span, longer = lax.while_loop(is_moving, lengthen, (0, shapes, 0 * span, span))
    return Boundaries(
        jnp.where(span == longer, shapes, jnp.nan), jnp.where(span < longest, span, 1)
    )
