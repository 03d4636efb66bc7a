"""The greeks of a solve on a grid, from one program.

The spot enters only where the solution is read, so gamma and vanna cost nothing. Volga comes from
solves at two other vols: autodiff would miss that an exercise boundary moves with the vol.
"""

from typing import Any

import numpy as np

from jaxsv.arrays import KeyWords, Real, held, namespace
from jaxsv.estimate import pool
from jaxsv.market import Market
from jaxsv.methods.base import Split
from jaxsv.models.base import Model
from jaxsv.risk.second_order import SecondOrder, in_batches, with_spot
from jaxsv.risk.shifts import SPOT, VOL, Directions
from jaxsv.simulation.spacing import pace_of

# Heston under flat rates has ten directions.
_BATCH = 5
# As a share of the typical vol: wide enough to span several nodes of an exercise boundary.
_BUMP = 0.05
_LEAST_BUMP = 1e-4


def of_grid(split: Split, model: Model, market: Market, key: KeyWords, order: int) -> SecondOrder:
    """At an `order` of 1, volga is left out."""
    directions = Directions(model, market, split.pieces[0].market)
    batch = None if split.is_whole else _BATCH

    def along(chosen: np.ndarray, bump: Real = 0.0) -> Any:
        bump = namespace(bump).asarray(bump)
        return split.map(with_spot, model, key, directions.units(chosen), bump)

    def price_and_vega(bump: Real) -> tuple[Real, Real]:
        run, by_first, _ = along(np.full(batch or 1, VOL), bump)
        return run.replicates, by_first[0]

    run, by_first, by_both = in_batches(along, directions.count, batch)
    volga: Any = None
    if order == 2:
        bump = _bump(split, model)
        (down, vega_down), (up, vega_up) = price_and_vega(-bump), price_and_vega(bump)
        # The errors of these two differences cancel to the fourth order.
        of_prices = (up - 2 * run.replicates + down) / bump**2
        volga = pool(2 * of_prices - (vega_up - vega_down) / (2 * bump))
    gamma, vanna = pool(by_both[SPOT]), pool(by_both[VOL])
    return SecondOrder(run, directions.shifts(by_first), gamma, vanna, volga)


def _bump(split: Split, model: Model) -> Real:
    """It leaves today's vol above zero."""
    pace = held(pace_of(model))
    maturities = [held(piece.contract.maturities()).max() for piece in split.pieces]
    xp = namespace(pace, maturities)
    typical = xp.sqrt(pace.mean_variance(xp.asarray(maturities).max()))
    most = xp.where(pace.v0 > 0, xp.sqrt(pace.v0) / 2, typical)
    return xp.maximum(xp.minimum(_BUMP * typical, most), _LEAST_BUMP)
