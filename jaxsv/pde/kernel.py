"""One Gaussian step beside barriers, as points at which to read the next price, with weights.

From a distance y inside a barrier, a step ends at y′ with the density

    N(y′; y + m, s²) × (1 − exp(−2yy′/J)),    y′ > 0,

where J is the variance of the bridge between the two. That is a Gaussian less a tilted image of
it, so its moments have a closed form. Three points with positive weights match the first five.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.fields import Real
from jaxsv.numerics.fusion import computed_once
from jaxsv.numerics.lognormal import normal_cdf, normal_pdf
from jaxsv.numerics.safe import safe_sqrt, tiny
from jaxsv.numerics.survival import survives_one, survives_two

_SIDES = np.array([-1.0, 0.0, 1.0])[:, None, None]
_DENSE_REACH: Real = 6.0
_NORMAL_MOMENTS = (1.0, 0.0, 1.0, 0.0, 3.0)
# In deviations of the step: from where on a barrier is out of reach, and the farthest image.
_REACH, _FARTHEST_IMAGE = 8.0, 12.0
# The least share of a step's variance with which a barrier is met, so that survival is smooth
# in the parameters when |ρ| = 1.
_LEAST_RESIDUAL = 4e-4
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
        return jnp.sqrt(jnp.maximum(self.residual, _LEAST_RESIDUAL * self.variance) + tiny())


class Landings(NamedTuple):
    """Where a step lands and with what weight, on a first axis, and the sum of the weights."""

    points: jax.Array
    weights: Real
    survival: Real


def three_landings(step: Gaussian, walls: Sequence[Wall]) -> Landings:
    """For a price that is smooth over a step. It neglects touching both of two walls in one."""
    if not walls:
        return Landings(step.at(3**0.5 * _SIDES), np.where(_SIDES, 1 / 6, 2 / 3), 1.0)
    moments = _surviving_moments(step, walls[0])
    for wall in walls[1:]:
        others = _surviving_moments(step, wall)
        moments = [a + b - c for a, b, c in zip(moments, others, _NORMAL_MOMENTS, strict=True)]
    survival = jnp.maximum(moments[0], 0.0)
    normals, shares = _three_points(survival, moments[1:])
    return Landings(step.at(normals), survival * shares, survival)


def dense_landings(step: Gaussian, walls: Sequence[Wall], count: int) -> Landings:
    """Gauss-Legendre on the density itself, for a price that still has the payoff's kinks."""
    scale = step.scale()
    reach = {1: _DENSE_REACH, -1: _DENSE_REACH}
    for wall in walls:
        room = wall.side * (step.start + step.mean - wall.level) / scale
        reach[wall.side] = jnp.clip(room, -_DENSE_REACH, _DENSE_REACH)
    roots, weights = (x[:, None, None] for x in np.polynomial.legendre.leggauss(count))
    half = (reach[-1] + reach[1]) / 2
    normals = half * roots + (reach[-1] - reach[1]) / 2
    weights = weights * jnp.maximum(half, 0.0) * normal_pdf(normals)
    if walls and (wall := walls[0]).bridge is not None:
        ends = (step.start, step.start + step.mean + scale * normals)
        start, end = (wall.side * (x - wall.level) for x in ends)
        if len(walls) == 1:
            weights *= survives_one(start, end, wall.bridge)
        else:
            width = walls[1].level - wall.level
            nearer = jnp.where(2 * start < width, wall.bridge, walls[1].bridge)
            weights *= survives_two(start, end, width, nearer)
    stored = computed_once(weights)
    return Landings(step.at(normals), stored, stored.sum(axis=0))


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
