"""Where to put the nodes at each time, read off the paths themselves."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.methods.mixed_pde.mesh import Mesh
from jaxsv.methods.mixed_pde.problem import ConditionalSteps, Problem
from jaxsv.numerics.safe import safe_sqrt, tiny

# The mesh covers every path's drift and this many of its deviations. The spot ends beyond
# with a chance of 2e-8, and a wider mesh would thin the nodes where they matter.
_DEVIATIONS = 5.5
# Gives the mesh a width in the log spot where there is neither variance nor drift.
_LEAST_REACH = 1e-3
# A focus is this many deviations wide: diffusion spreads a kink over one, and the price is steeper
# at a barrier. It is no less than this share of the mesh, lest it draw in all the nodes.
_PAYOFF_WIDTH, _BARRIER_WIDTH, _LEAST_WIDTH = 1.0, 0.5, 1e-4
# A front that a drift carries off a barrier is followed once it is this many deviations clear.
_FRONT_DEVIATIONS = 2
# The points at which to look for the payoff's kink: far more than nodes, and paid for only once.
_PROBES = 2048
# Gives a payoff with no curvature even weights, and is nothing beside those of a kink.
_LEAST_WEIGHT = 1e-12


def plan_meshes(
    problem: Problem, moves: ConditionalSteps, spots: jax.Array, nodes: int, bridge: str
) -> Mesh:
    """The mesh before each step and after the last. Only the barriers move it differentiably.

    It has one focus where the payoff bends and one at each barrier. A focus follows the drift and
    widens with the variance still to come, as the bend in the price does.
    """
    moves, spots = lax.stop_gradient((moves, spots))
    mean, residual, variance = (
        jnp.where(moves.live[:, None], x, 0.0)
        for x in (moves.whole_mean(), moves.residual, moves.variance)
    )
    low, high = _ends(problem, moves.fixing is None, mean, residual, spots)
    span = lax.stop_gradient(high - low)
    drift, accrued = (jnp.cumsum(jnp.append(0.0, x.mean(axis=1))) for x in (mean, variance))
    steps = jnp.maximum(moves.live.sum(), 1)
    least = (_LEAST_WIDTH * span) ** 2 + accrued[-1] / steps

    def until(node: jax.Array | int) -> tuple[jax.Array, jax.Array]:
        return drift[node] - drift, jnp.sqrt(accrued[node] - accrued + least)

    shift, deviation = until(-1)
    kink, breadth = lax.stop_gradient(_locate_curvature(problem, low, high))
    centres, widths = [kink - shift], [_PAYOFF_WIDTH * deviation + breadth]
    if moves.fixing is not None:
        last = len(mean)
        ends = jnp.where(moves.fixing & moves.live, jnp.arange(1, last + 1), last)
        shift, deviation = until(jnp.append(lax.cummin(ends, reverse=True), last))
    for level, side in problem.barriers():
        if moves.fixing is not None:
            centres.append(level - shift)
            widths.append(_PAYOFF_WIDTH * deviation)
            continue
        if bridge == "exact":
            # A strong drift toward the barrier carries a front inward; one away thins its layer.
            inward = jnp.maximum(-side * shift - _FRONT_DEVIATIONS * deviation, 0.0)
            layer = _BARRIER_WIDTH * deviation**2 / (deviation + jnp.maximum(side * shift, 0.0))
        else:
            # These all but miss a touch, except from within s²/√I of the barrier.
            own, whole = (
                jnp.full_like(drift, x.mean(1).sum() / steps) for x in (residual, variance)
            )
            inward = safe_sqrt((whole - own) / 2) * (bridge == "shift")
            layer = own * lax.rsqrt(whole + tiny())
        centres.append(level + side * inward)
        widths.append(jnp.maximum(layer, _LEAST_WIDTH * span))
    ones = jnp.ones_like(drift)
    return Mesh.of(low * ones, high * ones, list(zip(centres, widths, strict=True)), nodes)


def _ends(
    problem: Problem, continuous: bool, mean: jax.Array, residual: jax.Array, spots: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """As far as any path takes any spot, or a barrier that comes first."""
    drift = jnp.cumsum(mean, axis=0)
    reach = _DEVIATIONS * jnp.sqrt(jnp.cumsum(residual, axis=0))
    down, up = (jnp.maximum(jnp.max(reach + x), 0.0) + _LEAST_REACH for x in (-drift, drift))
    if not continuous:
        return spots.min() - down, spots.max() + up
    spots = lax.stop_gradient(jnp.clip(spots, problem.lower, problem.upper))
    low, high = spots.min() - down, spots.max() + up
    return jnp.clip(low, min=problem.lower), jnp.clip(high, max=problem.upper)


def _locate_curvature(
    problem: Problem, low: jax.Array, high: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The mean and deviation of the payoff's squared curvature: the strike and zero, for a put."""
    x, gap = jnp.linspace(low, high, _PROBES, retstep=True)
    values = problem.payoff(x, gap**2 / 4) / problem.size(x)
    values /= jnp.where(jnp.any(values != 0), jnp.max(abs(values)), 1.0)
    weights = (jnp.diff(values, 2) / gap) ** 2 + _LEAST_WEIGHT
    centre = jnp.average(x[1:-1], weights=weights)
    return centre, jnp.sqrt(jnp.average((x[1:-1] - centre) ** 2, weights=weights))
