"""The American prices of a chain's options, at given vols and in a given market."""

import numpy as np

from jaxsv.io.quotes.chain.american.premium import Underlying, exercise_premium
from jaxsv.io.quotes.chain.black import prices_of
from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.curves import Carry, with_carry
from jaxsv.io.quotes.request import Request
from jaxsv.market import Curve

# In so many years, a yield or a cost of borrowing has not yet moved the forward.
_SOON = 0.045
# A larger gap is no late spot, but something that the yield should explain.
_STALEST_SPOT = 0.003


def spots(chain: Chain, carry: Carry, request: Request) -> np.ndarray:
    """What each quote is exercised into: its own future, or the spot."""
    if chain.has("on_futures"):
        return carry.forward[carry.expiry_of(chain)]
    return np.full(chain.size, live_spot(carry, request))


def live_spot(carry: Carry, request: Request) -> float:
    """The spot as the options were quoted, since a file's may be from after their close.

    A call that is exercised before a near ex-date is worth the spot, so cents matter. Where the
    dividends are known, the first forwards show it.
    """
    if request.spot is not None or not request.cash.times.size:
        return carry.spot
    spot = median(carry.parity_spot[carry.maturity < _SOON])
    return spot if abs(spot / carry.spot - 1) < _STALEST_SPOT else carry.spot


def american_prices(
    chain: Chain, vol: np.ndarray, carry: Carry, request: Request
) -> tuple[np.ndarray, np.ndarray]:
    """The prices, and the premiums in them, of Americans whose Europeans have these Black vols."""
    premium, spot = np.full(chain.size, np.nan), spots(chain, carry, request)
    curve = request.rate if request.rate is not None else Curve(carry.maturity, carry.rate)
    cash = request.cash, request.exercise_on_eve
    for maturity, forward, zero in zip(carry.maturity, carry.forward, carry.rate, strict=True):
        # Implied rates are too noisy to give the forward rates between them.
        rate = curve if carry.rate_is_stated else zero
        (own,) = np.nonzero((chain["maturity"] == maturity) & (vol > 0))
        if len(own):
            underlying = Underlying(spot[own[0]], forward, maturity, rate, *cash)
            terms = chain["strike"][own], chain["sign"][own], vol[own]
            premium[own] = exercise_premium(underlying, *terms)
    return prices_of(with_carry(chain, carry), vol) + premium, premium
