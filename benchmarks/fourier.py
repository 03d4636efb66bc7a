"""Fourier prices and implied vols beside QuantLib's.

taskset -c 0 python -m benchmarks.fourier
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import jaxsv as sv

# The job, the peer, our seconds and the peer's seconds.
Row = tuple[str, str, float, float]

SPOT, RATE, ACCURACY = 100.0, 0.02, 1e-8
DAYS = (30, 61, 91, 182, 273, 365, 547, 730, 1095, 1825)
STRIKES = np.linspace(60.0, 150.0, 50)
MODELS = {
    "paper": (0.36, 5.0, 0.36, 0.2, -0.5),
    "index": (0.02, 2.5, 0.05, 1.1, -0.72),
    "hard": (0.04, 0.5, 0.04, 1.0, -0.9),
}
TODAY = ql.Date(2, 1, 2025)


def best_time(job: Callable[[], Any], repeats: int) -> float:
    """The shortest of several runs, after one to warm up."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        jax.block_until_ready(job())
        seconds.append(time.perf_counter() - start)
    return min(seconds[1:])


def quantlib_model(parameters: tuple[float, ...]) -> ql.HestonModel:
    ql.Settings.instance().evaluationDate = TODAY
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, level, ql.Actual365Fixed()))
        for level in (RATE, 0.0)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(SPOT))
    return ql.HestonModel(ql.HestonProcess(rate, dividend, spot, *parameters))


def engine_families(model: ql.HestonModel) -> Iterator[list[tuple[str, Callable[[], Any]]]]:
    """Each of QuantLib's ways to integrate, with its settings from the cheapest up."""
    analytic, rule = ql.AnalyticHestonEngine, ql.FourierIntegration
    yield [("exponential fitting", functools.partial(ql.ExponentialFittingHestonEngine, model))]
    for width in (8, 12, 16, 24, 32):
        yield [
            (f"COS, L={width}, N={n}", functools.partial(ql.COSHestonEngine, model, width, n))
            for n in (24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, 1024)
        ]
    for form in ("Gatheral", "AndersenPiterbarg", "AngledContour", "OptimalCV"):
        yield [
            (
                f"Gauss-Laguerre, {form}, {n} nodes",
                functools.partial(analytic, model, getattr(analytic, form), rule.gaussLaguerre(n)),
            )
            for n in (8, 12, 16, 24, 32, 48, 64, 96, 128, 160, 192)
        ]


def reprice(options: list[ql.VanillaOption], engine: Any) -> np.ndarray:
    for option in options:
        option.setPricingEngine(engine)  # which also discards the cached price
    return np.array([option.NPV() for option in options])


def fastest_engine(parameters: tuple[float, ...], exact: np.ndarray) -> tuple[float, str]:
    """The seconds and name of the quickest engine whose every price is within the accuracy."""
    options = [
        ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(TODAY + days)
        )
        for days in DAYS
        for strike in STRIKES
    ]
    timings = []
    for family in engine_families(quantlib_model(parameters)):
        for name, make in family:
            engine = make()
            if np.abs(reprice(options, engine) - exact.ravel()).max() <= ACCURACY * SPOT:
                timings.append((best_time(functools.partial(reprice, options, engine), 5), name))
                break
    return min(timings)


def option_grid(case: str) -> Row:
    model, market = sv.Heston(*MODELS[case]), sv.Market(SPOT, RATE)
    calls = sv.European(STRIKES, np.array(DAYS)[:, None] / 365)

    def ours() -> jax.Array:
        return sv.price(model, calls, market, sv.Fourier()).value

    peer_seconds, engine = fastest_engine(MODELS[case], np.asarray(ours()))
    return f"Fourier, 500 options, {case}", f"QuantLib {engine}", best_time(ours, 200), peer_seconds


def implied_vols(quotes: int = 10**6, peer_quotes: int = 20_000) -> Row:
    """Seconds a quote. QuantLib inverts a sample of the same quotes."""
    random = np.random.default_rng(0)
    maturity, vol = random.uniform(0.05, 3.0, quotes), random.uniform(0.1, 0.8, quotes)
    strike = SPOT * np.exp(random.uniform(-3, 3, quotes) * vol * np.sqrt(maturity))
    price = np.asarray(sv.black(SPOT, strike, maturity, vol))
    sample = list(zip(strike[:peer_quotes].tolist(), price[:peer_quotes].tolist(), strict=True))

    def peer() -> None:
        invert, call, no_guess = ql.blackFormulaImpliedStdDev, ql.Option.Call, ql.nullDouble()
        for level, value in sample:
            invert(call, level, SPOT, value, 1.0, 0.0, no_guess, 1e-12)

    ours = best_time(lambda: sv.implied_vol(price, SPOT, strike, maturity), 5) / quotes
    job = "Implied vol, each of a million quotes"
    return job, "QuantLib blackFormulaImpliedStdDev", ours, best_time(peer, 3) / peer_quotes


def measure() -> list[Row]:
    return [*map(option_grid, MODELS), implied_vols()]


if __name__ == "__main__":
    sv.setup()
    for job, peer, ours, theirs in measure():
        print(f"{job}: {ours:.3g} s; {peer}: {theirs:.3g} s; {theirs / ours:.1f} times")
