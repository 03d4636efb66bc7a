"""How far the log spot gets under a leverage, when the noise beneath it goes a given distance."""

from typing import Any

import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.market import Market

# Moves of the log spot, a fifth apart. Beyond the last, the spot or the chance of it is negligible.
_MOVES = np.append(0.0, np.geomspace(1e-5, 10.0, 72))
# Where the leverage vanishes, the spot goes no further.
_LEAST_LEVERAGE = 1e-12


def log_moves(model: Any, market: Market, horizon: Real, distances: Real) -> tuple[Real, Real]:
    """Down from the lowest spot and up from the highest, for each of the distances.

    The noise must go ∫dx/L to move the log spot by x: that is Lamperti's transform.
    """
    xp = namespace(model, market, horizon, distances)
    middles = (_MOVES[1:] + _MOVES[:-1]) / 2
    log_spots = xp.stack([xp.log(market.spot.min()) - middles, xp.log(market.spot.max()) + middles])
    leverage = abs(xp.asarray(model.leverage_profile(log_spots, horizon)))
    # Where it has no value the mesh goes on, so that a solve gives NaN and not a number.
    costs = xp.diff(_MOVES) / xp.where(xp.isnan(leverage), 1.0, leverage + _LEAST_LEVERAGE)
    down, up = (xp.interp(distances, xp.append(0.0, xp.cumsum(x)), _MOVES) for x in costs)
    return down, up
