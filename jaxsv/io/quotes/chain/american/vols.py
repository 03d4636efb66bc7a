"""From American prices to the vols of their European twins."""

import numpy as np

from jaxsv.io.quotes.chain.american.prices import american_prices, live_spot, spots
from jaxsv.io.quotes.chain.black import prices_of, vols_of
from jaxsv.io.quotes.chain.chain import Chain
from jaxsv.io.quotes.chain.curves import Carry
from jaxsv.io.quotes.request import Request, option

# Secant steps settle in three or four. A step this short leaves far less than itself to go.
_MOST_STEPS, _SETTLED = 10, 2e-4
# Where the price moves less than this share of a European's with the vol, the option is about to
# be exercised, and a tick is a large error in its vol.
_LEAST_SLOPE = 0.2
# So is the lattice's own error, where the price exceeds the exercise value by this share of the
# premium or less.
_LEAST_TIME_VALUE = 0.1
# Spots this close look alike in a note.
_SAME_SPOT = 1e-5


def to_european(chain: Chain, carry: Carry, request: Request) -> None:
    """Correct the "vol", "bid" and "ask" that the prices gave when they were taken as European.

    That apparent vol is nearly linear in the true one, and so is a better target than the price.
    """
    target = chain["vol"]
    # A bid with no time value is the American's zero bid: the mid then says little.
    has_no_bid = chain["bid"] == 0
    vol, slope = target.copy(), np.ones(chain.size)
    tried, seen = np.full((2, chain.size), np.nan)
    active = np.arange(chain.size)
    for _ in range(_MOST_STEPS):
        some = chain.part(active)
        apparent = vols_of(some, american_prices(some, vol[active], carry, request)[0])
        secant = (apparent - seen[active]) / (vol[active] - tried[active])
        slope[active] = np.where(np.isfinite(secant), secant, slope[active])
        tried[active], seen[active] = vol[active], apparent
        step = (apparent - target[active]) / np.maximum(slope[active], _LEAST_SLOPE)
        vol[active] = np.maximum(vol[active] - step, vol[active] / 2)
        if not len(active := active[np.abs(step) > _SETTLED]):
            break
    for side in ("bid", "ask"):
        chain[side] = np.maximum(vol + (chain[side] - target) / np.maximum(slope, _LEAST_SLOPE), 0)
    chain["vol"], chain["lowered"] = vol, target - vol
    unsolved = np.isin(np.arange(chain.size), active) | np.isnan(vol) | (slope < _LEAST_SLOPE)
    exercise_value = chain["sign"] * (spots(chain, carry, request) - chain["strike"])
    premium = chain["quote"] - prices_of(chain, vol)
    is_near = chain["quote"] - exercise_value < _LEAST_TIME_VALUE * premium
    chain.drop(
        unsolved | is_near | has_no_bid | (chain["low"] <= exercise_value), "at its exercise value"
    )


def describe_conversion(chain: Chain, carry: Carry, request: Request) -> None:
    dividends = "the cash dividends given and a yield" if request.cash.times.size else "a yield"
    request.note(
        "Quotes are treated as American, and turned into European vols. Each price loses its "
        f"Black-Scholes premium of early exercise, under {dividends} that matches the forward. "
        f"That lowers the vols by up to {100 * max(chain['lowered'].max(), 0):.2f} points."
    )
    is_share, spot = not chain.has("on_futures"), live_spot(carry, request)
    if is_share and abs(spot / carry.spot - 1) > _SAME_SPOT:
        request.note(f"Exercise is at a spot of {spot:.6g}, which the first forwards show.")
    if request.exercise_on_eve:
        request.note("A call is exercised for its dividend by the day before the ex-date.")
    if is_share and not request.cash.times.size:
        request.note(
            "A yield misses the premium of a call before an ex-date; "
            f"{option('dividends', 'FILE')} gives the cash dividends, if there are any."
        )
