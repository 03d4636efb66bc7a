"""The leverage over one factor, by stepping the joint density forward.

Each step is the transpose of `FiniteDifference`'s step back. So it conserves the mass and the
forward exactly, and needs no boundary condition where the Feller condition fails.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.arrays import Scalar
from jaxsv.calibration.local.leverage import Fitted, Moments, first_ratio, fit_row, smoothed
from jaxsv.frozen import Frozen
from jaxsv.methods.finite_difference.factor_mesh import FactorMesh
from jaxsv.methods.finite_difference.scheme import Operator
from jaxsv.methods.finite_difference.spot_mesh import SpotMesh
from jaxsv.models.equation import FactorRange
from jaxsv.models.local.table import VolTable
from jaxsv.simulation.spacing import pace_of
from jaxsv.transforms.loops import entry

_FACTOR_NODES = 32
# A variance that breaks the Feller condition gathers near zero, so its mesh is finer there.
_CROWDING = 0.4
# About what the scheme's ripples leave on a node: always, and while the density spans few nodes.
_NEGLIGIBLE, _RIPPLE = 1e-5, 0.1
# In deviations of a cell. Without it, the leverage and the stiffest modes of the density excite
# each other.
_BANDWIDTH = 0.3
# A cell has a step for each so much of ξ²t/v, up to a limit.
_AGITATION_A_STEP, _MOST_STEPS = 0.5, 4


def mesh_of(table: VolTable) -> SpotMesh:
    """Its nodes on a forward of 1, after one at zero. Both ends are open."""
    spots, no = jnp.exp(jnp.pad(table.nodes(), (1, 0), mode="edge")), jnp.array(False)
    return SpotMesh.of(spots, 1, no, no, no)


class Density(Frozen):
    """A fit on a mesh over this range of the factor."""

    extent: FactorRange

    def leverage(self, table: VolTable, beneath: Any) -> Fitted:
        """A cell is stepped with the last cell's E[v | S], and again with what that shows."""
        nodes, equation = table.nodes(), _ForwardEquation(table, beneath, self.extent)
        pace, lengths = pace_of(beneath), jnp.diff(table.times)
        agitation = pace.xi**2 * lengths / pace.mean_variance(table.times[1:])
        counts = jnp.clip(jnp.ceil(agitation / _AGITATION_A_STEP), 1, _MOST_STEPS)

        def over_cell(state: tuple[jax.Array, jax.Array], cell: Any) -> tuple[Any, Fitted]:
            (density, ratio), (start, end, count, local_vol) = state, cell
            bandwidth = _BANDWIDTH * local_vol[table.middle] * jnp.sqrt(end - start)
            gap = table.width * table.spacing
            negligible = _NEGLIGIBLE + _RIPPLE * gap**2 / (table.mean_variance(end) * end)

            def turn(state: tuple[Any, Fitted], _: None) -> tuple[Any, Fitted]:
                used = state[1]
                later, moments = equation.advance(density, used.leverage, start, end, count)
                fitted = fit_row(smoothed(moments, nodes, bandwidth), local_vol, negligible)
                return (later, fitted), used

            trial = Fitted(ratio * local_vol, jnp.zeros_like(ratio))
            (later, next_trial), used = lax.scan(turn, (density, trial), length=2)
            return (later, next_trial.leverage / local_vol), entry(used, 1)

        start = equation.today(), first_ratio(pace.v0, len(nodes))
        cells = table.times[:-1], table.times[1:], counts, table.local_vol
        return lax.scan(jax.checkpoint(over_cell, prevent_cse=False), start, cells)[1]


class _ForwardEquation:
    """For probabilities in the shape (spot, factor), on the `mesh_of` a table."""

    def __init__(self, table: VolTable, beneath: Any, extent: FactorRange) -> None:
        mesh = mesh_of(table)
        extent = extent._replace(width=_CROWDING * extent.width)
        self.factor = FactorMesh.of(extent, (_FACTOR_NODES,), 0)
        self.operator = Operator(mesh, self.factor, None)
        self.equation = beneath.equation()
        self.at_forward = np.arange(len(mesh.spots)) == table.middle + 1

    def today(self) -> jax.Array:
        factor = jnp.asarray(self.equation.today)[None]
        return self.at_forward[:, None] * self.factor.at(jnp.eye(_FACTOR_NODES), factor)

    def advance(
        self, density: jax.Array, leverage: jax.Array, start: Scalar, end: Scalar, count: Scalar
    ) -> tuple[jax.Array, Moments]:
        """The density after so many steps, and the mean of its moments over them."""
        rates = self.equation.coefficients(self.factor.nodes, start, end)
        length, leverage = (end - start) / count, jnp.pad(leverage, (1, 0))

        def back(values: jax.Array) -> jax.Array:
            return self.operator.change(values, rates, 0.0, length, 0.0, leverage)

        def step(density: jax.Array, total: jax.Array) -> tuple[jax.Array, jax.Array]:
            (change,) = jax.linear_transpose(back, density)(density)
            return density + change, total + density + change / 2

        def turn(state: Any, number: jax.Array) -> tuple[Any, None]:
            return lax.cond(number < count, step, lambda *state: state, *state), None

        state = density, jnp.zeros_like(density)
        (later, total), _ = lax.scan(
            jax.checkpoint(turn, prevent_cse=False), state, jnp.arange(_MOST_STEPS)
        )
        mean = total[1:] / count
        return later, Moments(mean.sum(axis=1), (mean * rates.variance).sum(axis=1))
