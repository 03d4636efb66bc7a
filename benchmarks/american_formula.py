"""American prices and implied vols under Black-Scholes, beside QuantLib's fixed point."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

import jaxsv as sv
from benchmarks.common import Row, best_time
from benchmarks.peers import DAY_COUNT, TODAY

SPOT, RATE, DIVIDEND, ACCURACY = 100.0, 0.05, 0.02, 2e-5
ENGINE = ql.QdFpAmericanEngine
# An option, and the quote of its vol.
Listed = tuple[ql.VanillaOption, ql.SimpleQuote]


class Chain(NamedTuple):
    strike: np.ndarray
    days: np.ndarray
    vol: np.ndarray
    kind: np.ndarray

    def at(self, chosen: np.ndarray) -> "Chain":
        return Chain(*(column[chosen] for column in self))

    def prices(self, vol: Any) -> Any:
        return sv.american_price(SPOT, self.strike, self.days / 360, vol, RATE, DIVIDEND, self.kind)


def random_chain(size: int = 1000) -> Chain:
    """Calls and puts of a week to two years, within two deviations. Each has a vol of its own."""
    random = np.random.default_rng(0)
    days, vol = random.integers(7, 721, size), random.uniform(0.15, 0.5, size)
    strike = SPOT * np.exp(random.uniform(-2, 2, size) * vol * np.sqrt(days / 360))
    return Chain(strike, days, vol, random.choice(["call", "put"], size))


class Peer:
    """QuantLib's options, which are built before the clock starts."""

    def __init__(self, chain: Chain, scheme: Any, equation: int = ENGINE.Auto) -> None:
        ql.Settings.instance().evaluationDate = TODAY
        spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
        curves = [
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, DAY_COUNT))
            for level in (DIVIDEND, RATE)
        ]

        def built(kind: int, strike: float, days: int) -> Listed:
            """With a vol of its own, since a shared one would notify every option of a change."""
            vol = ql.SimpleQuote(0.2)
            flat = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(vol), DAY_COUNT)
            surface = ql.BlackVolTermStructureHandle(flat)
            process = ql.BlackScholesMertonProcess(spot, *curves, surface)
            exercise = ql.AmericanExercise(TODAY, TODAY + days)
            option = ql.VanillaOption(ql.PlainVanillaPayoff(kind, strike), exercise)
            option.setPricingEngine(ENGINE(process, scheme, equation))
            return option, vol

        kinds = np.where(chain.kind == "call", ql.Option.Call, ql.Option.Put)
        self.terms = list(zip(*(x.tolist() for x in (kinds, *chain[:2])), strict=True))
        self.options, self.chain = list(itertools.starmap(built, self.terms)), chain

    def price(self, listed: Listed, vol: float) -> float:
        option, quote = listed
        quote.setValue(0.0)  # which discards the cached price, even if the vol is the same
        quote.setValue(vol)
        return option.NPV()

    def prices(self) -> np.ndarray:
        return np.array(list(map(self.price, self.options, self.chain.vol.tolist())))

    def vols(self, prices: np.ndarray) -> np.ndarray:
        return np.array(list(map(self._vol, self.options, self.terms, prices.tolist())))

    def _vol(self, option: Listed, terms: tuple[int, float, int], price: float) -> float:
        """The secant method on the root of the time value, from the European's vol and vega.

        It takes its last step, without pricing again, once it is within ten times the accuracy.
        """
        kind, strike, days = terms
        time = days / 360
        forward, discount = SPOT * math.exp((RATE - DIVIDEND) * time), math.exp(-RATE * time)
        floor = max(kind * (SPOT - strike), kind * discount * (forward - strike), 0.0)
        deviation = ql.blackFormulaImpliedStdDev(kind, strike, forward, price, discount)
        d1 = math.log(forward / strike) / deviation + deviation / 2
        vega = discount * forward * math.sqrt(time / (2 * math.pi)) * math.exp(-d1 * d1 / 2)
        target, vol = math.sqrt(price - floor), deviation / math.sqrt(time)
        slope, last, low = vega / (2 * target), None, 0.0
        for _ in range(50):
            value = self.price(option, vol)
            if floor > 0 and value < floor + ACCURACY and last is not None:
                low, vol = vol, (vol + last[0]) / 2  # exercised, where the value is flat
                continue
            miss = math.sqrt(max(value - floor, 0.0)) - target
            if last is not None:
                slope = (miss - last[1]) / (vol - last[0])
            last, vol = (vol, miss), max(vol - miss / slope, (vol + low) / 2)
            if abs(value - price) < 10 * ACCURACY:
                break
        return vol


def families() -> Iterator[list[tuple[str, Callable[[Chain], Peer]]]]:
    """For each choice of the other settings, the inner quadratures from the cheapest up."""
    sizes = itertools.product("AB", (2, 3, 4, 6, 8), (5, 6, 8, 12), (17, 25, 41))
    for equation, iterations, nodes, points in sizes:
        schemes = [(inner, iterations, nodes, points) for inner in (15, 25, 29, 33, 39, 45, 55)]
        yield [
            (
                f"QuantLib QdFp, FP-{equation}, (l, m, n, p) = {scheme}",
                functools.partial(
                    Peer,
                    scheme=ql.QdFpLegendreScheme(*scheme),
                    equation=getattr(ENGINE, f"FP_{equation}"),
                ),
            )
            for scheme in schemes
        ]


def fastest_peer(chain: Chain, exact: np.ndarray) -> tuple[float, str, Callable[[Chain], Peer]]:
    """The seconds, name and maker of the quickest scheme that is accurate on every option."""
    rough = Peer(chain, ENGINE.fastScheme()).prices()
    # Most schemes fail, and the options that are hardest for a rough one show that soonest.
    hardest = np.argsort(-abs(rough - exact))[:8]
    timings = []
    for family in families():
        for name, make in family:
            if not abs(make(chain.at(hardest)).prices() - exact[hardest]).max() <= ACCURACY:
                continue
            peer = make(chain)
            if abs(peer.prices() - exact).max() <= ACCURACY:
                timings.append((best_time(peer.prices, 2), name, make))
                break
    return min(timings, key=lambda timing: timing[0])


def exact_prices(chain: Chain) -> np.ndarray:
    return Peer(chain, ENGINE.highPrecisionScheme()).prices()


def require_accuracy(whose: str, prices: Any, exact: np.ndarray, accuracy: float) -> None:
    error = np.abs(prices - exact).max()
    if not error <= accuracy:
        raise AssertionError(f"{whose} err by {error:.1e}, more than {accuracy:.1e}")


def measure() -> list[Row]:
    chain = random_chain()
    exact = exact_prices(chain)
    require_accuracy("our prices", chain.prices(chain.vol), exact, ACCURACY)
    peer_seconds, name, make = fastest_peer(chain, exact)
    ours = best_time(lambda: chain.prices(chain.vol), 20)
    rows = [("American prices to 2e-5, 1,000 options", name, ours, peer_seconds)]

    # A price that is all exercise value has no one vol, so other options take those places.
    chain = random_chain(1300)
    exact, signs = exact_prices(chain), np.where(chain.kind == "call", 1, -1)
    kept = np.flatnonzero(exact > signs * (SPOT - chain.strike) + 1e-3)[:1000]
    chain, exact = chain.at(kept), exact[kept]
    terms = (SPOT, chain.strike, chain.days / 360, RATE, DIVIDEND, chain.kind)
    jobs = {
        "our vols": functools.partial(sv.american_implied_vol, exact, *terms),
        "QuantLib's vols": functools.partial(make(chain).vols, exact),
    }
    # A vol's error is that of its exact price. QuantLib has leeway, on a chain it was not tuned to.
    for (whose, job), leeway in zip(jobs.items(), (1, 2), strict=True):
        repriced = exact_prices(chain._replace(vol=np.asarray(job())))
        require_accuracy(whose, repriced, exact, leeway * ACCURACY)
    ours, theirs = (best_time(job, 5) for job in jobs.values())
    return [*rows, ("American implied vols to 2e-5, 1,000 quotes", f"{name}, secant", ours, theirs)]
