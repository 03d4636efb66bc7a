"""Whether prices that were read as European look American."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain
from jaxsv.io.quotes.chain.curves import Carry
from jaxsv.io.quotes.chain.parity import Pairs, pairs_by_expiry, tick_size
from jaxsv.io.quotes.layout.table import Table
from jaxsv.io.quotes.request import Request, option
from jaxsv.io.quotes.text.cells import text

# A parabola through fewer pairs leaves too little to judge it by, and from this many it is a cubic,
# since calls and puts that both have a premium bend the line both ways.
_FEWEST_PAIRS, _PAIRS_FOR_CUBIC = 5, 8
# Fisher's ratio for the bend. Noise on five pairs passes it one time in thirty; on more, seldom.
_LEAST_RATIO = 30
# The bend must be this many ticks deep, and this share of the pairs' usual width.
_LEAST_TICKS, _LEAST_WIDTHS = 3, 0.5
# The share of expiries that must bend. A short one has next to no premium.
_ENOUGH_EXPIRIES = 0.25
# Nobody is paid to hold a share, so a yield below this is early exercise. So is a rate from parity
# that lies this far under a known one. Either must be so by this many of its errors.
_LOWEST_YIELD, _RATE_SHORTFALL, _ERRORS = -0.005, 0.005, 2
# Room for a stale spot, as a share of it.
_STALE_SPOT = 0.002
# Of the deep puts, this share may be offered below their exercise value, since some are stale.
_STALE_PUTS = 0.25
_AMERICAN = {"a", "am", "american"}


def warn_if_american(chain: Chain, table: Table, carry: Carry, request: Request) -> None:
    if evidence := _said_so(chain, table) or _bent_parity(chain) or _low_rates(chain, carry):
        request.warn(
            f"The prices look American, since {evidence}. If they are, the rates, forwards and "
            f"vols are wrong: read them with {option('exercise', 'american')}."
        )


def _said_so(chain: Chain, table: Table) -> str | None:
    if "style" in table and chain.has("price"):
        heading, cells = table["style"]
        if {text(cell).lower() for cell in {cells[row] for row in chain["row"]}} & _AMERICAN:
            return f"the column {heading!r} says so"
    return None


def _bent_parity(chain: Chain) -> str | None:
    """Call less put is straight in the strike, but for the premium of the side in the money."""
    judged = [some for some in pairs_by_expiry(chain) if len(some.strike) >= _FEWEST_PAIRS]
    bent = sum(_bends(some) or _bends(some.near_the_money()) for some in judged)
    if bent and bent >= _ENOUGH_EXPIRIES * len(judged):
        return f"call less put bends with the strike at {bent} of {len(judged)} expiries"
    return None


def _bends(pairs: Pairs) -> bool:
    strike, gap, width = pairs
    degree = 3 if len(strike) >= _PAIRS_FOR_CUBIC else 2
    powers = np.vander((strike - strike.mean()) / strike.std(), degree + 1)
    line, curve = (
        basis @ np.linalg.lstsq(basis / width[:, None], gap / width)[0]
        for basis in (powers[:, -2:], powers)
    )
    explained = np.sum(((curve - line) / width) ** 2) / (degree - 1)
    left = np.sum(((gap - curve) / width) ** 2) / (len(strike) - degree - 1)
    least_depth = max(_LEAST_TICKS * tick_size(gap), _LEAST_WIDTHS * np.median(width))
    return bool(explained > _LEAST_RATIO * left and np.ptp(curve - line) > least_depth)


def _low_rates(chain: Chain, carry: Carry) -> str | None:
    """The premium of puts steepens the line, which reads as a low rate and so as a low yield."""
    known = np.isfinite(carry.parity.error)
    if not known.any() or _has_puts_below_exercise(chain, carry):
        return None
    weights = carry.parity.error[known] ** -2.0
    error = _ERRORS * weights.sum() ** -0.5
    shown, rate, dividend, years = (
        np.average(values[known], weights=weights)
        for values in (carry.parity.rate, carry.rate, carry.dividend_yield(), carry.maturity)
    )
    if rate - shown > _RATE_SHORTFALL + error:
        return f"parity shows a rate of {shown:.1%} where it is {rate:.1%}"
    is_share = not (carry.rate_is_stated or chain.has("on_futures") or chain.has("coin"))
    if is_share and dividend + error + _STALE_SPOT / years < _LOWEST_YIELD:
        return f"they give a rate of {rate:.1%} and a dividend yield of {dividend:.1%}"
    return None


def _has_puts_below_exercise(chain: Chain, carry: Carry) -> bool:
    """As Europeans are, deep in the money under a positive carry, and Americans never."""
    ask = np.fmax(chain["ask"], chain["price"])
    forward = carry.forward[carry.expiry_of(chain)]
    exercise_value = chain["strike"] - carry.spot * (1 + _STALE_SPOT)
    # Those in which a European's time value is all but gone.
    deep = (chain["sign"] < 0) & (ask < exercise_value + (forward - carry.spot))
    below = deep & (ask < exercise_value)
    return bool(below.sum() > _STALE_PUTS * deep.sum())
