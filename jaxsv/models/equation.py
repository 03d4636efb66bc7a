"""The pricing equation of a model with at most one volatility factor, as a grid needs it."""

from collections.abc import Callable
from typing import NamedTuple

import jax

from jaxsv.arrays import Real, Scalar, namespace
from jaxsv.models.jumps import Jumps
from jaxsv.models.pace import Pace

# A mesh ends where the factor gets with a chance of e to minus this. The equation is only slightly
# wrong there, so the error is far below that chance.
RARITY = 7.5
# A factor without noise still needs room on both sides, as a share of the vol, for volga.
MARGIN = 0.15
# A positive factor's mesh is even up to this share of its typical level.
EVEN_SHARE = 0.25
# A variance that is zero for good has no scale of its own.
LEAST_VARIANCE = 1e-6


class Coefficients(NamedTuple):
    """Rates for each unit of time, at each value of the factor y.

    Attributes:
        variance: The variance of the log spot.
        drift: The drift of y.
        factor_variance: Its variance.
        covariance: Its covariance with the log spot.
    """

    variance: Real
    drift: Real = 0.0
    factor_variance: Real = 0.0
    covariance: Real = 0.0


class Equation(NamedTuple):
    """A model as a partial differential equation.

    Attributes:
        today: Today's factor.
        coefficients: From the factor's values and two times to their means between those times.
        jumps: The jumps of the log spot, or None.
    """

    today: Real
    coefficients: Callable[[jax.Array, Scalar, Scalar], Coefficients]
    jumps: Jumps | None = None


class FactorRange(NamedTuple):
    """Where a factor may go. A mesh is even within `width` of `centre`, and geometric beyond.

    A model whose `Pace` may understate the spot's variance also gives a typical and the greatest
    value of that variance in this range.
    """

    low: Real
    high: Real
    centre: Real
    width: Real
    typical_variance: Real = 0.0
    greatest_variance: Real = 0.0

    def angles(self) -> tuple[Real, Real]:
        """Its ends, in the coordinate in which a mesh is even."""
        xp = namespace(self)
        low, high = (xp.arcsinh((end - self.centre) / self.width) for end in self[:2])
        return low, high


def square_root_coefficients(
    v: Real, kappa: Real, theta: Real, xi: Real, rho: Real
) -> Coefficients:
    return Coefficients(v, kappa * (theta - v), xi**2 * v, rho * xi * v)


def square_root_range(pace: Pace, horizon: Real) -> FactorRange:
    """The root of the variance is nearly Gaussian, about a mean that moves from today's."""
    xp, memory = namespace(pace, horizon), pace.memory(horizon)
    last = pace.v0 + pace.kappa * memory * (pace.theta - pace.v0)
    least, most = xp.minimum(pace.v0, last), xp.maximum(pace.v0, last) + LEAST_VARIANCE
    spread = pace.xi * xp.sqrt(RARITY * memory / 2) + MARGIN * xp.sqrt(most)
    low, high = xp.maximum(xp.sqrt(least) - spread, 0.0) ** 2, (xp.sqrt(most) + spread) ** 2
    return FactorRange(low, high, 0.0, EVEN_SHARE * (pace.mean_variance(horizon) + LEAST_VARIANCE))
