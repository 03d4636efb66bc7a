"""Between the prices of a chain and its Black vols."""

import numpy as np

from jaxsv.formulas.implied_vol import implied_vol
from jaxsv.formulas.unit_call import unit_call
from jaxsv.io.quotes.chain.chain import Chain


def vols_of(chain: Chain, price: np.ndarray) -> np.ndarray:
    """The vol of a European at each price, or NaN."""
    intrinsic, scale, call_strike = _as_unit_call(chain)
    value = (price - intrinsic) / scale
    return np.array(implied_vol(value, forward=1.0, strike=call_strike, maturity=chain["maturity"]))


def prices_of(chain: Chain, vol: np.ndarray) -> np.ndarray:
    intrinsic, scale, call_strike = _as_unit_call(chain)
    return intrinsic + scale * unit_call(call_strike, chain["maturity"], vol)


def _as_unit_call(chain: Chain) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By parity and symmetry, any time value is that of a call at or above a forward of 1."""
    forward, strike, discount = chain["forward"], chain["strike"], chain["discount"]
    low, high = np.minimum(forward, strike), np.maximum(forward, strike)
    return discount * np.maximum(chain["sign"] * (forward - strike), 0), discount * low, high / low
