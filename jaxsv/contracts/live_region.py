"""The region between barriers, and how a path stays inside it over one step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.contracts.log_return import LogReturn, correlated_part
from jaxsv.dynamics import Step
from jaxsv.formulas.bridge_survival import survives_one, survives_two
from jaxsv.formulas.lognormal import normal_pdf
from jaxsv.formulas.smoothing import confined
from jaxsv.market import Market
from jaxsv.numerics.quotients import inverse, quotient, root
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny
from jaxsv.process import Move

# A log of the spot over today's that no path reaches.
_FAR = 1e3
# The share of one step's squared return that steadies the regression's first estimates, which
# rest on a return or two. It fades as the returns add up.
_RIDGE = 0.1
# How gently a variance that falls towards a barrier is bent away from zero. The bend is exact
# where there is no slope, and stays smooth enough for second derivatives.
_BEND = 0.02


class VarianceSlope(NamedTuple):
    """A running regression of the variance on the spot along a path, which suits any model.

    Attributes:
        level: The last move's variance per unit of time.
        correlated: The part of its return that the volatility's noise explains.
        product: The sum of the changes in `level`, times the returns that went with them.
        square: The sum of those returns' squares.
    """

    level: Real = 0.0
    correlated: Real = 0.0
    product: Real = 0.0
    square: Real = 0.0

    def after(self, move: Move, market: Market) -> tuple["VarianceSlope", jax.Array]:
        """The next state, and the slope of the move's variance in the log spot: ρξΔt in Heston."""
        if move.leveraged is None:
            correlated = correlated_part(move, market)
            return self._after(move, Step(move.variance, correlated, move.residual))
        # Only the factors' part need be estimated: the leverage's is known.
        step, level, slope = move.leveraged
        state, of_factors = self._after(move, step)
        return state, level * of_factors + 2 * slope * step.variance

    def _after(self, move: Move, step: Step) -> tuple["VarianceSlope", jax.Array]:
        length, correlated = move.end - move.start, step.correlated
        level = step.variance * safe_divide(1.0, length)
        between = (move.start > 0) * (self.correlated + correlated) / 2
        product = self.product + (level - self.level) * between
        square = self.square + between**2
        explained = step.variance - step.residual
        scale = (square + _RIDGE * explained + tiny()) * (step.variance + tiny())
        return VarianceSlope(level, correlated, product, square), quotient(
            length * product * explained, scale
        )


def bridge_variance(move: Move) -> jax.Array:
    """The move's variance, with any leverage read halfway between its ends."""
    if move.leveraged is None:
        return move.variance
    step, level, slope = move.leveraged
    martingale = step.correlated + safe_sqrt(step.residual) * move.normal
    return (level + slope * martingale / 2) ** 2 * step.variance


class LiveRegion(NamedTuple):
    """The log spots between two levels, of which None is no limit."""

    low: Real
    high: Real

    def holds(self, log_spot: Real) -> jax.Array:
        above = True if self.low is None else log_spot > self.low
        return jnp.asarray(above & (True if self.high is None else log_spot < self.high))

    def inflow(self, log_spot: Real, width: Real) -> Real:
        """Zero, with the first derivative that `holds` has in the mean.

        That is the density at a level times the speed across it. A Gaussian kernel of order four
        stands for the density.
        """

        def across(distance: jax.Array) -> jax.Array:
            held, scale = jax.lax.stop_gradient((distance, safe_divide(1.0, width)))
            z = jnp.clip(held * scale, -_FAR, _FAR)
            return scale * normal_pdf(z) * (3 - z * z) / 2 * (distance - held)

        above = 0.0 if self.low is None else across(log_spot - self.low)
        return above + (0.0 if self.high is None else across(self.high - log_spot))

    def holds_bridge(self, start: Real, end: Real, variance: Real, slope: Real) -> jax.Array:
        """The chance that a bridge stays inside, if its variance has this slope in the log spot.

        A path that touches has, on average, the variance that holds halfway to the barrier.
        Without that, correlation would bias the price at first order in the step.
        """
        line = (1 - _BEND) * variance + slope * self._way_out((start + end) / 2) / 2
        variance = (line + root(line**2 + 4 * _BEND * variance**2 + tiny() ** 2)) / 2
        if self.low is None:
            return survives_one(self.high - start, self.high - end, variance)
        if self.high is None:
            return survives_one(start - self.low, end - self.low, variance)
        return survives_two(start - self.low, end - self.low, self.high - self.low, variance)

    def _way_out(self, log_spot: Real) -> jax.Array:
        """The signed distance to the nearer barrier, blended smoothly about the middle."""
        if self.low is None or self.high is None:
            return (self.high if self.low is None else self.low) - log_spot
        width = self.high - self.low
        down, up = (log_spot - self.low) / width, (self.high - log_spot) / width
        return width * down * up * (down**3 - up**3) / (down**4 + up**4)

    def within(self, other: "LiveRegion") -> "LiveRegion":
        def tighter(a: Real, b: Real, sign: int) -> Real:
            return b if a is None else a if b is None else jnp.where(sign * a > sign * b, a, b)

        return LiveRegion(tighter(self.low, other.low, 1), tighter(self.high, other.high, -1))

    @classmethod
    def beyond(cls, level: Real, side: Real) -> "LiveRegion":
        """Above a level for a side of 1, and below it for −1."""
        return cls(jnp.where(side > 0, level, -_FAR), jnp.where(side > 0, _FAR, level))

    def shifted(self, shift: Real) -> "LiveRegion":
        return jax.tree.map(lambda level: level + shift, self)

    def only_if(self, condition: Real) -> "LiveRegion":
        """The region, or one that no spot leaves."""
        return LiveRegion(
            None if self.low is None else jnp.where(condition, self.low, -_FAR),
            None if self.high is None else jnp.where(condition, self.high, _FAR),
        )

    def confine(self, start: Real, log_return: LogReturn) -> tuple[jax.Array, jax.Array]:
        """The end of a return given that it lies inside, and the chance that it does."""
        centre, deviation = start + log_return.mean, log_return.deviation
        scale = inverse(deviation)
        low, high = jax.tree.map(lambda level: (level - centre) * scale, self)
        draw, chance = confined(log_return.noise * scale, low, high)
        return centre + deviation * draw, chance


EVERYWHERE = LiveRegion(-_FAR, _FAR)
