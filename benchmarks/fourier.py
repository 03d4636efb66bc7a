"""Fourier prices and implied vols beside QuantLib's."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import jaxsv as sv
from benchmarks.common import CASES, Row, best_time
from benchmarks.peers import quantlib_call, quantlib_process

SPOT, ACCURACY = 100.0, 1e-8
MARKET = sv.Market(SPOT, 0.02)
MATURITIES = np.array([1, 2, 3, 6, 9, 12, 18, 24, 36, 60]) / 12
STRIKES = np.linspace(60.0, 150.0, 50)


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


def fastest_engine(model: sv.Heston, exact: np.ndarray) -> tuple[float, str]:
    """The seconds and name of the quickest engine whose every price is within the accuracy."""
    options = [quantlib_call(strike, maturity) for maturity in MATURITIES for strike in STRIKES]
    timings = []
    for family in engine_families(ql.HestonModel(quantlib_process(model, MARKET))):
        for name, make in family:
            engine = make()
            if np.abs(reprice(options, engine) - exact.ravel()).max() <= ACCURACY * SPOT:
                timings.append((best_time(functools.partial(reprice, options, engine), 5), name))
                break
    return min(timings)


def option_grid(case: str) -> Row:
    model, calls = CASES[case][0], sv.European(STRIKES, MATURITIES[:, None])

    def ours() -> jax.Array:
        return sv.price(model, calls, MARKET, sv.Fourier()).value

    peer_seconds, engine = fastest_engine(model, np.asarray(ours()))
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
    return [*map(option_grid, CASES), implied_vols()]
