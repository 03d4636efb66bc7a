"""Local-stochastic volatility: a flat surface against QuantLib, and an index with its risk."""

import argparse
import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import QuantLib as ql

import jaxsv as sv

INDEX = (0.02, 2.5, 0.05, 1.1, -0.72)
FLAT, RATE = 0.3, 0.02
DEVIATIONS = np.linspace(-2.0, 2.0, 5)
FRESH = sv.MonteCarlo(paths=2**20)


def timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return jax.block_until_ready(job()), time.perf_counter() - start


def first_and_warm(job: Callable[[], Any]) -> tuple[Any, str, float]:
    (result, first), warm = timed(job), min(timed(job)[1] for _ in range(2))
    return result, f"{first:.1f} s first, {warm:.2f} s warm", warm


def errors(model: Any, smooth: Any, maturities: Any, method: Any = None) -> str:
    """In basis points of vol, within two deviations."""
    market, kind, found = smooth.market, np.where(DEVIATIONS < 0, "put", "call"), []
    for maturity in maturities:
        forward = market.forward(maturity)
        strike = forward * np.exp(DEVIATIONS * smooth.vol(forward, maturity) * maturity**0.5)
        option = sv.European(strike, maturity, kind)
        value = sv.price(model, option, market, method, key=jax.random.key(1)).value
        vol = sv.implied_vol(value / market.discount(maturity), forward, strike, maturity, kind)
        found.append(1e4 * (vol - smooth.vol(strike, maturity)))
    return f"RMSE {np.sqrt(np.mean(np.square(found))):.1f}, worst {np.abs(found).max():.1f}"


def quantlib_particles() -> tuple[float, float]:
    """The seconds of its fit on 32,768 particles, and the worst error by its own grid."""
    today, days = ql.Date(2, 1, 2025), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    rate, none = (ql.YieldTermStructureHandle(ql.FlatForward(today, x, days)) for x in (RATE, 0.0))
    spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    heston = ql.HestonModel(ql.HestonProcess(rate, none, spot, *INDEX))
    local, draws = ql.LocalConstantVol(today, FLAT, days), ql.MTBrownianGeneratorFactory(1)
    fit = ql.HestonSLVMCModel(local, heston, draws, today + 365, 365, 201, 2**15)
    start = time.perf_counter()
    leverage = fit.leverageFunction()
    seconds, worst = time.perf_counter() - start, 0.0
    engine = ql.FdHestonVanillaEngine(
        heston, 100, 200, 100, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage
    )
    forward = 100 * np.exp(RATE)
    for strike in forward * np.exp(FLAT * DEVIATIONS):
        kind, side = ("put", ql.Option.Put) if strike < forward else ("call", ql.Option.Call)
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(side, strike), ql.EuropeanExercise(today + 365)
        )
        option.setPricingEngine(engine)
        vol = sv.implied_vol(option.NPV() * np.exp(RATE), forward, strike, 1.0, kind)
        worst = max(worst, 1e4 * abs(float(vol) - FLAT))
    return seconds, worst


def flat() -> None:
    quotes = sv.Surface.from_vols([55, 75, 100, 135, 185], 1.0, FLAT, sv.Market(100, RATE))
    start = sv.LocalStochasticVol(sv.Heston(*INDEX))
    fit, took, warm = first_and_warm(lambda: sv.calibrate(start, quotes))
    seconds, worst = quantlib_particles()
    print(f"Flat: {took}; QuantLib {seconds:.2f} s, {seconds / warm:.1f} times, worst {worst:.0f}")
    print(f"  by the grid: {errors(fit.model, fit.smooth, [0.1, 0.25, 0.5, 1.0])}")
    print(f"  on fresh paths: {errors(fit.model, fit.smooth, [0.25, 1.0], FRESH)}")


def index(start: Any, quotes: sv.Surface) -> None:
    fit, took, fitting = first_and_warm(lambda: sv.calibrate(start, quotes))
    print(f"{type(fit.model).__name__}: {took}")
    maturities = [14 / 365, 0.1, 0.25, 0.5, 1.0, 2.0]
    print(f"  by the grid: {errors(fit.model, fit.smooth, maturities)}")
    print(f"  on fresh paths: {errors(fit.model, fit.smooth, maturities, FRESH)}")
    spot, expiries = quotes.market.spot, np.unique(quotes.maturity)
    put = sv.Barrier(spot, 1.0, "put", lower=0.8 * spot)
    _, _, pricing = first_and_warm(lambda: sv.price(fit.model, put, quotes.market))
    risk, took, warm = first_and_warm(lambda: sv.quote_risk(fit, put))
    print(f"  risk by quote: {took}, {warm / (fitting + pricing):.1f} times a fit and a price")

    def refitted(move: np.ndarray) -> float:
        moved = {name: getattr(quotes, name) + move for name in ("vol", "bid", "ask")}
        model = sv.calibrate(start, dataclasses.replace(quotes, **moved)).model
        return float(sv.price(model, put, quotes.market).value)

    for name, move in {
        "parallel": np.ones(len(quotes)),
        "skew": -np.log(quotes.strike / np.asarray(quotes.forward)),
        "one expiry": 1.0 * (quotes.maturity == expiries[abs(expiries - 1).argmin()]),
    }.items():
        expected = (refitted(1e-3 * move) - refitted(-1e-3 * move)) / 2e-3
        print(f"    {name}: {100 * (risk.value @ move / expected - 1):+.2f} % from a refit")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", help="an index's quotes, with bids and asks")
    file = parser.parse_args().file
    sv.setup(cache=False)
    if file is None:
        return flat()
    quotes = sv.read_surface(file)
    for start in (sv.LocalVol, sv.LocalStochasticVol(sv.calibrate(sv.Heston, quotes).model)):
        index(start, quotes)


if __name__ == "__main__":
    main()
