"""The integral equation of one exercise boundary B, and Newton's method for it.

Smooth pasting says that at each time to expiry τ, with d = d₁(B(τ)/B(τ − s), s),

    e^(−qτ) N(d₁(B(τ), τ)) + ∫ e^(−qs) [q N(d) − (r/B(τ − s) − q) φ(d)/(σ√s)] ds = 0.

This is system A of Andersen, Lake and Offengenden (2016). Their iteration diverges where the
drift is large beside the vol, and Newton's does not. A lower boundary has no first term, and
N(−d) and +φ(d) in the integral. Neither boundary appears in the other's equation, since the spot
cannot reach one from outside without stopping at the other (Andersen and Lake, 2021).
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.formulas.american.grid import Grid
from jaxsv.formulas.black import cdf_from_pdf
from jaxsv.formulas.lognormal import normal_pdf
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.elimination import inverted, solve_linear
from jaxsv.numerics.quotients import inverse
from jaxsv.transforms.settings import custom_jvp

# After a step of Newton's this short, in standard deviations, the error is near its square.
_LAST_STEP = 3e-4
# Three steps are usual, and ten are rare. An equation that takes this many gives NaN.
_MOST_STEPS = 30
# Even float32 holds this exponential. A boundary so far down earns nothing.
_LARGEST_EXPONENT = 80.0
# Below this, three terms of e^x − 1 are good to 1e-10.
_SERIES_BELOW = 1e-3
# The shape just before expiry of a boundary that starts away from the strike.
_PARABOLA = 0.64


class Equation(NamedTuple):
    """One boundary of each put, with time in units of the span over which it is solved.

    Attributes:
        side: 1 for an upper boundary, which falls from its start, and −1 for a lower one.
        log_start: The log of the boundary at expiry.
        deviation: σ times the root of the span.
        rate: r times the span.
        dividend: q times the span.
    """

    side: jax.Array
    log_start: jax.Array
    deviation: jax.Array
    rate: jax.Array
    dividend: jax.Array

    def drift(self) -> jax.Array:
        """That of the log spot with the share as numeraire, in standard deviations."""
        return (self.rate - self.dividend) * inverse(self.deviation) + self.deviation / 2

    def rate_at_start(self) -> jax.Array:
        """r/B at expiry, where B is 1 or r/q."""
        return jnp.where(self.log_start < 0, self.dividend, self.rate)


def first_guess(equation: Equation, grid: Grid) -> jax.Array:
    """The shape near expiry, bent so that it levels off at the perpetual boundary.

    From the strike, the shape starts where the Gaussian's tail equals what exercise earns. The
    constants only blend the limits roughly, which is all that Newton's method needs.
    """
    side, log_start, deviation, _, dividend = equation
    root = grid.root_times
    drift, start_rate = equation.drift(), equation.rate_at_start()
    earned = (start_rate - dividend) / deviation * root + abs(start_rate) * root**2
    tail = jnp.sqrt(2 * fast_log(1.2 + 0.3 / earned))
    from_strike = tail + root * deviation / 2 + log_start / deviation / root
    early = jnp.maximum(jnp.where(side > 0, from_strike, 0.0), _PARABOLA)
    # The perpetual boundary is power/(power + deviation), if that is a positive number.
    power = drift - deviation + side * jnp.sqrt(jnp.maximum(drift**2 + 2 * dividend, 0.0))
    final = side * (log_start + fast_log(1 + deviation / power)) / deviation
    final = jnp.where((side * power > 1e-12 * deviation) & (final > 0), final, jnp.inf)
    reach = early * root / final
    return early / jnp.sqrt(1 + reach * (0.5 + reach))


def _expm1(x: jax.Array) -> jax.Array:
    """Quicker than XLA's, and good to 1e-10 of itself."""
    series = x * (1 + x * (1 / 2 + x * (1 / 6)))
    return jnp.where(abs(x) < _SERIES_BELOW, series, jnp.exp(jnp.minimum(x, _LARGEST_EXPONENT)) - 1)


def _total(terms: jax.Array) -> jax.Array:
    """The sum over the points. As a product with ones it is several times as quick on a CPU."""
    ones = np.ones((len(terms), 1, terms.shape[1]))
    return jnp.matmul(ones, terms, precision="highest")[:, 0]


def linearised(shape: jax.Array, equation: Equation, grid: Grid) -> tuple[jax.Array, jax.Array]:
    """The miss at each node, and its Jacobian in the shape.

    The miss is the log of the equation's positive terms over its negative ones, which stays nearly
    linear far out in the Gaussian's tail.
    """
    side, log_start, deviation, _, dividend = equation
    rule, root_times, times = grid.to_nodes, grid.root_times, grid.root_times**2
    drift, start_rate, scale = equation.drift(), equation.rate_at_start(), inverse(deviation)

    depth = jnp.einsum("ikj,jb->ikb", rule.depths, shape, precision="highest")
    d = (depth - (root_times * shape)[:, None]) * rule.inverse_roots + side * drift * rule.root_lags
    weights = rule.weights * jnp.exp(-dividend * rule.root_lags**2)
    pdf = normal_pdf(d)
    density = weights * rule.inverse_roots * pdf
    rise = start_rate * _expm1(side * deviation * depth)
    earned = (start_rate - dividend + rise) * scale
    chance = _total(weights * cdf_from_pdf(d, pdf))

    last = (log_start * scale + drift * times) * (1 / root_times) - shape
    european = jnp.where(side > 0, jnp.exp(-dividend * times), 0.0)
    # At a dividend of zero, exactly one of the two must carry its derivative.
    gain = jnp.where(side * dividend > 0, side * dividend, 0.0)
    loss = gain - side * dividend
    tiny = jnp.finfo(shape.dtype).tiny ** 0.25
    positive = jnp.maximum(european * cdf_from_pdf(last, normal_pdf(last)) + gain * chance, tiny)
    negative = jnp.maximum(_total(earned * density) + loss * chance, tiny)
    over_positive, over_negative = inverse(positive), inverse(negative)

    by_chance = (gain * over_positive - loss * over_negative)[:, None]
    by_gap = density * (by_chance + over_negative[:, None] * earned * d * rule.inverse_roots)
    by_depth = by_gap - over_negative[:, None] * density * side * (start_rate + rise)
    own = root_times * _total(by_gap) + european * normal_pdf(last) * over_positive
    jacobian = jnp.einsum("ikj,ikb->ijb", rule.depths, by_depth, precision="highest")
    diagonal = np.eye(grid.nodes)[..., None] * own[:, None]
    return fast_log(positive * over_negative), jacobian - diagonal


def solve(shape: jax.Array, equation: Equation, is_wanted: jax.Array, grid: Grid) -> jax.Array:
    """The shape that solves the equation, by Newton's method from this one, where wanted."""

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, shape, last = state
        miss, jacobian = linearised(shape, equation, grid)
        # A node depends mostly on itself and on earlier ones, so this needs no pivoting.
        step = solve_linear(jacobian, miss[:, None])[:, 0]
        # A boundary that crossed its start would have no equation.
        moved = jnp.clip(shape - step, shape / 2, shape + 1)
        # A solved option stays still, so that its price does not depend on its neighbours.
        is_open = last > _LAST_STEP
        size = jnp.where(is_open, jnp.max(abs(step) * grid.root_times, 0), last)
        return count + 1, jnp.where(is_open, moved, shape), size

    def is_moving(state: tuple[Any, ...]) -> jax.Array:
        return (state[0] < _MOST_STEPS) & jnp.any(state[2] > _LAST_STEP)

    _, shape, step = lax.while_loop(is_moving, improve, (0, shape, is_wanted.astype(shape.dtype)))
    return jnp.where(step <= _LAST_STEP, shape, jnp.nan)


@custom_jvp
def as_solution(
    shape: jax.Array, equation: Equation, is_solved: jax.Array, grid: Grid
) -> jax.Array:
    """A shape that solves the equation, with the implicit function's derivatives of any order."""
    return shape


@as_solution.defjvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    shape, (_, equation, is_solved, grid) = as_solution(*primals), primals
    at_shape = functools.partial(linearised, shape, grid=grid)
    _, change, jacobian = jax.jvp(at_shape, (equation,), (tangents[1],), has_aux=True)
    undo = inverted(jnp.where(is_solved, jacobian, np.eye(grid.nodes)[..., None]))
    return shape, -jnp.sum(jnp.where(is_solved, undo, 0.0) * change, 1)
