"""The market behind a chain: what the caller gives, then the file, then put-call parity."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.parity import Pairs, fit_forward, fit_rates
from jaxsv.io.quotes.chain.quoting import pairs
from jaxsv.io.quotes.request import Request, option
from jaxsv.market import Curve, Market, accrued

# A chain whose strikes all lie this factor to one side of the forward has a wrong spot or unit.
_FAR_FROM_FORWARD = 2
# Rates that differ only by the rounding of a log over a maturity are one rate, given without it.
_FLAT_CURVE, _RATE_DECIMALS = 1e-13, 14
# No pair counts as tighter than this share of the median, lest a locked quote take all the weight.
_TIGHTEST_WIDTH = 0.25
# Room for 30 years at nearly 10 %, and for negative rates. A column outside is something else.
_LOWEST_DISCOUNT, _HIGHEST_DISCOUNT = 0.05, 1.5
# The years between two forwards that give a carry: closer ones magnify their noise, and further
# ones say less of the short end.
_CARRY_BASELINE = 0.2
# The carry to a forward nearer than this, in years, is mostly noise: 0.1 % in it is 2 % a year.
_SHORTEST_CARRY = 0.05
# How far the first log forward may lie from the log spot: room for a stale spot, and for carry
# a year. Both are generous, since they are there to catch a wrong number and not an odd market.
_SPOT_SLACK, _CARRY_SLACK = 0.1, 0.3
# A smaller relative range in the underlying's price may be the spot moving during a download.
_SPOT_JITTER = 0.002


def infer_market(chain: Chain, request: Request) -> Market:
    """Give each quote its "forward" and "discount", and return the market that has them."""
    maturity = chain.median_by_expiry("maturity")
    expiries = _pairs_by_expiry(chain)
    rate = _rates(chain, maturity, expiries, request)
    discount = np.exp(-rate * maturity)
    forward, spot = _forwards(chain, maturity, expiries, rate, request)
    chain["forward"], chain["discount"] = chain.per_quote(forward), chain.per_quote(discount)
    if chain.has("of_forward"):
        chain["strike"] = chain["strike"] * chain["forward"]
    moneyness = chain["strike"] / chain["forward"]
    if moneyness.min() > _FAR_FROM_FORWARD or moneyness.max() < 1 / _FAR_FROM_FORWARD:
        raise ValueError(
            f"the strikes, {chain['strike'].min():g} to {chain['strike'].max():g}, are nowhere "
            f"near the spot of {spot:g}: check it, or give {option('unit', 'strike=UNIT')}"
        )
    dividend = rate - np.log(forward / spot) / maturity
    return Market(spot, _curve(maturity, rate), _curve(maturity, dividend))


def _curve(maturity: np.ndarray, rates: np.ndarray) -> float | Curve:
    if np.ptp(rates) < _FLAT_CURVE:
        return round(float(rates[0]), _RATE_DECIMALS) + 0.0  # the sum turns −0.0 into 0.0
    return Curve(maturity, rates)


def _pairs_by_expiry(chain: Chain) -> list[Pairs]:
    price = chain["price"]
    call, put = pairs(chain, price)
    spread = chain["ask"] - chain["bid"]
    width = np.hypot(spread[call], spread[put])
    typical = median(width[width > 0])
    if typical > 0:
        width = np.fmax(width, typical * _TIGHTEST_WIDTH)
    else:
        # Without spreads, the dearer pairs are further from the money, and the less reliable.
        width = np.sqrt(price[call] + price[put])
    columns = chain["strike"][call], price[call] - price[put], width
    edges = np.searchsorted(chain["maturity"][call], chain.median_by_expiry("maturity")[1:])
    split = map(Pairs, *(np.split(column, edges) for column in columns))
    return [some.near_the_money() if len(some.strike) else some for some in split]


def _zero_rates(given: float | Curve, maturity: np.ndarray) -> np.ndarray:
    if isinstance(given, Curve):
        return np.asarray(accrued(given, maturity)) / maturity
    return np.full(len(maturity), given)


def _interpolated(values: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.interp(maturity, maturity[known], values[known]) if known.any() else values


def _stated(chain: Chain, name: str, maturity: np.ndarray, request: Request) -> np.ndarray:
    """The rates or dividend yields that the caller or the file gives; else all NaN."""
    given = getattr(request, name)
    if given is not None:
        return _zero_rates(given, maturity)
    stated = _interpolated(chain.median_by_expiry(name), maturity)
    if np.isfinite(stated).all():
        request.note(f"The file's {name}s, {_range(stated)}, are taken as continuously compounded.")
    return stated


def _range(rates: np.ndarray) -> str:
    low, high = (f"{100 * rate + 0.0:.2f} %" for rate in (rates.min(), rates.max()))
    return low if low == high else f"{low} to {high}"


def _rates(
    chain: Chain, maturity: np.ndarray, expiries: list[Pairs], request: Request
) -> np.ndarray:
    rate = _stated(chain, "rate", maturity, request)
    if np.isfinite(rate).all():
        return rate
    discount = chain.median_by_expiry("discount")
    plausible = (discount > _LOWEST_DISCOUNT) & (discount < _HIGHEST_DISCOUNT)
    if plausible.any():
        request.note("Discount factors are the file's.")
        return _interpolated(-np.log(np.where(plausible, discount, np.nan)) / maturity, maturity)
    rate = fit_rates(expiries, maturity)
    if np.isfinite(rate).all():
        request.note(f"Rates, {_range(rate)}, are from put-call parity.")
        return rate
    request.note(f"The file shows no rate, so it is zero; {option('rate', 'R')} gives one.")
    return np.zeros(len(maturity))


def _forwards(
    chain: Chain, maturity: np.ndarray, expiries: list[Pairs], rate: np.ndarray, request: Request
) -> tuple[np.ndarray, float]:
    spot = chain["level"][0]
    chain["forward"] = np.where(chain["forward"] > 0, chain["forward"], np.nan)
    forward, origin = chain.median_by_expiry("forward"), "the file's"
    if request.dividend is not None and spot > 0:
        carry = rate - _zero_rates(request.dividend, maturity)
        request.note("Forwards are from the spot, the rates and the dividend yield given.")
        return spot * np.exp(carry * maturity), spot
    if np.isnan(forward).all():
        discount = np.exp(-rate * maturity)
        forward = np.array(list(map(fit_forward, expiries, discount)))
        origin = "from put-call parity"
        if np.isnan(forward).all():
            return _cost_of_carry_forwards(chain, maturity, rate, request), spot
    request.note(f"Forwards are {origin}.")
    if request.dividend is not None:
        request.note("The dividend yield given is not used, since there is no spot to apply it to.")
    known = np.isfinite(forward)
    times, logs = maturity[known], np.log(forward[known])
    if not spot > 0:
        later = min(np.searchsorted(times, times[0] + _CARRY_BASELINE), len(times) - 1)
        drift = (logs[later] - logs[0]) / (times[later] - times[0]) if later else rate[0]
        spot = float(np.exp(logs[0] - drift * times[0]))
        request.note(f"The file has no spot, so {spot:.6g} was implied from the forwards.")
    elif abs(logs[0] - np.log(spot)) > _SPOT_SLACK + _CARRY_SLACK * times[0]:
        raise ValueError(
            f"the spot of {spot:g} is far from the first forward, {np.exp(logs[0]):g}, which is "
            f"{origin}: give the right one with {option('spot', 'S')}"
        )
    if not known.all():
        request.note(f"For {np.sum(~known)} of {len(known)} expiries the forward is interpolated.")
    inside = np.interp(maturity, [0, *times], [np.log(spot), *logs])
    # Beyond the last known forward, its carry goes on, unless it is too short to be trusted.
    drift = (logs[-1] - np.log(spot)) / times[-1] if times[-1] > _SHORTEST_CARRY else rate[-1]
    return np.exp(inside + drift * np.maximum(maturity - times[-1], 0)), spot


def _cost_of_carry_forwards(
    chain: Chain, maturity: np.ndarray, rate: np.ndarray, request: Request
) -> np.ndarray:
    """Forwards where nothing shows them but the spot."""
    spot = chain["level"][0]
    if not spot > 0:
        raise ValueError(
            "the file has no spot, no forwards and no calls and puts to imply them from: "
            f"give the spot with {option('spot', 'S')}"
        )
    dividend = _stated(chain, "dividend", maturity, request)
    if np.isfinite(dividend).all():
        return spot * np.exp((rate - dividend) * maturity)
    underlying = chain.median_by_expiry("spot")
    if request.spot is None and np.all(underlying > 0) and np.ptp(underlying) > _SPOT_JITTER * spot:
        request.note("The underlying's price differs by expiry, and is taken as the forward.")
        return underlying
    request.note(
        f"The file shows no dividend yield, so it is zero; {option('dividend', 'Q')} gives one."
    )
    if chain.has("price") and not (chain.has("vol") or chain.has("bid_vol")):
        request.note("Nothing in the file confirms these forwards, and the vols depend on them.")
    return spot * np.exp(rate * maturity)
