"""One quote for each option that a file lists more than once."""

import numpy as np

from jaxsv.io.quotes.chain.chain import Chain
from jaxsv.io.quotes.request import Request
from jaxsv.times import DAYS_A_YEAR

# Quotes of one option conflict if they differ by more than rounding would, in log, and their
# spreads do not meet.
_DIFFERENT_LEVEL = 0.02
# Spreads are compared to this many decimals, so that equal ones tie despite binary rounding.
_SPREAD_DECIMALS = 10
# A cubic through this many undisputed strikes judges a conflict, if it lies between them or
# beyond them by less than they span.
_NEIGHBOURS = 4
_OPTION = ("maturity", "sign", "strike")


def repeats(chain: Chain, *roles: str) -> np.ndarray:
    """Which quotes have the same values as the one before."""
    return np.r_[False, np.all([np.diff(chain[role]) == 0 for role in roles], axis=0)]


def drop_duplicates(chain: Chain, request: Request) -> None:
    """Keep the quote that agrees with the strikes beside it; then the tightest; then the last."""
    if chain.has("series"):
        # Morning and evening settlement share a date but not a smile: keep the fuller series.
        series = chain["series"]
        fullest = [np.bincount(series[expiry]).argmax() for expiry in chain.expiries()]
        chain.drop(series != chain.per_quote(np.array(fullest)), "duplicate")
    spread = np.nan_to_num(chain["high"] - chain["low"]).round(_SPREAD_DECIMALS)
    later_first = -np.arange(chain.size)
    chain.take(np.lexsort((later_first, spread, *(chain[role] for role in reversed(_OPTION)))))
    starts = np.flatnonzero(~repeats(chain, *_OPTION))
    disputed = _conflicting(chain, starts)
    kept, unjudged = starts.copy(), 0
    sound = _Sound(chain, starts[~disputed])
    for group in np.flatnonzero(disputed):
        rivals = slice(starts[group], starts[group + 1] if group + 1 < len(starts) else None)
        distance = np.abs(np.log(chain["quote"][rivals]) - sound.log_quote_at(starts[group]))
        unjudged += bool(np.isnan(distance[0]))
        kept[group] += np.argmin(distance)  # the first, where they are NaN
    if disputed.any():
        _warn(chain, starts[disputed], unjudged, request)
    chain.drop(~np.isin(np.arange(chain.size), kept), "duplicate")


def _conflicting(chain: Chain, starts: np.ndarray) -> np.ndarray:
    quote = chain["quote"]
    ratio = np.maximum.reduceat(quote, starts) / np.minimum.reduceat(quote, starts)
    meet = np.maximum.reduceat(chain["low"], starts) <= np.minimum.reduceat(chain["high"], starts)
    return (np.log(ratio) > _DIFFERENT_LEVEL) & ~meet


class _Sound:
    """The undisputed quotes, in order of smile and strike."""

    def __init__(self, chain: Chain, index: np.ndarray) -> None:
        self.index, self.strike, self.level = index, chain["strike"], np.log(chain["quote"])
        self.smile = np.cumsum(~repeats(chain, "maturity", "sign"))

    def log_quote_at(self, place: int) -> float:
        """What the strikes beside a quote say of it, or NaN if too few do."""
        middle = np.searchsorted(self.index, place)
        near = self.index[max(middle - _NEIGHBOURS, 0) : middle + _NEIGHBOURS]
        near = near[self.smile[near] == self.smile[place]]
        near = near[np.argsort(np.abs(self.strike[near] - self.strike[place]))[:_NEIGHBOURS]]
        offset = self.strike[near] - self.strike[place]
        if len(near) < 2 or np.abs(offset).min() > np.ptp(offset):
            return np.nan
        return float(np.linalg.solve(np.vander(offset / np.ptp(offset)), self.level[near])[-1])


def _warn(chain: Chain, disputed: np.ndarray, unjudged: int, request: Request) -> None:
    strike, days = chain["strike"][disputed[0]], chain["maturity"][disputed[0]] * DAYS_A_YEAR
    judged = "The one that agrees with the strikes beside it was kept."
    arbitrary = (
        f"For {unjudged} no other strike could decide, and the tightest, then the last, was kept. "
        "Does the file mix dates, underlyings, or calls and puts?"
    )
    verdicts = [judged] * (unjudged < len(disputed)) + [arbitrary] * (unjudged > 0)
    request.warn(
        f"Duplicate quotes conflict for {len(disputed)} of the options, such as the strike "
        f"{strike:g} at {days:.0f} days. {' '.join(verdicts)}"
    )
