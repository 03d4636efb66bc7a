"""The leverage over any number of factors, by Guyon and Henry-Labordère's particles.

All paths step together, and each cell's leverage comes from a smooth regression on them.
"""

import functools
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import KeyWords, PerPath, Real
from jaxsv.calibration.local.leverage import (
    Fitted,
    Moments,
    first_ratio,
    fit_row,
    halfway,
    smoothed,
)
from jaxsv.dynamics import Noise, Step
from jaxsv.frozen import Frozen
from jaxsv.leveraged import Expansion
from jaxsv.models.discretise import discretise
from jaxsv.models.local.table import VolTable
from jaxsv.numerics.safe import safe_divide
from jaxsv.random.keys import seeds_of
from jaxsv.schemes.base import Scheme
from jaxsv.simulation.chunks import Layout
from jaxsv.simulation.grid import Grid, plan_grid
from jaxsv.simulation.loop import Chunk
from jaxsv.simulation.spacing import pace_of

# In deviations of the log spot, at this many particles. It falls as the ninth root of their number.
_BANDWIDTH, USUAL_PARTICLES = 0.1, 2**16
# A node with fewer particles than this takes its leverage from its neighbours.
_FEW = 20


class Particles(Frozen):
    """The draws of a fit: one scramble of Sobol points, and a step for each cell."""

    grid: Grid
    key: KeyWords
    scheme: Scheme | None
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, table: VolTable, count: int, scheme: Scheme | None, key: KeyWords) -> Self:
        return cls(plan_grid(len(table.local_vol), np.float64(1.0)), key, scheme, count)

    def leverage(self, table: VolTable, beneath: Any) -> Fitted:
        dynamics = discretise(beneath, jnp.asarray(table.times), self.scheme, unweighted=True)
        layout, pace = Layout(1, self.count, 1, "sobol", False), pace_of(beneath)
        chunk = Chunk(self.grid, layout, seeds_of(self.key), jnp.uint32(0))
        # Reverse mode then keeps only what the factors gave the spot, and not their own steps.
        move = jax.checkpoint(functools.partial(_move, table), prevent_cse=False)

        def advance(carry: Any, cell: Any, noise: Noise) -> tuple[Any, Fitted]:
            (factors, spots), (constants, start, end, local_vol) = carry, cell
            *normals, own = noise.normals
            later, step = dynamics.step(factors, constants, Noise(tuple(normals), noise.stream))
            before, after = (dynamics.variance(x) + jnp.zeros(self.count) for x in (factors, later))
            draws = _Draws(step, own, pace.expected_variance(before, end - start), before, after)
            spots, fitted = move(spots, draws, start, end, local_vol)
            return (later, spots), fitted

        spots = jnp.zeros(self.count), first_ratio(pace.v0, table.local_vol.shape[1])
        cells = dynamics.constants, table.times[:-1], table.times[1:], table.local_vol
        start = chunk.spread(dynamics.initial), spots
        return chunk.walk(advance, start, cells, dynamics.noises + 1)[1]


class _Draws(NamedTuple):
    """Of one cell: the factors' step, the spot's normal, the integrated variance that was expected,
    and the variance at both ends."""

    step: Step
    normal: PerPath
    expected: PerPath
    before: PerPath
    after: PerPath


def _move(
    table: VolTable, spots: tuple[PerPath, Real], draws: _Draws, start: Real, end: Real, vol: Real
) -> tuple[tuple[PerPath, Real], Fitted]:
    """A trial with the last cell's ratio of leverage to local vol shows where the paths end."""
    (log_spot, ratio), count = spots, len(draws.normal)

    def moved(leverage: jax.Array) -> PerPath:
        along = functools.partial(table.along, leverage)
        return log_spot + Expansion.of(along, log_spot, draws.step, draws.expected).at(draws.normal)

    ends = _binned(table, log_spot, draws.before), _binned(table, moved(ratio * vol), draws.after)
    mass, variance = halfway(*ends)
    # The two ends give the variance's shape across the spots, and the step its exact level.
    variance *= safe_divide(jnp.mean(draws.step.variance), variance.sum() * (end - start))
    deviation = jnp.sqrt(table.mean_variance(end) * end)
    bandwidth = _BANDWIDTH * (USUAL_PARTICLES / count) ** (1 / 9) * deviation
    fitted = fit_row(smoothed(Moments(mass, variance), table.nodes(), bandwidth), vol, _FEW / count)
    return (moved(fitted.leverage), fitted.leverage / vol), fitted


def _binned(table: VolTable, log_spot: PerPath, variance: PerPath) -> Moments:
    """Each particle is shared between its two nodes, so the sums have a derivative."""
    below, share = table.place(log_spot)
    parts = jnp.stack([1 - share, (1 - share) * variance, share, share * variance], axis=1)
    sums = jnp.zeros((2 * table.middle, 4)).at[below].add(parts, mode="clip") / len(log_spot)
    return Moments(
        *(jnp.pad(sums[:, :2], [(0, 1), (0, 0)]) + jnp.pad(sums[:, 2:], [(1, 0), (0, 0)])).T
    )
