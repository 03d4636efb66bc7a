"""A run's first derivatives with gamma, vanna and volga, from a program that holds it just once.

The directions are data. They go through the program a few at a time, however many there are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import KeyWords, Real, namespace
from jaxsv.estimate import Estimate, pool
from jaxsv.market import Market
from jaxsv.methods.base import Piece, Run, Split
from jaxsv.methods.job import in_narrow_chunks
from jaxsv.models.base import Model
from jaxsv.numerics.padding import repeat_last
from jaxsv.programs.jit import program
from jaxsv.risk.shifts import SPOT, VOL, Directions, Shifts
from jaxsv.risk.volga import follows_a_bump, from_vegas, volga

# The directions in one run. Heston under flat rates has ten, and a formula's pairs need one more.
# A simulation takes half, since volga needs a further run with only one.
_FORMULA_BATCH, _SIMULATION_BATCH = 11, 5
# Each node of a curve is a direction too, and costs a formula next to nothing.
_CURVE_BATCH = 64


class SecondOrder(NamedTuple):
    run: Run
    slopes: Shifts
    gamma: Estimate
    vanna: Estimate
    volga: Estimate


def of_formula(split: Split, model: Model, market: Market, key: KeyWords) -> SecondOrder:
    """By autodiff alone, along (spot, spot), (spot, vol), (vol, vol) and each other direction."""
    directions = Directions(model, market, split.pieces[0].market)
    firsts = np.array([SPOT, *range(directions.count)])

    def along(pairs: np.ndarray) -> Any:
        seconds = (1.0 * (pairs == 0), 1.0 * (pairs > 0))
        return split.map(_along_pairs, model, key, directions.units(firsts[pairs]), *seconds)

    batch = _CURVE_BATCH if market.curves() else _FORMULA_BATCH
    run, by_first, by_both = in_batches(along, len(firsts), None if split.is_whole else batch)
    return SecondOrder(run, directions.shifts(by_first[1:]), *map(pool, by_both[:3]))


def of_simulation(split: Split, model: Model, market: Market, key: KeyWords) -> SecondOrder:
    """Autodiff's second direction is the spot alone. That does not move the volatility's paths, so
    their steps are differentiated only once."""
    directions = Directions(model, market, split.pieces[0].market)
    narrow, batch = in_narrow_chunks(split), None if split.is_whole else _SIMULATION_BATCH

    def along(chosen: np.ndarray, bump: Real = 0.0) -> Any:
        bump = namespace(bump).asarray(bump)
        return narrow.map(with_spot, model, key, directions.units(chosen), bump)

    def vega_at(bump: Real) -> Real:
        _, by_first, _ = along(np.full(batch or 1, VOL), bump)
        return by_first[0]

    run, by_first, by_both = in_batches(along, directions.count, batch)
    if follows_a_bump(model, split.pieces[0].contract):
        pathwise = from_vegas(split, model, by_first[VOL], vega_at)
    else:
        vol = directions.units(np.array([VOL]))
        _, _, (pathwise,) = narrow.map(_along_pairs, model, key, vol, np.zeros(1), np.ones(1))
    if split.smooths_payoff:
        run = split.run(model, key)
    return SecondOrder(
        run,
        directions.shifts(by_first),
        gamma=pool(by_both[SPOT]),
        vanna=pool(by_both[VOL]),
        volga=volga(split, model, key, run.replicates, pathwise),
    )


def in_batches(along: Callable[[np.ndarray], Any], count: int, batch: int | None) -> Any:
    """`along` for all the indices below `count`: its run, and its other results joined."""
    batch = batch or count
    batches = repeat_last(np.arange(count), count + -count % batch).reshape(-1, batch)
    runs, *results = zip(*map(along, batches), strict=True)
    return runs[0], *(namespace(parts).concatenate(parts)[:count] for parts in results)


@program(label="greeks")
def _along_pairs(
    piece: Piece, model: Model, key: KeyWords, firsts: Shifts, spots: jax.Array, vols: jax.Array
) -> tuple[Run, jax.Array, jax.Array]:
    """The run, its derivatives along `firsts`, and theirs along so much of spot and of vol."""
    still = Shifts.none(model, piece.market)

    def along(first: Shifts, *second: jax.Array) -> tuple[Any, ...]:
        def with_slope(spot: jax.Array, vol: jax.Array) -> tuple[Run, Run]:
            at = still._replace(spot=spot, vol=vol)
            return jax.jvp(lambda shifts: shifts.run(piece, model, key), (at,), (first,))

        (run, by_first), (_, by_both) = jax.jvp(with_slope, (still.spot, still.vol), second)
        return run, by_first.replicates, by_both.replicates

    return jax.vmap(along, out_axes=(None, 0, 0))(firsts, spots, vols)


@program(quick=Piece.compiles_quickly, label="greeks")
def with_spot(
    piece: Piece, model: Model, key: KeyWords, firsts: Shifts, bump: jax.Array
) -> tuple[Run, jax.Array, jax.Array]:
    """At a `bump` of the vol: the run, its derivatives along `firsts`, and theirs in the spot."""

    def with_slopes(spot: jax.Array) -> tuple[Run, jax.Array]:
        at = Shifts.none(model, piece.market)._replace(spot=spot, vol=bump)

        def along(first: Shifts) -> tuple[Run, jax.Array]:
            run, change = jax.jvp(lambda shifts: shifts.run(piece, model, key), (at,), (first,))
            return run, change.replicates

        return jax.vmap(along, out_axes=(None, 0))(firsts)

    (run, by_first), (_, by_both) = jax.jvp(with_slopes, (jnp.zeros(()),), (jnp.ones(()),))
    return run, by_first, by_both
