"""The local vol after a move of the spot that leaves the implied vols still."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Scalar, namespace
from jaxsv.formulas.implied_vol import implied_vol
from jaxsv.methods.finite_difference.interpolation import interpolate
from jaxsv.methods.finite_difference.scheme import Operator
from jaxsv.methods.finite_difference.spot_mesh import SpotMesh
from jaxsv.models.equation import Coefficients
from jaxsv.models.local.table import VolTable
from jaxsv.programs.jit import program

# On a forward of 1, a price below this says too little of its vol.
_LEAST_PRICE = 1e-9
# Vols held by strike allow arbitrage where the density is nearly zero. The local variance there
# changes by at most this factor.
_MOST_CHANGE = 4.0
_ORDER = 4


def by_moneyness(table: VolTable, move: Scalar) -> VolTable:
    """For a spot that is higher by the share `move`."""
    return table.with_numbers(log_forwards=table.log_forwards + _log_move(table, move))


@program(quick=True, label="a local vol for another spot")
def by_strike(table: VolTable, move: Scalar) -> VolTable:
    """In the total implied variance w at log moneyness x, Dupire's formula is σ² = ẇ/g, where
    g = (1 − x w′/2w)² + terms in w alone. At a fixed strike, only that x moves."""
    nodes, shift = table.nodes(), _log_move(table, move)
    total = _implied_variance(table)
    middle, growth = (total[1:] + total[:-1]) / 2, jnp.diff(total, axis=0)
    skew = jnp.asarray(jnp.gradient(middle, nodes, axis=1)) / (2 * middle)
    old = growth / (jnp.diff(table.times)[:, None] * table.local_vol**2)
    ratio = 1 + ((1 - (nodes - shift) * skew) ** 2 - (1 - nodes * skew) ** 2) / old
    ratio = jnp.where(old > 0, jnp.clip(ratio, 1 / _MOST_CHANGE, _MOST_CHANGE), 1.0)
    log_vol = jnp.log(table.local_vol) - jnp.log(jnp.nan_to_num(ratio, nan=1.0)) / 2
    places = jnp.clip(nodes + shift, nodes[0], nodes[-1])
    local_vol = jnp.exp(interpolate(nodes, len(nodes), log_vol.T, places, _ORDER).T)
    return by_moneyness(table, move).with_numbers(local_vol=local_vol)


def _log_move(table: VolTable, move: Scalar) -> Scalar:
    """Of the pure stock, which takes all of the spot's move."""
    xp = namespace(table, move)
    escrowed = 0.0 if table.escrows is None else table.escrows[0] / xp.exp(table.log_forwards[0])
    return xp.log1p(move * (1 + escrowed))


def _implied_variance(table: VolTable) -> jax.Array:
    """At each time and node, by Dupire's forward equation. NaN where the price is negligible."""
    strikes, no = jnp.exp(jnp.pad(table.nodes(), (1, 0), mode="edge")), jnp.array(False)
    mesh = SpotMesh.of(strikes, 1, no, no, no)
    operator = Operator(mesh, None, None)

    def step(prices: jax.Array, cell: tuple[Scalar, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length, vol = cell
        prices += operator.change(prices, Coefficients(1.0), 0.0, length, 0.0, jnp.pad(vol, (1, 0)))
        return prices, prices[1:].min(axis=1)

    calls_and_puts = jnp.maximum((mesh.spots[:, None] - 1) * jnp.array([-1.0, 1.0]), 0.0)
    _, prices = lax.scan(step, calls_and_puts, (jnp.diff(table.times), table.local_vol))
    strikes = strikes[1:]
    # A put is a multiple of the call at the inverse strike.
    as_calls = jnp.where(prices > _LEAST_PRICE, prices / jnp.minimum(strikes, 1.0), jnp.nan)
    deviation = implied_vol(as_calls, 1.0, jnp.maximum(strikes, 1 / strikes), 1.0)
    return jnp.pad(deviation**2, [(1, 0), (0, 0)])
