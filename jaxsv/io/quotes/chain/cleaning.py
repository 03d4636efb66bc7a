"""From every quote in a file to one sound implied vol for each strike and expiry."""

import jax
import numpy as np

from jaxsv.formulas.implied_vol import implied_vol
from jaxsv.io.quotes.chain.arbitrage import violations
from jaxsv.io.quotes.chain.chain import Chain, median
from jaxsv.io.quotes.chain.curves import settle_market
from jaxsv.io.quotes.chain.quoting import pairs, settle_price_unit
from jaxsv.io.quotes.layout.table import Table
from jaxsv.io.quotes.request import DAYS_A_YEAR, Request, option
from jaxsv.surface import Surface

# Vendors write vols outside these bounds where their own solver failed.
_PLAUSIBLE_VOLS = 0.005, 10.0
# Without bounds from the caller, an exchange's chain is cut at this many deviations at the money.
# A file with few strikes an expiry was cut by its author.
_WING, _FEW_STRIKES = 6.0, 30
_BATCH = 4096

_Source = tuple[str, ...]
_TWO_PRICES, _TWO_VOLS = ("bid", "ask"), ("bid_vol", "ask_vol")


def clean(chain: Chain, table: Table, request: Request) -> Surface:
    prices = _first_filled(chain, [_TWO_PRICES, ("mid",), ("last",), ("ask",), ("bid",)])
    chain["price"] = _middle(chain, prices)
    settle_price_unit(chain, request)
    source = _choose_source(chain, prices, request)
    headings = " and ".join(dict.fromkeys(repr(table[role].heading) for role in source))
    request.note(
        f"Vols are {'implied from the prices in' if source == prices else 'from'} {headings}."
    )
    request.note("Quotes are treated as European.")

    chain["paired"] = np.isin(np.arange(chain.size), pairs(chain, np.ones(chain.size)))
    _drop_unquoted(chain, source)
    _drop_duplicates(chain, request)
    market = settle_market(chain, request)
    _keep_maturities(chain, request)
    if source == prices:
        _keep_out_of_the_money(chain, float(market.spot))
        _imply_vols(chain, request)
    else:
        chain["vol"], chain["bid"], chain["ask"] = chain["quote"], chain["low"], chain["high"]
        _drop_implausible(chain)
        _keep_out_of_the_money(chain, float(market.spot))
    chain.take(np.lexsort((chain["strike"], chain["maturity"])))
    chain.drop(_repeats(chain, "maturity", "strike"), "duplicate")
    _keep_strikes(chain, request)
    moneyness = chain["strike"] / chain["forward"]
    chain.drop(
        violations(moneyness, *(chain[c] for c in ("maturity", "vol", "bid", "ask"))), "arbitrage"
    )
    two_sided = len(source) == 2
    return Surface(
        chain["strike"],
        chain["maturity"],
        chain["vol"],
        market,
        bid=chain["bid"] if two_sided else None,
        ask=chain["ask"] if two_sided else None,
        notes=tuple(request.notes),
        drop_counts=tuple(chain.dropped.items()),
    )


def _middle(chain: Chain, source: _Source) -> np.ndarray:
    """The mid of a bid and an ask, or a lone quote; NaN where it is absent, zero or crossed."""
    if not source:
        return np.full(chain.size, np.nan)
    low, high = chain[source[0]], chain[source[-1]]
    return np.where((low > 0) & (low <= high), (low + high) / 2, np.nan)


def _first_filled(chain: Chain, sources: list[_Source]) -> _Source:
    """The first source, in order of merit, that is not nearly empty beside another."""
    counts = [np.isfinite(_middle(chain, source)).sum() for source in sources]
    return next((s for s, n in zip(sources, counts, strict=True) if n > 0.2 * max(counts)), ())


def _choose_source(chain: Chain, prices: _Source, request: Request) -> _Source:
    """Live prices where their forwards can be known; otherwise the vendor's vols come first."""
    vols = _first_filled(chain, [_TWO_VOLS, ("vol",), ("ask_vol",), ("bid_vol",)])
    if not prices and not vols:
        raise ValueError("the file has strikes, but no price or vol above zero beside them")
    if request.quotes == "vols" or not prices or not chain.has("sign"):
        return vols or prices
    has_pairs = len(pairs(chain, chain["price"])[0]) >= 0.05 * np.isfinite(chain["price"]).sum()
    is_live = prices == _TWO_PRICES or (prices == ("mid",) and vols != _TWO_VOLS)
    return prices if request.quotes or not vols or (is_live and has_pairs) else vols


def _drop_unquoted(chain: Chain, source: _Source) -> None:
    chain["quote"] = _middle(chain, source)
    if len(source) == 2:
        chain["low"], chain["high"] = chain[source[0]], chain[source[1]]
        chain.drop(~(chain["high"] > 0), "no quote")
        chain.drop(~(chain["low"] > 0), "zero bid")
        chain.drop(chain["low"] > chain["high"], "crossed")
    chain.drop(np.isnan(chain["quote"]), "no quote")


def _repeats(chain: Chain, *roles: str) -> np.ndarray:
    """Which quotes have the same values as the one before."""
    return np.r_[False, np.all([np.diff(chain[role]) == 0 for role in roles], axis=0)]


def _drop_duplicates(chain: Chain, request: Request) -> None:
    if chain.has("series"):
        # Morning and evening settlement share a date but not a smile: keep the fuller series.
        series = chain["series"]
        fullest = [np.bincount(series[expiry]).argmax() for expiry in chain.expiries()]
        chain.drop(series != chain.spread_out(np.array(fullest)), "duplicate")
    spread = np.nan_to_num(chain["high"] - chain["low"]).round(10)
    later_first = -np.arange(chain.size)
    chain.take(np.lexsort((later_first, spread, chain["strike"], chain["sign"], chain["maturity"])))
    repeated = _repeats(chain, "maturity", "sign", "strike")
    differs = repeated[1:] & (np.abs(np.diff(np.log(chain["quote"]))) > 0.02)
    if differs.sum() > 0.2 * chain.size:
        request.note(
            "Many options are quoted more than once, at different levels: the tightest, then the "
            "last, was kept. Does the file mix dates, underlyings, or calls and puts?"
        )
    chain.drop(repeated, "duplicate")


def _keep_maturities(chain: Chain, request: Request) -> None:
    # Whole days, so that 28 days counts as 28 in a file whose year has 365.25.
    advice = f"the maturities kept are set by {option('min-days', 'N')} and --max-days"
    for bound, beyond, reason in (
        (request.min_days, np.less, "under"),
        (request.max_days, np.greater, "over"),
    ):
        if bound is not None:
            days = np.rint(chain["maturity"] * DAYS_A_YEAR)
            chain.drop(beyond(days, bound), f"{reason} {bound:g} days", advice)


def _keep_out_of_the_money(chain: Chain, spot: float) -> None:
    """A file with one kind only has no other side to prefer, and keeps all its strikes."""
    if chain["sign"].min() < 0 < chain["sign"].max():
        wanted = np.where(chain["strike"] >= chain["forward"], 1, -1)
        # Some files have already chosen one side of each strike, by the spot.
        chosen = ~chain["paired"] & (chain["sign"] * (chain["strike"] - spot) >= 0)
        chain.drop((chain["sign"] != wanted) & ~chosen, "in the money")


def _imply_vols(chain: Chain, request: Request) -> None:
    intrinsic = np.maximum(chain["sign"] * (chain["forward"] - chain["strike"]), 0)
    moneyness = chain["strike"] / chain["forward"]
    theirs = chain["vol"]
    for role, price in (("vol", "quote"), ("bid", "low"), ("ask", "high")):
        # By parity and symmetry, any time value is that of a call at or above the forward.
        value = chain[price] / chain["discount"] - intrinsic
        scaled = value / np.minimum(chain["forward"], chain["strike"])
        chain[role] = _call_vols(scaled, np.maximum(moneyness, 1 / moneyness), chain["maturity"])
    near = np.abs(np.log(moneyness)) < 0.05
    gap = median((chain["vol"] - np.where(theirs > _PLAUSIBLE_VOLS[0], theirs, np.nan))[near])
    if np.isfinite(gap):
        request.note(
            f"Near the money, the vols lie {100 * gap:+.2f} vol points from the file's own."
        )
    chain["bid"] = np.where(chain["low"] > 0, np.nan_to_num(chain["bid"]), np.nan)
    unpriced = ~(chain["vol"] > 0) | (np.isnan(chain["ask"]) & (chain["high"] > 0))
    if unpriced.mean() > 0.5:
        raise ValueError(
            "most prices lie outside the bounds that the forward allows: check the spot, the "
            f"rates and the unit of the prices, or give {option('quotes', 'vols')} if they are vols"
        )
    chain.drop(unpriced, "arbitrage")
    chain["bid"], chain["ask"] = (
        np.minimum(chain["bid"], chain["vol"]),
        np.maximum(chain["ask"], chain["vol"]),
    )
    _drop_implausible(chain)


def _drop_implausible(chain: Chain) -> None:
    low, high = _PLAUSIBLE_VOLS
    chain.drop((chain["vol"] < low) | (chain["vol"] > high), "implausible vol", "check the units")


@jax.jit
def _batch_vols(price: jax.Array, strike: jax.Array, maturity: jax.Array) -> jax.Array:
    return implied_vol(price=price, forward=1.0, strike=strike, maturity=maturity, kind="call")


def _call_vols(price: np.ndarray, strike: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    """Implied vols on a forward of 1, in batches of one size so that all files share a program."""
    if np.isnan(price).all():
        return price
    padding = (0, -len(price) % _BATCH)
    columns = (
        np.pad(c, padding, mode="edge").reshape(-1, _BATCH) for c in (price, strike, maturity)
    )
    return np.concatenate(list(map(np.asarray, map(_batch_vols, *columns))))[: len(price)]


def _keep_strikes(chain: Chain, request: Request) -> None:
    moneyness = chain["strike"] / chain["forward"]
    if request.moneyness is not None:
        low, high = request.moneyness
        outside = (moneyness < low * (1 - 1e-12)) | (moneyness > high * (1 + 1e-12))
        chain.drop(outside, "outside the moneyness range", "it bounds strike over forward")
        return
    if max(expiry.stop - expiry.start for expiry in chain.expiries()) <= _FEW_STRIKES:
        return
    distance, vol = np.abs(np.log(moneyness)), chain["vol"]
    central = [np.median(vol[e][np.argsort(distance[e])[:3]]) for e in chain.expiries()]
    deviation = chain.spread_out(np.array(central)) * np.sqrt(chain["maturity"])
    if np.any(far := distance > _WING * deviation):
        request.note(
            f"Strikes beyond {_WING:g} standard deviations are left out; "
            f"{option('moneyness', 'LO HI')} sets other bounds."
        )
        chain.drop(far, "far wing")
