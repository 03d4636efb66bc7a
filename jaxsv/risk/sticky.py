"""Delta, gamma and vanna of a local model that is refitted as the spot moves."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsv.arrays import KeyWords, Real, held, is_traced, namespace
from jaxsv.calibration.local.fitters import fit_leverage, fitter_for
from jaxsv.calibration.local.sticky import by_moneyness, by_strike
from jaxsv.estimate import Estimate, pool
from jaxsv.methods.base import Split
from jaxsv.pricing import Valuation

# The steps of the differences: of the spot, in deviations to the first maturity; of the vol, as a
# share of it.
_SPOT_STEP, _VOL_STEP = 0.06, 0.05
_LEAST_STEP = 1e-6
_MULTIPLES = (-2, -1, 0, 1, 2)
# The weights of five prices, and of the inner three. The error counts a share of their gap.
_FIRST = np.array([[1, -8, 0, 8, -1], [0, -6, 0, 6, 0]]) / 12
_SECOND = np.array([[-1, 16, -30, 16, -1], [0, 12, -24, 12, 0]]) / 12
_GAP_SHARE = 0.5


class StickyGreeks:
    """By differences of prices on one grid or one set of paths."""

    def __init__(self, valuation: Valuation, sticky: str) -> None:
        model: Any = valuation.model
        if not model.is_tabulated:
            raise ValueError(
                f"sticky is for LocalVol and LocalStochasticVol, which can follow any implied "
                f"vols: leave it out for {type(model).__name__}"
            )
        horizon = held(valuation.contract.maturities()).min() + _LEAST_STEP
        self.vol = held(model.table).mean_variance(horizon) ** 0.5
        self.step = _spot_step(valuation, _SPOT_STEP * self.vol * horizon**0.5)
        self.models = [_moved(model, k * self.step, sticky, valuation.key) for k in _MULTIPLES]

    def of(self, split: Split, spot: Real, key: KeyWords, order: int) -> dict[str, Estimate]:
        def prices(bump: Real) -> Real:
            runs = [
                _at_spot(split, 1 + k * self.step).run(model.bump_vol(bump), key).replicates
                for k, model in zip(_MULTIPLES, self.models, strict=True)
            ]
            return namespace(runs).stack(runs)

        middle, step, bump = prices(0.0), self.step * spot, _VOL_STEP * self.vol
        found = {"delta": _difference(_FIRST, middle / step)}
        if order == 2:
            vegas = (prices(bump) - prices(-bump)) / (2 * bump)
            found["gamma"] = _difference(_SECOND, middle / step**2)
            found["vanna"] = _difference(_FIRST, vegas / step)
        return found


def _spot_step(valuation: Valuation, usual: Real) -> Real:
    """As a share of the spot. Twice it stays short of any barrier."""
    contract, spot = held((valuation.contract, valuation.market.spot))
    xp = namespace(usual, contract, spot)
    for level in (x for x in contract.barrier_levels() or () if x is not None):
        usual = xp.minimum(usual, xp.min(abs(level / spot - 1)) / 3)
    return xp.maximum(usual, _LEAST_STEP)


def _moved(model: Any, move: Real, sticky: str, key: KeyWords) -> Any:
    table = model.table
    if sticky == "moneyness":
        return model.with_numbers(table=by_moneyness(table, move))
    moved = by_strike(table._with_fields(leverage=None), move)
    if table.leverage is not None:
        fitted = fit_leverage(fitter_for(model, None, key), moved, model.beneath())
        moved = moved.with_numbers(leverage=fitted.leverage)
    return model.with_numbers(table=moved if is_traced(moved) else jax.device_get(moved))


def _at_spot(split: Split, ratio: Real) -> Split:
    pieces = [
        replace(piece, market=piece.market.with_numbers(spot=ratio * piece.market.spot))
        for piece in split.pieces
    ]
    return split._replace(pieces=pieces)


def _difference(weights: np.ndarray, prices: Real) -> Estimate:
    xp = namespace(prices)
    five, three = (pool(xp.tensordot(row, prices, 1)) for row in weights)
    return Estimate(five.value, xp.hypot(five.stderr, _GAP_SHARE * (five.value - three.value)))
