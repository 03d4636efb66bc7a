"""Whether prices that were read as European look American."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain
from jaxsv.io.quotes.chain.curves import Carry
from jaxsv.io.quotes.chain.parity import Pairs, pairs_by_expiry, tick_size
from jaxsv.io.quotes.request import Request, option

# A parabola through fewer pairs leaves too little to judge it by, and from this many it is a cubic,
# since calls and puts that both have a premium bend the line both ways.
_FEWEST_PAIRS, _PAIRS_FOR_CUBIC = 5, 8
# Fisher's ratio for the bend. Noise on five pairs passes it one time in thirty, and on more never.
_LEAST_RATIO = 30
# The bend must be this many ticks deep, and this share of the pairs' usual width.
_LEAST_TICKS, _LEAST_WIDTHS = 3, 0.5
# The share of expiries that must bend. A short one has next to no premium.
_ENOUGH_EXPIRIES = 0.25
# Nobody pays to lend and to hold a share at once: a yield below this beside a negative rate is
# early exercise. So is a rate from parity that lies this far, and three errors, under a known one.
_LOWEST_YIELD, _RATE_SHORTFALL = -0.015, 0.02


def warn_if_american(chain: Chain, carry: Carry, request: Request) -> None:
    if evidence := _bent_parity(chain) or _low_rates(carry):
        request.warn(
            f"The prices look American, since {evidence}. If they are, the rates, forwards and "
            f"vols are wrong: read them with {option('exercise', 'american')}."
        )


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


def _low_rates(carry: Carry) -> str | None:
    """The premium of puts steepens the line, which reads as a low rate."""
    shown, error = carry.parity.rate, carry.parity.error
    if not np.isfinite(error).any():
        return None
    best = np.argmin(error)
    rate, dividend = carry.rate[best], carry.dividend_yield()[best]
    if rate - shown[best] > _RATE_SHORTFALL + 3 * error[best]:
        return f"parity shows a rate of {shown[best]:.1%} where it is {rate:.1%}"
    if rate + error[best] < 0 and dividend + error[best] < _LOWEST_YIELD:
        return f"they give a rate of {rate:.1%} and a dividend yield of {dividend:.1%}"
    return None
