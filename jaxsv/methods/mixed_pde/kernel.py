"""The expectation of the next price over one Gaussian step beside barriers.

From a distance y inside a barrier, a step ends at y′ with the density

    N(y′; y + m, s²) × (1 − exp(−2yy′/J)),    y′ > 0,

where J is the variance of the bridge between the two. That is a Gaussian less a tilted image of
it, so its moments have a closed form. Three points with positive weights match the first five.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import Real
from jaxsv.formulas.bridge_survival import survives_one, survives_two
from jaxsv.formulas.lognormal import normal_cdf, normal_pdf
from jaxsv.numerics.safe import safe_sqrt, tiny
from jaxsv.transforms.fusion import computed_once

# From log spots to the price there.
Price = Callable[[jax.Array], jax.Array]

_SIDES = np.array([-1.0, 0.0, 1.0])[:, None, None]
# In deviations: the Gaussian beyond has a mass of 1e-9.
_DENSE_REACH: Real = 6.0
_NORMAL_MOMENTS = (1.0, 0.0, 1.0, 0.0, 3.0)
# In deviations of the step: from where on a barrier is out of reach (6e-16 of the steps get there),
# and the farthest image, whose tail is still a number in float32.
_REACH, _FARTHEST_IMAGE = 8.0, 12.0
# So little survives below this that its moments are rounding.
_NEGLIGIBLE = {"float64": 1e-9, "float32": 1e-4}


class Wall(NamedTuple):
    """A barrier over one step.

    Attributes:
        level: Its log.
        side: 1 if the spot lives above it, and −1 if below.
        bridge: J, or None where only the end of the step is watched.
    """

    level: Real
    side: int
    bridge: Real = None


class Gaussian(NamedTuple):
    """A step from the log spot `start`: m, s², and the whole variance of the spot over it."""

    start: jax.Array
    mean: jax.Array
    residual: jax.Array
    variance: jax.Array

    def at(self, normals: Real) -> jax.Array:
        return self.start + self.mean + safe_sqrt(self.residual) * normals

    def scale(self) -> jax.Array:
        """The deviation with which the step meets a barrier."""
        return jnp.sqrt(self.residual + tiny())


class Expectation(NamedTuple):
    """The mean of a price over the steps that touch no barrier, and the chance of those."""

    value: jax.Array
    survival: Real


def by_three_points(price: Price, step: Gaussian, walls: Sequence[Wall]) -> Expectation:
    """For a price that is smooth over a step. It neglects touching both of two walls in one."""
    survival: Real = 1.0
    normals: Real = 3**0.5 * _SIDES
    shares: Real = np.where(_SIDES, 1 / 6, 2 / 3)
    if walls:
        moments = _surviving_moments(step, walls[0])
        for wall in walls[1:]:
            others = _surviving_moments(step, wall)
            moments = [a + b - c for a, b, c in zip(moments, others, _NORMAL_MOMENTS, strict=True)]
        survival = jnp.maximum(moments[0], 0.0)
        normals, shares = _three_points(survival, moments[1:])
    return Expectation(survival * sum(shares * price(step.at(normals))), survival)


def by_quadrature(price: Price, step: Gaussian, walls: Sequence[Wall], count: int) -> Expectation:
    """Gauss-Legendre on the density itself, for a price that still has the payoff's kinks."""
    scale = step.scale()
    reach = {1: _DENSE_REACH, -1: _DENSE_REACH}
    for wall in walls:
        room = wall.side * (step.start + step.mean - wall.level) / scale
        reach[wall.side] = jnp.clip(room, -_DENSE_REACH, _DENSE_REACH)
    half, middle = (reach[-1] + reach[1]) / 2, (reach[-1] - reach[1]) / 2

    def add(sums: Expectation, point: jax.Array) -> tuple[Expectation, None]:
        normal = half * point[0] + middle
        weight = point[1] * jnp.maximum(half, 0.0) * normal_pdf(normal)
        weight = computed_once(weight * _bridge_survival(step, scale * normal, walls))
        return Expectation(
            sums.value + weight * price(step.at(normal)), sums.survival + weight
        ), None

    zero = jnp.zeros_like(step.start + step.mean)
    points = jnp.array(np.transpose(np.polynomial.legendre.leggauss(count)))
    return lax.scan(add, Expectation(zero, zero), points)[0]


def _bridge_survival(step: Gaussian, noise: jax.Array, walls: Sequence[Wall]) -> Real:
    if not walls or (wall := walls[0]).bridge is None:
        return 1.0
    start, end = (
        wall.side * (x - wall.level) for x in (step.start, step.start + step.mean + noise)
    )
    if len(walls) == 1:
        return survives_one(start, end, wall.bridge)
    width = walls[1].level - wall.level
    return survives_two(
        start, end, width, jnp.where(2 * start < width, wall.bridge, walls[1].bridge)
    )


def _surviving_moments(step: Gaussian, wall: Wall) -> list[jax.Array]:
    """E[Zᵏ; the barrier is not touched] for k up to 4, where Z is the step's standard normal."""
    distance, scale = wall.side * (step.start - wall.level), step.scale()
    room = jnp.maximum((distance + wall.side * step.mean) * (1 / scale), -_REACH)
    edge = -jnp.minimum(room, 2 * _REACH)
    density, inside = computed_once(normal_pdf(edge)), computed_once(normal_cdf(-edge))

    def truncated(mass: jax.Array, centre: Real) -> list[jax.Array]:
        """The moments past the edge of a Gaussian with that mass there, and that `density`."""
        moments = [mass, centre * mass + density]
        for k in range(2, 5):
            moments.append(centre * moments[-1] + (k - 1) * moments[-2] + edge ** (k - 1) * density)
        return moments

    moments = truncated(inside, 0.0)
    if wall.bridge is not None:
        offset = jnp.maximum(distance, 0.0) * (2 * scale / (wall.bridge + tiny()))
        offset = jnp.minimum(offset, _FARTHEST_IMAGE - edge)
        mass = jnp.exp(offset * (offset / 2 - room)) * normal_cdf(-edge - offset)
        image = truncated(computed_once(mass), -offset)
        moments = [direct - touched for direct, touched in zip(moments, image, strict=True)]
    return [wall.side**k * moment for k, moment in enumerate(moments)]


def _three_points(mass: jax.Array, moments: Sequence[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Three points, the middle one at the mean, and probabilities that match four moments."""
    prior = _NEGLIGIBLE[mass.dtype.name]
    inverse = 1 / (mass + prior)
    first, second, third, fourth = (
        (moment + prior * normal) * inverse
        for moment, normal in zip(moments, _NORMAL_MOMENTS[1:], strict=True)
    )
    # The limits bind only where next to nothing survives.
    mean = jnp.clip(first, -_REACH, _REACH)
    variance = jnp.clip(second - mean**2, 0.01, 4.0)
    third_central = third - mean * (3 * second - 2 * mean**2)
    fourth_central = fourth - mean * (4 * third - mean * (6 * second - 3 * mean**2))
    lean = jnp.clip(third_central / (2 * variance), -2.0, 2.0)
    product = jnp.clip(fourth_central / variance - 4 * lean**2, variance, 16.0)
    half = jnp.sqrt(product + lean**2)
    outer = variance / (2 * half * product)
    mean, lean, half, outer = map(computed_once, (mean, lean, half, outer))
    points = mean + abs(_SIDES) * lean + _SIDES * half
    return points, jnp.where(_SIDES == 0, 1 - 2 * half * outer, outer * (half - _SIDES * lean))
