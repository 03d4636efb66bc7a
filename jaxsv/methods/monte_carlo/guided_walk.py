"""Paths that a guide steers, or hedges."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Real
from jaxsv.contracts.base import Contract, Fold
from jaxsv.dynamics import Noise
from jaxsv.methods.monte_carlo.guide_slopes import Slopes, finite, guide_derivatives, slopes_of
from jaxsv.methods.monte_carlo.guides import Guide
from jaxsv.numerics.safe import safe_sqrt, tiny
from jaxsv.process import LognormalProcess, Path, TimeStep
from jaxsv.simulation.folding import start_of
from jaxsv.simulation.loop import Chunk
from jaxsv.times import reached
from jaxsv.transforms.fusion import computed_once

# No normal is shifted faster than would add up to this many deviations by maturity: as far
# as a chance of 1e-15, which is the rarest event worth pricing.
_REACH = 8.0
# The cushion is the guide's first price, for an option worth this much of its natural unit. For a
# cheaper one it is a smaller share of the price, since the paths that it lets go are wasted.
_ORDINARY_PRICE, _LEAST_CUSHION = 0.01, 0.01


class Outcome(NamedTuple):
    """Each path's weighted payoff, and a variable of mean zero that moves with it."""

    payoff: jax.Array
    control: jax.Array


class _Walker(NamedTuple):
    """What each path carries.

    Attributes:
        path: The path itself.
        folded: The state of its fold.
        log_spot: The log spot as the guides see it.
        total: The fixed part of an average, as the guides see it.
        log_ratio: The log of the path's likelihood ratio.
        gains: The gains of the hedge.
    """

    path: Path
    folded: Any
    log_spot: jax.Array
    total: Real
    log_ratio: Real = 0.0
    gains: Real = 0.0


class _Shift(NamedTuple):
    """Importance sampling over one step.

    Attributes:
        slopes: The guide's slopes.
        cushion: c.
        portion: The step's share of the time left; zero after maturity.
    """

    slopes: Slopes
    cushion: jax.Array
    portion: jax.Array

    def applied(self, normal: jax.Array, slope: jax.Array, variance: Real) -> tuple[Real, Real]:
        """The shifted normal and its log likelihood ratio, over a step of this spot variance."""
        level = jnp.maximum(self.slopes.price, 0.0) + self.cushion
        # Where the variance is more than the guide bargained for, its log bends within the step
        # and the plain shift would overshoot. This makes it a Newton step.
        bend = abs(self.slopes.curvature / level - (self.slopes.by_spot / level) ** 2)
        level *= 1 + jnp.maximum(variance * bend - self.portion, 0.0)
        limit = _REACH * jnp.sqrt(self.portion)
        shift = jnp.clip(finite(slope / level), -limit, limit)
        return normal + shift, -shift * (normal + shift / 2)


class Steering(NamedTuple):
    """The guides of one contract. No derivative passes through any of it.

    Attributes:
        process: The process whose steps are probed.
        contract: The one contract.
        unit: What its price is a share of: the spot, or a digital's cash.
        importance: The guide that shifts the normals, or None.
        hedge: The guide whose martingale is the control, or None.
    """

    process: LognormalProcess
    contract: Contract
    unit: Real
    importance: Guide | None
    hedge: Guide | None

    def walk(
        self, process: LognormalProcess, fold: Fold, chunk: Chunk, shift_spot: bool
    ) -> Outcome:
        """Fold a chunk of paths of `process`.

        Each normal is shifted by −h√Δt = aᵀ∇P √Δt / (P⁺ + c). The cushion c makes this the ideal
        shift for the payoff plus c: it is finite where the guide vanishes, and the weight W of a
        path that ends worthless stays near 1 + P/c. The control −c(W − 1) takes c off again.

        Without `shift_spot`, the fold sees the spot's own normals as drawn. That suits one that
        integrates them out, and the guide still follows the shifted spot.
        """
        average = self.contract.running_average()
        total = 0.0 if average is None else average.initial
        start = _Walker(start_of(process, chunk), fold.initial, chunk.spread(0.0), total)
        guides, cushion = (self.importance, self.hedge), self._cushion(start)

        def advance(walker: _Walker, time_steps: Any, noise: Noise) -> tuple[_Walker, None]:
            time_step, frozen, rows = time_steps
            *normals, drawn = map(computed_once, noise.normals)
            steer, hedge = (
                guide and self._slopes(guide, row, frozen, walker, noise)
                for guide, row in zip(guides, rows, strict=True)
            )
            dt, maturity = frozen.end - frozen.start, self.contract.maturities()
            live, log_ratio = ~reached(frozen.start, maturity) & (dt > 0), walker.log_ratio
            if steer is not None:
                portion = jnp.where(live, dt / (maturity - frozen.start), 0.0)
                shift = _Shift(steer, cushion, portion)
                level = self.process.dynamics.variance(lax.stop_gradient(walker.path.factors))
                for k, slope in enumerate(steer.by_normal()):
                    normals[k], term = shift.applied(normals[k], slope, level * dt)
                    log_ratio += term

            # The volatility moves first, so the shift of the spot's own normal knows its size.
            noise = noise._replace(normals=tuple(normals))
            factors, step = process.dynamics.step(walker.path.factors, time_step.constants, noise)
            # Each part of the walker would otherwise repeat the step.
            step = step._replace(
                variance=computed_once(step.variance), residual=computed_once(step.residual)
            )
            deviation, own, used = safe_sqrt(lax.stop_gradient(step.residual)), drawn, drawn
            if steer is not None:
                own, term = shift.applied(drawn, steer.by_spot * deviation, deviation**2)
                used, log_ratio = (own, log_ratio + term) if shift_spot else (drawn, log_ratio)
            path, move = process.move_spot(walker.path, time_step, factors, step, used)

            gains = walker.gains
            if hedge is not None:
                # The product rule, for the guide times the path's weight.
                before = jnp.exp(walker.log_ratio) * walker.path.weight
                after = jnp.exp(log_ratio) * path.weight
                gain = after * hedge.gain(normals, move, time_step) + hedge.price * (after - before)
                gains += jnp.where(live, finite(gain), 0.0)
            log_spot = walker.log_spot + move.after - move.before + deviation * (own - used)
            seen = lax.stop_gradient(move._replace(before=walker.log_spot, after=log_spot))
            folded = fold.update(walker.folded, move)
            total = walker.total + (0.0 if average is None else average.increment(seen))
            return _Walker(path, folded, seen.after, total, log_ratio, gains), None

        time_steps = (
            process.time_steps,
            self.process.time_steps,
            [guide and guide.constants for guide in guides],
        )
        end, _ = chunk.walk(advance, start, time_steps, process.noises)
        payoff = jnp.exp(end.log_ratio) * end.path.weight * fold.value(end.folded)
        return Outcome(payoff, end.gains if self.hedge else -cushion * jnp.expm1(end.log_ratio))

    def _cushion(self, start: _Walker) -> Real:
        if self.importance is None:
            return 0.0
        row = jax.tree.map(lambda x: x[0], self.importance.constants)
        state = (start.log_spot, lax.stop_gradient(start.path.factors))
        log_spot, factors = jax.tree.map(lambda x: x[..., :1], state)
        price = abs(finite(self.importance.price(row, log_spot, factors, start.total)))
        share = jnp.clip(
            jnp.sqrt(price / (_ORDINARY_PRICE * self.unit + tiny())), _LEAST_CUSHION, 1.0
        )
        return share * price + 1e3 * float(jnp.finfo(price.dtype).tiny)

    def _slopes(
        self, guide: Guide, row: Any, time_step: TimeStep, walker: _Walker, noise: Noise
    ) -> Slopes:
        factors = lax.stop_gradient(walker.path.factors)
        derivatives = guide_derivatives(guide, row, walker.log_spot, factors, walker.total)
        return slopes_of(derivatives, self.process.dynamics, factors, time_step, noise.stream)
