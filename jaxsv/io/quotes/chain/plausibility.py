"""A check of the result as a whole. Each doubt is a warning, since odd markets do exist."""

import numpy as np

from jaxsv.io.quotes.chain.arbitrage import calendar_violations
from jaxsv.io.quotes.chain.cash import cash_at_expiry
from jaxsv.io.quotes.chain.chain import Chain
from jaxsv.io.quotes.chain.curves import Carry, days, percents
from jaxsv.io.quotes.request import Request, option

# No policy rate has been under −0.75 %, and few markets pay more than this.
_LOWEST_RATE, _HIGHEST_RATE = -0.02, 0.25
# A rate between expiries this far from their zero rates, if it moves a discount factor so much.
_RATE_JUMP, _DISCOUNT_JUMP = 0.05, 0.005
# How far a log forward may lie above and below the spot carried at the rate: at once, and then by
# a yield a year. The lowest yield is a coin's basis, and the highest a cost of borrowing.
_STALE_SPOT, _ONE_DIVIDEND = 0.03, 0.07
_LOWEST_YIELD, _HIGHEST_YIELD = -0.15, 0.25
# A pegged currency, and a share on the eve of a takeover vote.
_LOWEST_VOL, _HIGHEST_VOL = 0.01, 3.0
# An event lifts a vol above both its neighbours by less than this factor, and none sinks one.
_VOL_SPIKE = 2.0
# Vols near the money that differ by this share of themselves have different inputs behind them.
_VOL_MISMATCH = 0.15
# Real chains lose a quote in a hundred to arbitrage.
_MOST_ARBITRAGE = 0.2


def check_result(chain: Chain, carry: Carry, request: Request) -> None:
    kept = np.isin(carry.maturity, chain["maturity"])
    maturity, vol = carry.maturity[kept], _at_the_money(chain)
    if request.rate is None:
        _check_rates(maturity, carry.rate[kept], request)
    _check_parity(maturity, carry.forward[kept], carry.parity_forward[kept], vol, request)
    _check_vols(maturity, vol, request)
    _check_dropped(chain, request)
    if chain.has("on_futures"):  # each expiry has an underlying of its own
        return
    if chain["level"][0] > 0 and request.dividend is None:
        forward = carry.forward + cash_at_expiry(request.cash, carry.maturity, carry.rate)
        _check_yields(maturity, carry._replace(forward=forward).dividend_yield()[kept], request)
    _check_forwards(maturity, carry.forward[kept], request)
    _check_calendar(chain, request)


def _at_the_money(chain: Chain) -> np.ndarray:
    moneyness = chain["strike"] / chain["forward"]
    return np.array([np.interp(1.0, moneyness[e], chain["vol"][e]) for e in chain.expiries()])


def _check_rates(maturity: np.ndarray, rate: np.ndarray, request: Request) -> None:
    odd = (rate < _LOWEST_RATE) | (rate > _HIGHEST_RATE)
    if odd.any():
        request.warn(
            f"A rate of {percents(rate[odd])} is implausible, at {days(maturity[odd])} days; "
            f"{option('rate', 'R')} gives the right one."
        )
    gap = np.diff(maturity)
    between = np.diff(rate * maturity) / gap
    jump = np.minimum(np.abs(between - rate[1:]), np.abs(between - rate[:-1]))
    if (odd := (jump > _RATE_JUMP) & (jump * gap > _DISCOUNT_JUMP)).any():
        request.warn(
            f"The rates jump at {days(maturity[1:][odd])} days, and need an implausible "
            f"{percents(between[odd])} since the expiry before; {option('rate', 'R')} gives one."
        )


def _check_yields(maturity: np.ndarray, dividend: np.ndarray, request: Request) -> None:
    lowest, highest = (
        _LOWEST_YIELD - _STALE_SPOT / maturity,
        _HIGHEST_YIELD + _ONE_DIVIDEND / maturity,
    )
    odd = (dividend < lowest) | (dividend > highest)
    if odd.any():
        request.warn(
            f"The forwards at {days(maturity[odd])} days are implausible beside the spot, and "
            f"need a dividend yield of {percents(dividend[odd])}. Check the spot and the "
            "expiries, unless these are options on futures."
        )


def _check_parity(
    maturity: np.ndarray,
    forward: np.ndarray,
    by_parity: np.ndarray,
    vol: np.ndarray,
    request: Request,
) -> None:
    # At the money, a wrong forward parts the vols of calls and puts by its error over the vega.
    error = np.abs(np.log(forward / by_parity))
    odd = error * np.sqrt(2 * np.pi / maturity) > _VOL_MISMATCH * vol
    if odd.any():
        request.warn(
            f"At {days(maturity[odd])} days the forwards lie up to {error[odd].max():.2%} from "
            "those of put-call parity, so calls and puts disagree on the vol. Check the spot, "
            "the rate and the dividends."
        )


def _check_forwards(maturity: np.ndarray, forward: np.ndarray, request: Request) -> None:
    level = np.log(forward)
    odd = _outside_neighbours(level) > _ONE_DIVIDEND + _HIGHEST_YIELD * _shorter_gap(maturity)
    if odd.any():
        request.warn(
            f"The forwards at {days(maturity[odd])} days are implausible beside those of the "
            "expiries around them. Does the file mix underlyings, or adjusted contracts?"
        )


def _outside_neighbours(values: np.ndarray) -> np.ndarray:
    """How far each value lies above or below both its neighbours. The two ends have zero."""
    padded = np.pad(values, 1, mode="edge")
    return np.abs(values - np.median([padded[:-2], values, padded[2:]], axis=0))


def _shorter_gap(maturity: np.ndarray) -> np.ndarray:
    gaps = np.diff(maturity, prepend=maturity[0], append=maturity[-1])
    return np.minimum(gaps[:-1], gaps[1:])


def _check_vols(maturity: np.ndarray, vol: np.ndarray, request: Request) -> None:
    odd = (vol < _LOWEST_VOL) | (vol > _HIGHEST_VOL)
    odd |= _outside_neighbours(np.log(vol)) > np.log(_VOL_SPIKE)
    if odd.any():
        request.warn(
            f"A vol of {percents(vol[odd])} at the money is implausible, at "
            f"{days(maturity[odd])} days. Check the units, the quote date and the expiries."
        )


def _check_dropped(chain: Chain, request: Request) -> None:
    dropped = chain.dropped["arbitrage"]
    if dropped > _MOST_ARBITRAGE * (dropped + chain.size):
        request.warn(
            f"{dropped} of {dropped + chain.size} quotes allowed arbitrage and were left out, "
            "which puts the rest in doubt. Are they stale, or of several dates or underlyings?"
        )


def _check_calendar(chain: Chain, request: Request) -> None:
    moneyness = chain["strike"] / chain["forward"]
    low = calendar_violations(
        moneyness, chain["maturity"], chain["vol"], chain["bid"], chain["ask"]
    )
    if low.any():
        request.warn(
            f"There is calendar arbitrage: {low.sum()} of the quotes, at "
            f"{days(np.unique(chain['maturity'][low]))} days, have less total variance than an "
            "earlier expiry. They are kept, and no model can fit both."
        )
