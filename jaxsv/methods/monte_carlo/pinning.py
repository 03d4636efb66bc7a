"""Paths whose spot stands still on some dates under differentiation, while their density moves.

Each step shifts the spot's own normal by an amount that is zero, and has a derivative. Girsanov's
weight for that shift leaves every mean as it is, so any shift will do, and the last one before a
date takes back all that the spot has moved. The earlier ones leave it little to take back, since
the noise of a single step's weight would grow as the number of steps.
"""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxsv.arrays import PerPath, Real, Scalar
from jaxsv.dynamics import Noise, Step
from jaxsv.leveraged import Expansion, LeveragedProcess
from jaxsv.numerics.quotients import inverse, root
from jaxsv.numerics.safe import safe_divide, tiny
from jaxsv.process import Move, Path, SpotProcess, TimeStep, optional_sum
from jaxsv.times import reached
from jaxsv.transforms.fusion import computed_once

# A step takes back this multiple of its share of the variance expected before the next date. With
# 1 too much would be left for the last steps, above all where the variance then falls to zero.
_HASTE = 2.0
# Added to the variance of the last step, so that it has a density: a deviation of 0.001 %.
_LEAST_VARIANCE = 1e-10


@dataclass(frozen=True)
class PinnedProcess(SpotProcess):
    """The process, with a Gaussian step onto each of the dates. It is for first derivatives."""

    process: LeveragedProcess
    dates: Real

    @classmethod
    def of(cls, process: LeveragedProcess, dates: Real) -> Self:
        return cls(process.noises, process.initial, process.time_steps, process, dates)

    def variance(self, path: Path) -> PerPath:
        return self.process.variance(path)

    def advance(self, path: Path, time_step: TimeStep, noise: Noise) -> tuple[Path, Move]:
        process, normal = self.process, noise.normals[-1]
        factors, step = process.move_factors(path, time_step, noise)
        expansion = process.expansion(path, time_step, step)
        date = jnp.min(jnp.where(reached(time_step.start, self.dates), jnp.inf, self.dates))
        is_due = jnp.isfinite(date) & reached(time_step.end, date)
        left = jnp.where(jnp.isfinite(date), date - time_step.end, 0.0)
        steering = self._steering(*lax.stop_gradient((factors, step, expansion, left)))

        deviation = root(expansion.loading**2 + 2 * expansion.curvature**2 + _LEAST_VARIANCE)
        gain = lax.stop_gradient(jnp.where(is_due, inverse(deviation), steering))
        stretch = jnp.where(is_due, _change(deviation), 0.0)
        centre = process.log_today + path.log_spot + time_step.carry + expansion.mean
        shift = computed_once(-gain * (_change(centre) + stretch * normal))
        expansion = expansion._replace(
            loading=jnp.where(is_due, deviation, expansion.loading),
            curvature=jnp.where(is_due, 0.0, expansion.curvature),
        )
        log_weight = optional_sum(path.log_weight, -shift * normal - gain * stretch)
        path = path._replace(log_weight=log_weight)
        return process.move_spot(path, time_step, factors, step, expansion, normal + shift)

    def _steering(self, factors: PyTree, step: Step, expansion: Expansion, left: Scalar) -> PerPath:
        """The shift of the normal for each unit that the log spot has moved."""
        expected = self.process.expected(self.process.dynamics.variance(factors), left)
        own_share = safe_divide(step.residual, step.variance)
        ahead = own_share * expansion.variance * safe_divide(expected, step.variance)
        whole = _HASTE * expansion.loading**2 + jnp.maximum(ahead, 0.0) + tiny()
        return jnp.where(left > 0, _HASTE * expansion.loading / whole, 0.0)


def _change(x: PerPath) -> PerPath:
    """Zero, with the derivative of x."""
    return x - lax.stop_gradient(x)
