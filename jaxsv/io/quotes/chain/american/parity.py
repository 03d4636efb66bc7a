"""The rates and forwards at which American calls and puts agree on the vol.

Call less put is no line for Americans. So each round prices the pairs near the money, and takes a
Gauss-Newton step in each expiry's log forward and rate. A pair whose side in the money is about to
be exercised then counts for nothing, as it should: its price depends on neither.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsv.io.quotes.chain.american.prices import american_prices, spots
from jaxsv.io.quotes.chain.black import vols_of
from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.curves import Carry, find_carry, underlying_by_expiry, with_carry
from jaxsv.io.quotes.chain.parity import Parity, pair_widths
from jaxsv.io.quotes.chain.rate_curve import smooth_rates
from jaxsv.io.quotes.chain.shapes import pairs
from jaxsv.io.quotes.request import Request, option
from jaxsv.times import DAYS_A_YEAR

# So many pairs an expiry, evenly through this many deviations about the spot, or the nearest few.
_PAIRS, _REACH, _FEWEST_PAIRS = 14, 2.0, 6
# A Black-Scholes premium may be this far off under a skew, as a share of itself.
_PREMIUM_ERROR = 0.25
# Wide enough to step over the lattice's ripples: in vol and in deviations as a share, and in rate.
_BUMP, _RATE_BUMP = 0.05, 0.0025
# Rounds end once no log forward or log discount factor moves by the first, in deviations. After a
# move of the second, the slopes are found again, and in the last round it is a failure.
_SETTLED, _STALE_SLOPES, _MOST_ROUNDS = 2e-3, 6e-2, 12
# The longest steps: in deviations of the log forward, in rate, and in log vol.
_LONGEST_FORWARD_STEP, _LONGEST_RATE_STEP, _LONGEST_VOL_STEP = 0.5, 0.05, 0.5
# Cauchy's weight halves at this many median residuals, and at no less than this many widths: a
# smaller scale would let a few pairs that fit by chance outvote the rest.
_CAUCHY, _LEAST_SCALE, _REWEIGHTINGS = 3.5, 0.25, 5
# With the right inputs, under a tenth of real pairs miss by more than their width.
_MOST_MISSES = 0.25
# The gain in log likelihood that shows exercise on the eve of an ex-date, and is no accident.
_EVIDENCE = 2.0
# A rate known no better than this is worth a warning.
_USEFUL_RATE_ERROR = 0.015


class _Slopes(NamedTuple):
    """Of each price, the inner side of every pair in the first row and the outer in the second."""

    log_vol: np.ndarray
    log_forward: np.ndarray
    rate: np.ndarray


class _Fit(NamedTuple):
    """Where the rounds ended, with each pair's vol, and its miss in widths."""

    parity: Parity
    carry: Carry
    vol: np.ndarray
    slopes: _Slopes | None
    misses: np.ndarray
    is_settled: bool


def american_carry(chain: Chain, request: Request) -> Carry:
    """The market behind American prices."""
    unnoted = dataclasses.replace(request, notes=[])
    carry = find_carry(chain, unnoted)
    _mark_futures(chain, carry, request)
    _check_spot(chain, carry, request)
    both = _chosen_pairs(chain, spots(chain, carry, request))
    parity = None
    if both.size and not carry.rate_is_assumed:
        parity = _best_parity(chain, both, carry, request)
    carry = find_carry(chain, request, parity)
    if carry.rate_is_assumed:
        raise ValueError(
            "the premium of early exercise depends on the rate, which the file does not show: "
            f"give it with {option('rate', 'R')}"
        )
    if not carry.rate_is_stated and carry.parity.error.min() > _USEFUL_RATE_ERROR:
        request.warn(f"These American prices hardly show the rate: give {option('rate', 'R')}.")
    return carry


def _check_spot(chain: Chain, carry: Carry, request: Request) -> None:
    if chain["level"][0] > 0 or chain.has("on_futures"):
        return
    advice = (
        f"give it with {option('spot', 'S')}, or {option('futures', '')} if they are on futures"
    )
    if len(carry.forward) < 2 or (
        np.isfinite(carry.parity_forward).sum() < 2 and not chain.has("forward")
    ):
        raise ValueError(f"the premium of early exercise depends on the spot: {advice}")
    request.warn(f"The premiums of early exercise rest on an implied spot: {advice}.")


def _mark_futures(chain: Chain, carry: Carry, request: Request) -> None:
    """Options are on futures if they share one forward and no spot, or each has it as its spot."""
    underlying = underlying_by_expiry(chain, request)
    if underlying is None:
        is_one = len(carry.forward) > 1 and np.ptp(carry.forward) == 0
        on_futures = is_one and not chain["level"][0] > 0
    else:
        # A share's price also differs by expiry if it moved during the download.
        gap = np.abs(carry.forward - underlying).max()
        on_futures = gap < np.abs(carry.forward - carry.spot).max() / 2
    if on_futures and not chain.has("on_futures"):
        request.note("The options are taken to be on futures: each expiry's forward is its future.")
        chain["on_futures"] = np.ones(chain.size)


def _chosen_pairs(chain: Chain, spot: np.ndarray) -> Chain:
    """The sides in the money, and then their other sides, each with its pair's "width"."""
    call, put = pairs(chain, chain["price"])
    above = (chain["strike"] - spot)[call]
    straddle = chain["price"][call] + chain["price"][put]
    chosen: list[int] = []
    for maturity in np.unique(chain["maturity"][call]):
        (listed,) = np.nonzero(chain["maturity"][call] == maturity)
        nearest = listed[np.argsort(np.abs(above[listed]))]
        # At the money a straddle is worth √(2/π) of a deviation.
        deviation = median(straddle[nearest[:_FEWEST_PAIRS]]) * np.sqrt(np.pi / 2)
        count = max(np.sum(np.abs(above[listed]) < _REACH * deviation), _FEWEST_PAIRS)
        within = np.sort(nearest[:count])
        chosen += set(within[np.linspace(0, len(within) - 1, _PAIRS).round().astype(int)])
    inner, outer = np.where(above >= 0, [put, call], [call, put])[:, chosen]
    both = chain.part(np.r_[inner, outer])
    both["width"] = np.tile(pair_widths(chain, call, put)[chosen], 2)
    return both


def _best_parity(chain: Chain, both: Chain, carry: Carry, request: Request) -> Parity:
    """Listed calls are last exercised on the eve of an ex-date, and a model's just before it.

    That matters only close to one, and there the prices show which it is.
    """
    vol = vols_of(with_carry(both, carry), both["price"]).reshape(2, -1)[1]
    fit = _settle(chain, both, carry, vol, None, request)
    if request.cash.times.size:
        on_eve = dataclasses.replace(request, exercise_on_eve=True)
        other = _settle(chain, both, fit.carry, fit.vol, fit.slopes, on_eve)
        if np.log1p(fit.misses**2).sum() - np.log1p(other.misses**2).sum() > _EVIDENCE:
            fit, request.exercise_on_eve = other, True
    count = np.sum(np.abs(fit.misses) > 1)
    if not fit.is_settled or count > _MOST_MISSES * len(fit.misses):
        request.warn(
            f"As Americans, {count} of {len(fit.misses)} pairs of calls and puts disagree on the "
            "vol by more than their spreads, so the forwards and any implied rate are in doubt. "
            f"Check the spot, {option('rate', 'R')} and {option('dividends', 'FILE')}."
        )
    return fit.parity


def _settle(
    chain: Chain,
    both: Chain,
    carry: Carry,
    vol: np.ndarray,
    slopes: _Slopes | None,
    request: Request,
) -> _Fit:
    unnoted = dataclasses.replace(request, notes=[])
    expiry = carry.expiry_of(both)[: len(vol)]
    deviation = np.nan_to_num(median(vol), nan=1.0) * np.sqrt(carry.maturity)
    # Expiries of a few days settle last, and are seldom kept.
    is_kept, move = np.rint(carry.maturity * DAYS_A_YEAR) >= request.min_days, 0.0
    for _ in range(_MOST_ROUNDS):
        price, premium = american_prices(both, np.tile(vol, 2), carry, request)
        if slopes is None or move > _STALE_SLOPES:
            slopes = _slopes(both, price, vol, deviation, carry, request)
        miss = (price - both["price"]).reshape(2, -1)
        width = np.hypot(both["width"], _PREMIUM_ERROR * premium).reshape(2, -1).max(axis=0)
        rows = _inner_at_outer_vol(miss, slopes) / width[:, None]
        parity = _step(rows, expiry, deviation, carry)
        carry, before = find_carry(chain, unnoted, parity), carry
        log_forward, rate = np.log(carry.forward / before.forward), carry.rate - before.rate
        moved = slopes.log_forward[1] * log_forward[expiry] + slopes.rate[1] * rate[expiry]
        vol_step = (miss[1] + moved) / slopes.log_vol[1]
        vol = vol * np.exp(-np.clip(vol_step, -_LONGEST_VOL_STEP, _LONGEST_VOL_STEP))
        moves = np.abs([log_forward / deviation, rate * carry.maturity / deviation])[:, is_kept]
        move = max(moves.max(initial=0.0), _BUMP * median(np.abs(vol_step)))
        if move < _SETTLED:
            break
    return _Fit(parity, carry, vol, slopes, np.nan_to_num(rows[:, 0]), move < _STALE_SLOPES)


def _slopes(
    both: Chain,
    price: np.ndarray,
    vol: np.ndarray,
    deviation: np.ndarray,
    carry: Carry,
    request: Request,
) -> _Slopes:
    def change(vol: np.ndarray, carry: Carry) -> np.ndarray:
        bumped, _ = american_prices(both, np.tile(vol, 2), carry, request)
        return (bumped - price).reshape(2, -1)

    expiry = carry.expiry_of(both)[: len(vol)]
    by_vol = change(vol * np.exp(_BUMP), carry) / _BUMP
    by_forward = change(vol, carry._replace(forward=carry.forward * np.exp(_BUMP * deviation)))
    by_rate = np.zeros_like(by_vol)
    if not carry.rate_is_stated:
        by_rate = change(vol, carry._replace(rate=carry.rate + _RATE_BUMP)) / _RATE_BUMP
    by_vol[1, ~(by_vol[1] > 0)] = np.nan
    return _Slopes(by_vol, by_forward / (_BUMP * deviation[expiry]), by_rate)


def _inner_at_outer_vol(miss: np.ndarray, slopes: _Slopes) -> np.ndarray:
    """By pair: the inner side's miss, and its two slopes, at a vol that fits the outer side."""
    sides = np.array([miss, slopes.log_forward, slopes.rate])
    return (sides[:, 0] - slopes.log_vol[0] / slopes.log_vol[1] * sides[:, 1]).T


def _step(rows: np.ndarray, expiry: np.ndarray, deviation: np.ndarray, carry: Carry) -> Parity:
    """Where the slopes say that the misses are least."""
    usable = np.isfinite(rows).all(axis=1)
    fits = [_fit_expiry(rows[usable & (expiry == i)]) for i in range(len(carry.maturity))]
    rate_step, error, forward_step, forward_per_rate = np.transpose(fits)

    def forwards(rate: np.ndarray) -> np.ndarray:
        step = forward_step + forward_per_rate * (rate - carry.rate)
        longest = _LONGEST_FORWARD_STEP * deviation
        return carry.forward * np.exp(np.clip(step, -longest, longest))

    rates = smooth_rates(carry.maturity, carry.rate + rate_step, error)
    nearer = carry.rate + np.clip(rates.rate - carry.rate, -_LONGEST_RATE_STEP, _LONGEST_RATE_STEP)
    return Parity(rates._replace(rate=nearer), forwards)


def _fit_expiry(rows: np.ndarray) -> tuple[float, float, float, float]:
    """The step in rate and its error; and the step in log forward, as a line in the rate's."""
    miss, by_forward, by_rate = rows.T
    if not by_forward.any():
        return np.nan, np.inf, np.nan, np.nan
    residual = miss - np.median(miss)
    for _ in range(_REWEIGHTINGS):
        scale = max(_CAUCHY * np.median(np.abs(residual)), _LEAST_SCALE)
        weights = 1 / (1 + (residual / scale) ** 2)
        along = weights * by_forward / (weights @ by_forward**2)
        forward_step, forward_per_rate = -along @ miss, -along @ by_rate
        # What is left of each once the forward has taken up all it can.
        left, lever = miss + by_forward * forward_step, by_rate + by_forward * forward_per_rate
        precision = weights @ lever**2 if len(miss) > 2 else 0.0
        rate_step = -(weights * lever) @ left / precision if precision else 0.0
        residual = left + lever * rate_step
    error = scale / np.sqrt(precision) if precision else np.inf
    return rate_step, error, forward_step, forward_per_rate
