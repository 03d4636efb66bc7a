"""What the right to exercise early adds to a put: ∫ e^(−rs) E[(r − qS) 1{S is exercised}] ds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.formulas.american.boundaries import (
    Boundaries,
    equations,
    exists,
    gap_today,
    settling_time,
)
from jaxsv.formulas.american.equation import Equation, as_solution
from jaxsv.formulas.american.grid import Grid
from jaxsv.formulas.american.put import Put
from jaxsv.formulas.black import cdf_from_pdf, mills_ratio
from jaxsv.formulas.lognormal import normal_pdf
from jaxsv.numerics.quotients import inverse, root
from jaxsv.transforms.fusion import tangents_once
from jaxsv.transforms.settings import custom_jvp

# The two legs of exercise, on a first axis: the strike received, and the share given up.
_IS_SHARE = np.array([False, True])[:, None, None]


class Premium(NamedTuple):
    """The premium, and where the spot stands.

    Attributes:
        value: The premium over the European put, if the spot is outside the exercise region.
        inside: How far the spot is inside that region today, in standard deviations. It is
            negative outside.
    """

    value: jax.Array
    inside: jax.Array


def premium(put: Put, found: Boundaries, grid: Grid) -> Premium:
    have_met = found.meeting < 1 if grid.sides == 2 else np.False_
    span = tangents_once(jnp.where(have_met, found.meeting, settling_time(put, grid)))
    both, is_there = equations(put, span, grid.sides), exists(put, grid.sides)
    shapes = jax.vmap(lambda *one: as_solution(*one, grid))(found.shapes, both, is_there)

    start, reach = (put.log_spot - both.log_start) * inverse(put.deviation), both.side * root(span)
    depths = jnp.matmul(grid.to_today.depths, shapes, precision="highest")
    distances, today = start[:, None] + reach[:, None] * depths, start + reach * shapes[:, -1]
    distances, today = tangents_once(distances), tangents_once(today)
    below = _earned_below(put, distances, today, span, have_met, grid)
    below = jnp.where(is_there, below, 0.0)
    if grid.sides == 1:
        return Premium(below[0], jnp.where(is_there[0], -today[0], -1.0))
    tip = _earned_in_tip(put, shapes, both, today[0], span, have_met, grid)
    inside = jnp.where(is_there[1] & (today[1] < -today[0]), today[1], -today[0])
    return Premium(below[0] - below[1] + tip, jnp.where(is_there[0] & ~have_met, inside, -1.0))


def _earned_in_tip(
    put: Put,
    shapes: jax.Array,
    both: Equation,
    distance: jax.Array,
    span: jax.Array,
    have_met: Real,
    grid: Grid,
) -> jax.Array:
    """What exercise earns in the triangle between the span's end and the boundaries' true meeting.

    That is all but empty, but it grows when a parameter moves, and so has second derivatives.
    """
    gap, closing = gap_today(shapes, both, grid)
    area = span * gap * gap * inverse(jnp.where(have_met, closing, 1.0))
    wait = jnp.where(have_met, 1 - span, 1.0)
    spread = inverse(root(wait))
    density = normal_pdf((distance + put.drift() * wait) * spread) * spread * inverse(put.deviation)
    earned = put.rate - put.dividend * jnp.exp(-both.deviation[0] * shapes[0, -1])
    return jnp.where(have_met, area * density * jnp.exp(-put.rate * wait) * earned, 0.0)


def _earned_below(
    put: Put,
    distances: jax.Array,
    today: jax.Array,
    span: jax.Array,
    have_met: Real,
    grid: Grid,
) -> jax.Array:
    """For each side, what exercise below that boundary earns, given the spot's distances above it.

    A boundary that stays at today's level has a formula, so only the difference from that is
    integrated. The formula covers the time after the boundary has settled, and it holds the sharp
    start of the integrand, from which gamma comes when the spot is beside the boundary.
    """
    rule = grid.to_today
    rate = jnp.where(_IS_SHARE, put.dividend, put.rate)
    drift = tangents_once(put.drift() + _IS_SHARE * put.deviation)
    # Before the boundary settles any discount will do, and the true one may have no real formula.
    has_settled = (span < 1) & ~have_met
    flat_rate = jnp.where(has_settled, rate, 1.0)
    flat = jnp.where(has_settled, 1.0, rate) * _flat_integral(today, drift, flat_rate)

    waits = 1 - span + span * rule.root_lags**2
    spread, moved = inverse(root(waits)), drift[..., None, :] * waits

    def chance(distance: jax.Array, rate: jax.Array) -> jax.Array:
        d = -(distance + moved) * spread
        return jnp.exp(-rate[..., None, :] * waits) * cdf_from_pdf(d, normal_pdf(d))

    control = jnp.where(have_met, 0.0, chance(today[:, None], flat_rate))
    rest = rate * span * jnp.sum(rule.weights * (chance(distances, rate) - control), -2)
    strike, share = rest + jnp.where(have_met, 0.0, flat)
    return strike - jnp.exp(put.log_spot) * share


@custom_jvp
def _mills(z: jax.Array) -> jax.Array:
    """Mills' ratio. Its derivative zM − 1 compiles far sooner than the polynomial's would."""
    return mills_ratio(z)


_mills.defjvps(lambda tangent, ratio, z: tangent * (z * ratio - 1))


def _flat_integral(distance: jax.Array, drift: jax.Array, rate: jax.Array) -> jax.Array:
    """∫ r e^(−rs) N(−(distance + drift s)/√s) ds over [0, 1], where drift² + 2r is positive."""
    sign = jnp.where(distance >= 0, 1.0, -1.0)
    distance, drift = sign * distance, sign * drift
    speed = root(drift * drift + 2 * rate)
    # Their product is 2r, which gives the smaller without cancellation.
    larger = speed + jnp.where(drift > 0, drift, -drift)
    smaller = 2 * rate * inverse(larger)
    along, against = jnp.where(drift > 0, larger, smaller), jnp.where(drift > 0, smaller, larger)

    # Each of three terms is an exponential times N(−z). They share one Gaussian factor.
    z = jnp.stack([distance + drift, distance + speed, distance - speed])
    z = tangents_once(z)
    flip = jnp.where(z < 0, -1.0, 1.0)
    discount = jnp.exp(-rate)
    tails = discount * normal_pdf(z[0]) * flip * _mills(flip * z)
    arrived = jnp.where(z[2] < 0, jnp.exp(-jnp.where(z[2] < 0, distance, 0.0) * along), 0.0)
    passage = (along * tails[1] + against * (tails[2] + arrived)) * inverse(2 * speed)
    value = passage - tails[0] - jnp.where(z[0] < 0, discount, 0.0)
    return jnp.where(sign > 0, value, 1 - discount - value)
