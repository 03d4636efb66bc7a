"""The effective variance of any model, from a small simulation of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real
from jaxsv.contracts.capabilities import Lognormal
from jaxsv.contracts.exposure import sums_to_end
from jaxsv.dynamics import Noise
from jaxsv.numerics.safe import safe_sqrt, tiny
from jaxsv.process import Path, SpotProcess, TimeStep
from jaxsv.simulation.chunks import Layout
from jaxsv.simulation.folding import start_of
from jaxsv.simulation.grid import Grid
from jaxsv.simulation.loop import Chunk

# Enough for moments to a few percent. A guide needs no more, since any leaves a price unbiased.
_PATHS = 2**10
# Every step of every path is stored, about ten times over, so a long grid takes fewer paths.
_MOST_STORED, _LEAST_PATHS = 2**22, 2**7
# Stands for the spread of a level on which all paths agree, as a share of its square.
_RIDGE = 1e-6
# The regression leaves this much of the mean to its intercept, which keeps the variance positive.
_MOST_EXPLAINED = 0.99
# Cauchy and Schwarz give a width of at least the squared skew. The margin keeps the smile smooth.
_WIDTH_MARGIN = 1.02


class Pilot(NamedTuple):
    """Paths of the volatility, with shape (path, step).

    Attributes:
        level: The present variance at the start of each step.
        variance: The step's quadratic variation, jumps included.
        explained: The part of the log return that the volatility's path fixes, less its drift.
    """

    level: jax.Array
    variance: jax.Array
    explained: jax.Array

    @classmethod
    def of(
        cls,
        process: SpotProcess,
        grid: Grid,
        seeds: jax.Array,
        level_of: Callable[[Any], jax.Array],
    ) -> "Pilot":
        """`level_of` reads the present variance from the model's state."""
        paths = min(max(_MOST_STORED // grid.steps, _LEAST_PATHS), _PATHS)

        def advance(path: Path, time_step: TimeStep, noise: Noise) -> tuple[Path, Any]:
            level = level_of(path.factors)
            path, move = process.advance(
                path, time_step, noise._replace(normals=(*noise.normals, jnp.zeros(())))
            )
            variance = move.variance + (0.0 if move.jump is None else move.jump**2)
            rows = (level, variance, move.mean - time_step.carry + move.variance / 2)
            return path, [jnp.broadcast_to(row, paths) for row in rows]

        chunk = Chunk(grid, Layout(1, paths, 1, "pseudo", False), seeds, jnp.uint32(0))
        _, rows = chunk.walk(
            advance, start_of(process, chunk), process.time_steps, process.noises - 1
        )
        return cls(*(row.T for row in rows))

    def relative_variance(self, exposure: jax.Array) -> jax.Array:
        """From each step, the variance over the squared mean of ∫e²v dt in units of the level.

        It takes that ratio to be lognormal, since a few paths would rule its sample variance.
        """
        future = sums_to_end(exposure**2 * self.variance)
        return jnp.expm1(jnp.var(jnp.log((future + tiny()) / (self.level + tiny())), axis=0))


class Smile(NamedTuple):
    """From the start of each step, the implied variance of ∫e dlog S for an exposure e.

    At the money it is the regression of I = ∫e²v dt on the present variance. Away from it, it has
    the shape of Heston's smile at long maturities (Gatheral and Jacquier, 2011), with the slopes
    that the variance of I and its covariance with the spot give.

    Attributes:
        time: ∫e² dt.
        intercept: The mean of I where the present variance is zero.
        slope: Its rise for each unit of that variance.
        skew: The covariance of I with the log return, over the mean of I.
        width: The variance of I over its mean.
    """

    time: jax.Array
    intercept: jax.Array
    slope: jax.Array
    skew: jax.Array
    width: jax.Array

    @classmethod
    def fit(cls, pilot: Pilot, exposure: jax.Array, dt: jax.Array) -> "Smile":
        # Each running sum and each mean takes several kernels, so they are stacked.
        future, returns = sums_to_end(
            jnp.stack([exposure**2 * pilot.variance, exposure * pilot.explained])
        )
        series = jnp.stack([future, pilot.level, returns])
        means = series.mean(axis=1)
        centred = series - means[:, None]
        covariance = jnp.mean(centred[:2, None] * centred, axis=2)
        (of_future, with_level, future_return), (_, of_level, level_return) = covariance
        mean, level = means[0] + tiny(), means[1] + tiny()
        slope = jnp.clip(
            with_level / (of_level + _RIDGE * level**2), 0, _MOST_EXPLAINED * mean / level
        )
        # Of what the present variance does not explain.
        skew = (future_return - slope * level_return) / mean
        width = (of_future - slope * (2 * with_level - slope * of_level)) / mean
        # All paths start alike, so the first step borrows the slope of the second.
        borrowed = jnp.minimum(slope[min(1, len(slope) - 1)], mean / level)
        slope = jnp.where(np.arange(len(slope)) == 0, borrowed, slope)
        width = jnp.maximum(width, _WIDTH_MARGIN * skew**2)
        return cls(sums_to_end(exposure**2 * dt) + tiny(), mean - slope * level, slope, skew, width)

    def rate(self, level: Real) -> jax.Array:
        """The mean variance for each unit of time, from the present variance."""
        return (self.intercept + self.slope * level) / self.time

    def variance(self, rate: Real, claim: Lognormal) -> jax.Array:
        """The implied total variance of a claim, whose exposure may be a multiple of e."""
        strike = -claim.log_forward * safe_sqrt(claim.time / self.time)
        return smile_variance(rate * claim.time, self.skew, self.width, strike)


def smile_variance(level: Real, skew: Real, width: Real, log_strike: Real) -> jax.Array:
    """The total variance at a strike, from the `level` at the money, as in `Smile`."""
    tilt = skew * log_strike
    return (level + tilt + safe_sqrt(level**2 + 2 * level * tilt + width * log_strike**2)) / 2
