"""Paths that a guide steers, or hedges.

A step maps its normals to the next state. So the guide's gradient, times the response of the state
to each normal, is aᵀ∇P √Δt without the model ever stating its diffusion matrix a.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import Contract, Fold, Move, reached
from jaxsv.dynamics import Noise
from jaxsv.fields import Real
from jaxsv.methods.guides import Guide
from jaxsv.numerics.fusion import computed_once
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.simulation.loop import Chunk
from jaxsv.simulation.spot import Path, SpotProcess, Tick

# A difference over ±√3 is the three-point rule for a step's regression on a normal. Unlike the
# derivative at zero, it sees past the flat part of a truncated step.
_PROBE = math.sqrt(3)
# The share of the guide's first price that is added to it before dividing.
CUSHION = 0.1
# No step is shifted faster than would add up to this many deviations by maturity.
REACH = 8.0


class Slopes(NamedTuple):
    """A guide at the start of a step, on each path. What is not finite counts as zero.

    Attributes:
        price: P.
        by_spot: Its derivative in the log spot.
        curvature: Its second derivative in the log spot.
        returns: The change in the log spot for a unit of each of the model's normals.
        through_factors: The change in P that each makes through the model's own state.
    """

    price: jax.Array
    by_spot: jax.Array
    curvature: jax.Array
    returns: list[jax.Array]
    through_factors: list[jax.Array]

    def by_normal(self) -> list[jax.Array]:
        """aᵀ∇P √Δt, for the model's normals."""
        pairs = zip(self.returns, self.through_factors, strict=True)
        return [self.by_spot * move + change for move, change in pairs]

    def gain(self, normals: list[jax.Array], own: jax.Array, move: Move, tick: Tick) -> jax.Array:
        """The change in P over the step less its mean: a hedge in delta, gamma and the factors."""
        deviation = safe_sqrt(move.residual)
        shock, variance, gain = deviation * own, deviation**2, 0.0
        for normal, loading, change in zip(normals, self.returns, self.through_factors, strict=True):
            shock, variance = shock + loading * normal, variance + loading**2
            gain += change * normal
        gain += self.by_spot * (jnp.exp(move.mean - tick.carry + deviation * own) - 1)
        return gain + (self.curvature - self.by_spot) * (shock**2 - variance) / 2


class Outcome(NamedTuple):
    """Each path's weighted payoff, and a variable of mean zero that moves with it."""

    payoff: jax.Array
    control: jax.Array


class _Walker(NamedTuple):
    """A path and its fold; the log spot and fixed average that the guides see; the log of the
    likelihood ratio; and the hedge's gains."""

    path: Path
    folded: Any
    log_spot: jax.Array
    total: Real
    log_ratio: Real
    gains: Real


def slopes_of(
    guide: Guide, row: Any, process: SpotProcess, tick: Tick, path: Path, total: Real, noise: Noise
) -> Slopes:
    """The guide's slopes. Of `noise` only the stream is read, which the normals are free of."""

    def gradient(log_spot: jax.Array) -> tuple[jax.Array, tuple[jax.Array, Any]]:
        price, pull = jax.vjp(lambda *state: guide.price(row, *state, total), log_spot, path.factors)
        by_spot, by_factors = pull(jnp.ones_like(price))
        return by_spot, (price, by_factors)

    ones = jnp.ones_like(path.log_spot)
    by_spot, curvature, (price, by_factors) = jax.jvp(
        gradient, (path.log_spot,), (ones,), has_aux=True
    )
    price, by_spot, curvature = (computed_once(_finite(x)) for x in (price, by_spot, curvature))

    def probe(normals: np.ndarray) -> tuple[jax.Array, jax.Array]:
        fixed = noise._replace(normals=tuple(normal * ones for normal in normals))
        factors, step = process.dynamics.step(path.factors, tick.constants, fixed)
        level, leaves = jnp.zeros_like(ones), map(jax.tree.leaves, (by_factors, factors))
        for slope, factor in zip(*leaves, strict=True):
            if jnp.issubdtype(factor.dtype, jnp.floating):
                level += jnp.reshape(slope * factor, (-1, len(ones))).sum(axis=0)
        return step.correlated - step.variance / 2, level

    returns, through_factors = [], []
    for normals in _PROBE * np.eye(process.dynamics.noises):
        for slopes, up, down in zip((returns, through_factors), probe(normals), probe(-normals), strict=True):
            slopes.append(computed_once(_finite(up - down) / (2 * _PROBE)))
    return Slopes(price, by_spot, curvature, returns, through_factors)


class Steering(NamedTuple):
    """The guides of one contract, and the process that they are read along.

    Attributes:
        process: The process that probes each step. No derivative passes through it.
        contract: The one contract.
        importance: The guide that shifts the normals, or None.
        hedge: The guide whose martingale is the control, or None.
    """

    process: SpotProcess
    contract: Contract
    importance: Guide | None
    hedge: Guide | None

    def walk(self, process: SpotProcess, fold: Fold, chunk: Chunk, shift_spot: bool) -> Outcome:
        """Fold a chunk of paths of `process`.

        Each normal is shifted by −h√Δt = aᵀ∇P √Δt / (P⁺ + c). The cushion c makes this the ideal
        shift for the payoff plus c: it is bounded where the guide vanishes, and the weight W of a
        path that ends worthless stays near P/c. The control −c(W − 1) takes the constant off again.

        Without `shift_spot`, the fold sees the spot's own normals as drawn. That suits one that
        integrates them out, and the guide still follows the shifted spot.
        """
        total = 0.0
        if isinstance(self.contract, Asian) and self.contract.average == "arithmetic":
            total = self.contract.share_today()
        start = _Walker(process.start(chunk), fold.initial, chunk.spread(0.0), total, 0.0, 0.0)
        rows = [guide and guide.constants for guide in (self.importance, self.hedge)]
        cushion = 0.0
        if self.importance is not None:
            first, path = jax.tree.map(lambda x: x[0], rows[0]), self.process.start(chunk)
            price = _finite(self.importance.price(first, path.log_spot, path.factors, total)[0])
            cushion = CUSHION * jnp.abs(price) + 1e3 * float(jnp.finfo(price.dtype).tiny)

        def advance(walker: _Walker, ticks: Any, noise: Noise) -> tuple[_Walker, None]:
            tick, frozen, rows = ticks
            noise = noise._replace(normals=tuple(map(computed_once, noise.normals)))
            steer, hedge = (
                guide and self._slopes(guide, row, frozen, walker, noise)
                for guide, row in zip((self.importance, self.hedge), rows, strict=True)
            )
            *normals, drawn = noise.normals
            maturity = self.contract.maturities()
            live = ~reached(frozen.start, maturity) & (frozen.end > frozen.start)
            limit = REACH * safe_sqrt((frozen.end - frozen.start) / (maturity - frozen.start))
            limit, log_ratio = jnp.where(live, limit, 0.0), walker.log_ratio

            def shifted(normal: jax.Array, slope: jax.Array) -> tuple[jax.Array, jax.Array]:
                shift = jnp.clip(slope / (jnp.maximum(steer.price, 0.0) + cushion), -limit, limit)
                return normal + shift, -shift * (normal + shift / 2)

            if steer is not None:
                for k, slope in enumerate(steer.by_normal()):
                    normals[k], term = shifted(normals[k], slope)
                    log_ratio += term
            stepped = process.dynamics.step(
                walker.path.factors, tick.constants, noise._replace(normals=tuple(normals))
            )
            deviation = lax.stop_gradient(safe_sqrt(stepped[1].residual))
            own, term = (drawn, 0.0) if steer is None else shifted(drawn, steer.by_spot * deviation)
            used, log_ratio = (own, log_ratio + term) if shift_spot else (drawn, log_ratio)

            known = process._replace(dynamics=process.dynamics._replace(step=lambda *_: stepped))
            path, move = known.advance(walker.path, tick, noise._replace(normals=(used,)))
            gains = walker.gains
            if hedge is not None:
                gain = jnp.exp(path.log_weight) * hedge.gain(normals, own, move, tick)
                if steer is not None:
                    before, after = jnp.exp(walker.log_ratio), jnp.exp(log_ratio)
                    gain = after * gain + hedge.price * (after - before)
                gains += jnp.where(live, gain, 0.0)
            log_spot = walker.log_spot + move.after - move.before + deviation * (own - used)
            seen = lax.stop_gradient(move._replace(before=walker.log_spot, after=log_spot))
            folded, total = fold.update(walker.folded, move), walker.total + self._fixed_in(seen)
            return _Walker(path, folded, seen.after, total, log_ratio, gains), None

        ticks = (process.ticks, self.process.ticks, rows)
        end, _ = chunk.walk(advance, start, ticks, process.noises)
        payoff = jnp.exp(end.log_ratio + end.path.log_weight) * fold.value(end.folded)
        return Outcome(payoff, end.gains if self.hedge else -cushion * jnp.expm1(end.log_ratio))

    def _slopes(self, guide: Guide, row: Any, tick: Tick, walker: _Walker, noise: Noise) -> Slopes:
        path = lax.stop_gradient(walker.path._replace(log_spot=walker.log_spot))
        return slopes_of(guide, row, self.process, tick, path, walker.total, noise)

    def _fixed_in(self, move: Move) -> Real:
        """What a move adds to the fixed part of an average."""
        if not isinstance(self.contract, Asian):
            return 0.0
        log = (move.before + move.after) / 2 if self.contract.fixings is None else move.after
        value = log if self.contract.average == "geometric" else jnp.exp(log)
        return self.contract.share_of(move) * value


def _finite(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), x, 0.0)
