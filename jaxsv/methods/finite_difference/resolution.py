"""How fine a grid is, and how three grids give a value and its error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.methods.finite_difference.factor_mesh import LEAST_NODES
from jaxsv.models.equation import FactorRange
from jaxsv.models.pace import Pace

# Each grid takes every so many of the finest one's spots and times.
STRIDES = (1, 2, 4)
# The coarsest grid needs a few more cells than the polynomial that reads it has points.
LEAST_CELLS = 32
# The time steps of the finest grid, for each of its cells in the spot.
_STEPS_PER_CELL = 3 / 8
# A boundary that applies at every time keeps the value rough, and needs this many times the steps.
BOUNDARY_STEPS = 1.5
# Those steps suit ξ²T/v and κT up to these. Beyond, they grow as the cube root, to a limit.
_USUAL_AGITATION, _USUAL_REVERSION, MOST_STEPS_RATIO = 30.0, 4.0, 5.0
# Jumps are explicit, and so stable up to about two in the longest step.
MOST_JUMPS = 20.0
# From this ξ²T/v the variance is near zero so often that a fixed mesh must be twice as fine.
_HIGH_AGITATION = 100.0
# So must any mesh from this correlation, as the equation hardly smooths in one direction.
_HIGH_CORRELATION = 0.95
# And where the factor ranges over more than so many e-folds.
_WIDE_RANGE = 8.0

# Weights on the three grids' values, from the finest. Richardson's extrapolation of the first two:
_BEST = np.array([4.0, -1.0, 0.0]) / 3
# Its error is judged by how far it moved from that of the last two, and by what it added. Either
# may be small by chance, so both are read at a state on each side too. The shares were set on the
# sweep of `benchmarks/coverage.py`.
_DOUBTS = np.array([0.45 * (_BEST - np.roll(_BEST, 1)), 0.3 * (_BEST - [1, 0, 0])])
# As a share of the value, what no refinement shows: the ends of the mesh, and rounding.
_UNSEEN = 5e-7


class Resolution(NamedTuple):
    """The finest grid's cells in the spot, a multiple of four, and its nodes in the factor."""

    cells: int
    nodes: int

    def doubled(self, times: int = 1) -> "Resolution":
        return Resolution(self.cells << times, self.nodes << times)

    def factor_counts(self) -> tuple[int, ...]:
        """The factor's differences are of fourth order, so its cells need only grow by √2."""
        return tuple(max(round((self.nodes - 1) / s**0.5) + 1, LEAST_NODES) for s in STRIDES)

    def steps(self) -> float:
        """Those of the finest grid, for an ordinary model."""
        return _STEPS_PER_CELL * self.cells


DEFAULT = Resolution(128, 24)
# Where a search for a loose tolerance starts.
ROUGH = Resolution(64, 12)
# Fewer nodes would leave two of the grids the same ones, and hide their error.
LEAST = Resolution(LEAST_CELLS, 10)


def agitation(pace: Pace, horizon: Real) -> Real:
    return pace.xi**2 * horizon / pace.mean_variance(horizon)


def needs_finer_grid(pace: Pace, extent: FactorRange, horizon: Real, is_fixed: bool) -> bool:
    is_agitated = is_fixed and agitation(pace, horizon) > _HIGH_AGITATION
    low, high = extent.angles()
    return bool(is_agitated or high - low > _WIDE_RANGE or abs(pace.rho) > _HIGH_CORRELATION)


def steps_ratio(pace: Pace, jumps: Any, horizon: Real) -> Real:
    """How many times the steps of an ordinary model this one needs."""
    xp = namespace(pace, jumps, horizon)
    stiffness = xp.maximum(
        agitation(pace, horizon) / _USUAL_AGITATION, pace.kappa * horizon / _USUAL_REVERSION
    )
    ratio = xp.cbrt(stiffness)
    if jumps is not None:
        ratio = xp.maximum(ratio, MOST_STEPS_RATIO * jumps.intensity * horizon / MOST_JUMPS)
    return xp.minimum(xp.maximum(ratio, 1.0), MOST_STEPS_RATIO)


def extrapolations(values: jax.Array) -> jax.Array:
    """Replicates whose mean is the best extrapolation, and whose standard error is its bias.

    The values have first axes over the grids, and over today's state and its two neighbours. The
    replicates are linear in them, so every greek gets its own error in the same way.
    """
    own = np.array([1.0, 0.0, 0.0])
    best = np.outer(_BEST, own)
    doubts = [np.outer(doubt, place) for doubt in _DOUBTS for place in np.eye(3)]
    doubts.append(_UNSEEN * best)
    count = 2 * len(doubts)
    spread = np.sqrt(count * (count - 1) / 2) * np.concatenate([doubts, np.negative(doubts)])
    return jnp.tensordot(best + spread, values, 2, precision="highest")
