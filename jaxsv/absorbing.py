"""The spot under a leverage that may grow without bound, and so take it to zero.

Near zero a value is linear in the spot, so all that matters there is that a step keeps the spot's
mean. Steps therefore stay in the log, where they are smooth, with a variance that grows only as
the log of the true one. A path that is lost sinks within a few of them, and is then set to zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxsv.arrays import PerPath
from jaxsv.dynamics import Step
from jaxsv.leveraged import Expansion, LeveragedProcess
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.quotients import inverse, quotient, root
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny
from jaxsv.process import LOG_OF_ZERO, Move, Path, TimeStep, is_zero, optional_sum
from jaxsv.transforms.fusion import computed_once

# A spot is absorbed below this share of today's, which is the most that the forward can lose by
# it, if a step of its log has at least this variance. A calmer one is only small.
_LOG_OF_LEAST, _LOST_VARIANCE = math.log(1e-6), 1.0
# The leverage is read no further from today's log spot, so that its powers stay finite.
_FARTHEST = 20.0
# A step's variance beyond this only sinks a path that is already lost.
_MOST_VARIANCE = 1e8
# The log spot's derivative grows at up to 1.5 times the slope of the leverage, and must be taken
# back faster than that.
_HASTE = 3.0
# Below this a series gives asinh(x)/x, which has no cancellation.
_SERIES_BELOW = 0.02


@dataclass(frozen=True)
class AbsorbingProcess(LeveragedProcess):
    """Of weak order two away from zero, like its parent."""

    def variance(self, path: Path) -> PerPath:
        variance = super().variance(_within_reach(path))
        return jnp.where(is_zero(path.log_spot), 0.0, variance)

    def expansion(self, path: Path, time_step: TimeStep, step: Step) -> Expansion:
        start, end = time_step.start, time_step.end
        expected = self.expected(self.dynamics.variance(path.factors), end - start)
        halfway = self.log_today + _within_reach(path).log_spot + time_step.carry / 2
        leverage = self.leverage(start, end)
        return _martingale_expansion(
            lambda log_spot: _tamed(leverage(log_spot), expected), halfway, step, expected
        )

    def move_spot(
        self,
        path: Path,
        time_step: TimeStep,
        factors: PyTree,
        step: Step,
        expansion: Expansion,
        normal: PerPath,
    ) -> tuple[Path, Move]:
        centre = self.log_today + path.log_spot + time_step.carry + expansion.mean
        gain = lax.stop_gradient(self._steering(path, time_step, step, expansion))
        shift = gain * (lax.stop_gradient(centre) - centre)
        path = path._replace(log_weight=optional_sum(path.log_weight, -shift * normal))
        moved, move = super().move_spot(path, time_step, factors, step, expansion, normal + shift)
        is_lost = (move.after < _LOG_OF_LEAST) & (expansion.variance > _LOST_VARIANCE)
        after = jnp.where(is_lost | is_zero(path.log_spot), LOG_OF_ZERO, move.after)
        return moved._replace(log_spot=after), move._replace(after=after)

    def _steering(
        self, path: Path, time_step: TimeStep, step: Step, expansion: Expansion
    ) -> PerPath:
        """The shift of the normal for each unit of the log spot's derivative. Its value is zero.

        A path's own derivative misses that a bump changes which paths are absorbed. So one that
        nears zero hands its derivative over to Girsanov's weight for the shift.
        """
        own = expansion.loading**2 + 2 * expansion.curvature**2 + tiny()
        rate = abs(2 * expansion.curvature) * safe_divide(step.variance, step.residual)
        left = self.time_steps.end.max() - time_step.start
        danger = (rate * safe_divide(left, time_step.end - time_step.start)) ** 2
        taken = _HASTE * rate * (1 + 2 * _HASTE * rate) * danger / (1 + danger)
        share = jnp.where(is_zero(path.log_spot), 0.0, taken / (1 + taken))
        return share * expansion.loading / own


def _within_reach(path: Path) -> Path:
    """With today's spot in place of zero, where a leverage may have no value."""
    log_spot = jnp.clip(path.log_spot, -_FARTHEST, _FARTHEST)
    return path._replace(log_spot=jnp.where(is_zero(path.log_spot), 0.0, log_spot))


def _tamed(leverage: PerPath, expected: PerPath) -> PerPath:
    """The leverage that gives a step the variance asinh(x) in place of x, which errs by x³/6."""
    x = leverage**2 * expected
    is_small = x < _SERIES_BELOW
    near, far = jnp.where(is_small, x, 0.0), jnp.where(is_small, 1.0, x)
    held = jnp.minimum(far, _MOST_VARIANCE)
    share = quotient(fast_log(held + root(1 + held**2)), far)
    return leverage * root(jnp.where(is_small, 1 - near**2 / 6 + 3 * near**4 / 40, share))


def _martingale_expansion(
    leverage: Callable[[PerPath], PerPath], log_spot: PerPath, step: Step, expected: PerPath
) -> Expansion:
    """As `Expansion.of`, with the drift that makes exp(aM + bM²/2) a martingale at any size.

    That is exact where M is Gaussian given its clock, and otherwise right to the same order.
    """
    level, deviation = computed_once(leverage(log_spot)), root(expected + tiny())
    up, down = (computed_once(leverage(log_spot + x * level * deviation)) for x in (1, -1))
    slope, bend = quotient(up - down, 2 * deviation), up + down - 2 * level
    # The mean is finite only while the slope times the clock is below 1.
    slope = computed_once(slope * inverse(root(1 + (2 * slope * step.variance) ** 2)))
    linear = level + bend / 4 - level * slope * (step.variance - expected / 4)
    known, room = step.correlated, 1 - slope * step.variance
    log_mean = (quotient(linear**2 * step.variance, room) - fast_log(room)) / 2
    return Expansion(
        linear * known + slope * (known**2 + step.residual) / 2 - log_mean,
        (linear + slope * known) * safe_sqrt(step.residual),
        slope * step.residual / 2,
        (level + slope * known / 2) ** 2 * step.variance,
        level,
        slope,
    )
