"""The local vol after a move of the spot that leaves the implied vols still."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.arrays import Scalar, namespace
from jaxsv.calibration.local.density import mesh_of
from jaxsv.formulas.implied_vol import implied_vol
from jaxsv.methods.finite_difference.interpolation import interpolate
from jaxsv.methods.finite_difference.scheme import Operator
from jaxsv.models.equation import Coefficients
from jaxsv.models.local.table import VolTable
from jaxsv.numerics.safe import safe_divide
from jaxsv.programs.jit import program

# A price says too little of its vol below this share of the forward, or while a deviation spans
# fewer nodes than this.
_LEAST_PRICE, _LEAST_GAPS = 1e-6, 12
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
    skew, old = _dupire_terms(table)
    ratio = 1 + ((1 - (nodes - shift) * skew) ** 2 - (1 - nodes * skew) ** 2) / old
    ratio = jnp.clip(ratio, 1 / _MOST_CHANGE, _MOST_CHANGE)
    log_vol = jnp.log(table.local_vol) - jnp.log(ratio) / 2
    places = jnp.clip(nodes + shift, nodes[0], nodes[-1])
    local_vol = jnp.exp(interpolate(nodes, len(nodes), log_vol.T, places, _ORDER).T)
    return by_moneyness(table, move).with_numbers(local_vol=local_vol)


def _log_move(table: VolTable, move: Scalar) -> Scalar:
    """Of the pure stock, which takes all of the spot's move."""
    xp = namespace(table, move)
    escrowed = 0.0 if table.escrows is None else table.escrows[0] / xp.exp(table.log_forwards[0])
    return xp.log1p(move * (1 + escrowed))


def _dupire_terms(table: VolTable) -> tuple[jax.Array, jax.Array]:
    """w′/2w and g. Where the prices are too small or too soon for the nodes, they are from the
    limit of short times, in which the implied vol is the local vol's harmonic mean."""
    nodes, lengths, slowness = table.nodes(), jnp.diff(table.times)[:, None], 1 / table.local_vol
    distance = jnp.cumsum(jnp.diff(nodes) * (slowness[:, 1:] + slowness[:, :-1]) / 2, axis=1)
    distance = jnp.pad(distance, [(0, 0), (1, 0)])
    distance -= distance[:, table.middle, None]
    harmonic = safe_divide(nodes, distance, table.local_vol)

    def slope(x: jax.Array) -> jax.Array:
        return jnp.asarray(jnp.gradient(x, nodes, axis=1))

    total = _implied_variance(table)
    middle, growth = (total[1:] + total[:-1]) / 2, jnp.diff(total, axis=0) / lengths
    skew, least = slope(middle) / (2 * middle), (_LEAST_GAPS * table.width * table.spacing) ** 2
    is_sound = (middle[:, table.middle, None] > least) & (growth > 0) & jnp.isfinite(skew)
    return (
        jnp.where(is_sound, skew, slope(harmonic) / harmonic),
        jnp.where(is_sound, growth, harmonic**2) * slowness**2,
    )


def _implied_variance(table: VolTable) -> jax.Array:
    """At each time and node, by Dupire's forward equation. NaN where the price is negligible."""
    mesh = mesh_of(table)
    operator = Operator(mesh, None, None)

    def step(prices: jax.Array, cell: tuple[Scalar, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length, vol = cell
        prices += operator.change(prices, Coefficients(1.0), 0.0, length, 0.0, jnp.pad(vol, (1, 0)))
        return prices, prices[1:].min(axis=1)

    calls_and_puts = jnp.maximum((mesh.spots[:, None] - 1) * jnp.array([-1.0, 1.0]), 0.0)
    _, prices = lax.scan(step, calls_and_puts, (jnp.diff(table.times), table.local_vol))
    strikes = mesh.spots[1:]
    # A put is a multiple of the call at the inverse strike.
    as_calls = jnp.where(prices > _LEAST_PRICE, prices / jnp.minimum(strikes, 1.0), jnp.nan)
    deviation = implied_vol(as_calls, 1.0, jnp.maximum(strikes, 1 / strikes), 1.0)
    return jnp.pad(deviation**2, [(1, 0), (0, 0)])
