"""The spot where its volatility also reads the spot: dS/S = (r − q)dt + L(S, t) √v dW."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jaxsv.arrays import PerPath, Real, Scalar, Times
from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.market import Market
from jaxsv.numerics.quotients import quotient, root
from jaxsv.numerics.safe import safe_sqrt, tiny
from jaxsv.process import LeveragedStep, Move, Path, SpotProcess, TimeStep, optional_sum, per_path
from jaxsv.times import DAYS_A_YEAR
from jaxsv.transforms.fusion import computed_once

# From two times to the root mean square of L between them, as a function of the spot's log.
Leverage: TypeAlias = Callable[[Scalar, Scalar], Callable[[Real], Real]]


class Expansion(NamedTuple):
    """A step of the log spot, less its carry: `mean` + `loading` Z + `curvature` (Z² − 1).

    Z is the spot's own normal, and `variance` is the step's whole integrated variance. `level`
    and `slope` are those of a `LeveragedStep`, or None.
    """

    mean: PerPath
    loading: PerPath
    curvature: PerPath
    variance: PerPath
    level: PerPath | None = None
    slope: PerPath | None = None

    @classmethod
    def of(
        cls, leverage: Callable[[Real], Real], log_spot: PerPath, step: Step, expected: PerPath
    ) -> Self:
        """Itô-Taylor's, of weak order two, in M = ∫√v dW and its clock ∫v dt.

        As in Platen's scheme, differences over the step's deviation stand for the derivatives of
        L, so it need not be smooth. They span the `expected` variance, since the realised one is
        correlated with M and would give the spot a drift.
        """
        level, deviation = computed_once(leverage(log_spot)), root(expected + tiny())
        up, down = (computed_once(leverage(log_spot + x * level * deviation)) for x in (1, -1))
        slope, bend = quotient(up - down, 2 * deviation), up + down - 2 * level
        of_martingale = level + bend / 4 - level * slope * (step.variance - expected / 4)
        mean_square = level**2 + (level * bend + slope * (slope - level**2) * expected) / 2
        known, explained = step.correlated, step.variance - step.residual
        mean = of_martingale * known + slope * (known**2 - explained) / 2
        return cls(
            mean - mean_square * step.variance / 2,
            (of_martingale + slope * known) * safe_sqrt(step.residual),
            slope * step.residual / 2,
            (level + slope * known / 2) ** 2 * step.variance,
            level,
            slope,
        )

    def at(self, normal: PerPath) -> PerPath:
        return self.mean + self.loading * normal + self.curvature * (normal**2 - 1)


@dataclass(frozen=True)
class LeveragedProcess(SpotProcess):
    """A step takes the normals of the dynamics, then the spot's own.

    Attributes:
        dynamics: Those of v.
        leverage: L.
        log_today: The log of today's spot.
        expected: From v and a step's length to roughly the mean of ∫v dt over the step.
    """

    dynamics: Dynamics
    leverage: Leverage
    log_today: PerPath
    expected: Callable[[PerPath, Scalar], PerPath]

    @classmethod
    def of(
        cls,
        dynamics: Dynamics,
        leverage: Leverage,
        expected: Callable[[PerPath, Scalar], PerPath],
        market: Market,
        times: Times,
    ) -> Self:
        time_steps, log_today = TimeStep.along(times, market, dynamics.constants), market.spot
        log_today = per_path(jnp.log(log_today))
        parts = dynamics, leverage, log_today, expected
        return cls(dynamics.noises + 1, dynamics.initial, time_steps, *parts)

    def variance(self, path: Path) -> PerPath:
        time = jnp.zeros(()) if path.time is None else path.time
        leverage = self.leverage(time, time)(self.log_today + path.log_spot)
        return leverage**2 * self.dynamics.variance(path.factors)

    def typical_variance(self, horizon: Scalar) -> Scalar:
        """At today's spot. Today's own variance may be that of a weekend, and say little."""
        horizon = jnp.maximum(horizon, 1 / DAYS_A_YEAR)
        today = self.dynamics.variance(jax.tree.map(per_path, self.initial))
        leverage = self.leverage(jnp.zeros(()), horizon)(self.log_today)
        return jnp.mean(leverage**2 * self.expected(today, horizon)) / horizon

    def advance(self, path: Path, time_step: TimeStep, noise: Noise) -> tuple[Path, Move]:
        factors, step = self.move_factors(path, time_step, noise)
        expansion = self.expansion(path, time_step, step)
        return self.move_spot(path, time_step, factors, step, expansion, noise.normals[-1])

    def move_factors(self, path: Path, time_step: TimeStep, noise: Noise) -> tuple[PyTree, Step]:
        of_factors = Noise(noise.normals[:-1], noise.stream)
        return self.dynamics.step(path.factors, time_step.constants, of_factors)

    def expansion(self, path: Path, time_step: TimeStep, step: Step) -> Expansion:
        start, end = time_step.start, time_step.end
        expected = self.expected(self.dynamics.variance(path.factors), end - start)
        halfway = self.log_today + path.log_spot + time_step.carry / 2
        return Expansion.of(self.leverage(start, end), halfway, step, expected)

    def move_spot(
        self,
        path: Path,
        time_step: TimeStep,
        factors: PyTree,
        step: Step,
        expansion: Expansion,
        normal: PerPath,
    ) -> tuple[Path, Move]:
        after = path.log_spot + time_step.carry + expansion.at(normal)
        level, slope = expansion.level, expansion.slope
        move = Move(
            start=time_step.start,
            end=time_step.end,
            before=path.log_spot,
            after=after,
            mean=time_step.carry + expansion.mean,
            residual=expansion.loading**2,
            normal=normal,
            variance=expansion.variance,
            factors=factors,
            leveraged=None if level is None or slope is None else LeveragedStep(step, level, slope),
        )
        log_weight = optional_sum(path.log_weight, step.log_weight)
        return Path(factors, after, log_weight, time_step.end), move
