"""Both exercise boundaries of a put, over the span of time in which they move."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.formulas.american.collocation import Resolution, last_slope
from jaxsv.formulas.american.equation import Equation, first_guess, solve
from jaxsv.formulas.american.put import Put
from jaxsv.numerics.quotients import inverse, root

SIDES = np.array([[1.0], [-1.0]])
# Stands in where a put lacks a boundary. Its equation is solved in a few steps, on either side.
_ORDINARY = Equation(1.0, 0.0, 0.2, 0.05, 0.0)
_MEETING_TOLERANCE = 1e-4
_MOST_ROUNDS = 40


class Boundaries(NamedTuple):
    """The upper boundary and the lower, as found by iteration. No derivative passes through them.

    Attributes:
        shapes: For each side, the shape at each node.
        meeting: The time to expiry at which they meet, or 1 if that is not before today.
    """

    shapes: jax.Array
    meeting: jax.Array


def settling_time(put: Put, resolution: Resolution) -> jax.Array:
    """The time to expiry after which the boundaries are flat, or 1 if that is not before today."""
    ratio = put.decay() * (1 / resolution.settling)
    return inverse(jnp.where(ratio > 1, ratio, 1.0))


def exists(put: Put) -> jax.Array:
    return jnp.stack([put.may_be_exercised(), put.has_two_boundaries()])


def equations(put: Put, span: jax.Array) -> Equation:
    """With a first axis for the sides."""
    is_at_strike = (SIDES > 0) & (put.rate <= 0)
    log_start = jnp.where(is_at_strike, 0.0, put.log_break_even())
    own = (SIDES, log_start, put.deviation * root(span), put.rate * span, put.dividend * span)
    return Equation(*(jnp.where(exists(put), x, y) for x, y in zip(own, _ORDINARY, strict=True)))


def gap_today(shapes: jax.Array, both: Equation) -> tuple[jax.Array, jax.Array]:
    """The log of the upper boundary over the lower at the span's end, and how fast it closes in
    the root of the time."""
    total, deviation = shapes[0] + shapes[1], both.deviation[1]
    closing = deviation * jnp.sum(last_slope(len(total))[:, None] * total, 0)
    return -both.log_start[1] - deviation * total[-1], closing


def _before_meeting(put: Put) -> jax.Array:
    """A time to expiry at which two boundaries are still apart."""
    reach = 9.0
    deviation = jnp.sqrt(reach**2 - 2 * put.log_break_even()) - reach
    return (deviation / put.deviation) ** 2


def find_boundaries(put: Put, resolution: Resolution, near: jax.Array | None = None) -> Boundaries:
    """Solve over the longest span that is needed, from the shapes `near` where they are not NaN.

    Soon after two boundaries meet, the upper one's equation has no solution. So their span grows
    from a short one, by Newton's method on the gap between them.
    """
    put = lax.stop_gradient(put)
    has_two, longest = put.has_two_boundaries(), settling_time(put, resolution)

    def lengthen(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, shapes, _, span = state
        both = equations(put, span)

        def solve_side(side: jax.Array, shapes: jax.Array) -> jax.Array:
            equation = Equation(*(x[side] for x in both))
            guess = first_guess(equation, resolution.nodes)
            start = jnp.where(jnp.isnan(shapes[side]), guess, shapes[side])
            return shapes.at[side].set(solve(start, equation, resolution))

        shapes = lax.fori_loop(0, 1 + jnp.any(has_two), solve_side, shapes)
        gap, closing = gap_today(shapes, both)
        ahead = gap / closing
        growth = jnp.where(closing > 0, jnp.clip(1 + ahead - 0.3 * ahead * jnp.clip(ahead, 0, 1), 0.5, 2.0), 2.0)
        growth = jnp.where(jnp.isnan(gap), 0.7, growth)
        longer = jnp.where(has_two, jnp.minimum(span * growth**2, longest), span)
        is_done = abs(longer - span) <= _MEETING_TOLERANCE * span
        return count + 1, shapes, span, jnp.where(is_done & (longer < longest), span, longer)

    def is_moving(state: tuple[Any, ...]) -> jax.Array:
        return (state[0] < _MOST_ROUNDS) & jnp.any(state[2] != state[3])

    span = jnp.where(has_two, jnp.minimum(_before_meeting(put), longest), longest)
    unknown = jnp.full((2, resolution.nodes, len(span)), jnp.nan, span.dtype)
    shapes = unknown if near is None else jnp.where(has_two, unknown, near)
    _, shapes, span, longer = lax.while_loop(is_moving, lengthen, (0, shapes, 0 * span, span))
    shapes = jnp.where(exists(put)[:, None], jnp.where(span == longer, shapes, jnp.nan), 1.0)
    return Boundaries(shapes, jnp.where(span < longest, span, 1.0))
