"""The peers' Heston pricers, set up from this library's objects."""

from typing import Any

import pyfeng
import QuantLib as ql

import jaxsv as sv

TODAY = ql.Date(2, 1, 2025)
# With 360 days a year, the cases' maturities are whole days.
DAY_COUNT = ql.Actual360()


def quantlib_process(model: sv.Heston, market: sv.Market) -> ql.HestonProcess:
    """Under flat rates. Its simulations take the QE step with the martingale correction."""
    ql.Settings.instance().evaluationDate = TODAY
    rate, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(TODAY, float(level), DAY_COUNT))
        for level in (market.rate, market.dividend)
    )
    spot = ql.QuoteHandle(ql.SimpleQuote(float(market.spot)))
    return ql.HestonProcess(
        rate, dividend, spot, *(float(model.numbers(n)) for n in model.domains())
    )


def quantlib_expiry(maturity: float) -> ql.EuropeanExercise:
    return ql.EuropeanExercise(TODAY + round(360 * maturity))


def quantlib_call(strike: float, maturity: float) -> ql.VanillaOption:
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, float(strike))
    return ql.VanillaOption(payoff, quantlib_expiry(maturity))


def quantlib_simulation(case: tuple[Any, ...], paths: int, seed: int, steps: int = 16) -> float:
    model, call, market = case
    option = quantlib_call(call.strike, call.maturity)
    process = quantlib_process(model, market)
    option.setPricingEngine(
        ql.MCEuropeanHestonEngine(
            process, "pr", steps, antitheticVariate=True, requiredSamples=paths // 2, seed=seed + 1
        )
    )
    return option.NPV()


def pyfeng_simulation(
    case: tuple[Any, ...], paths: int, seed: int, terms: int = 0, correct_forward: bool = False
) -> float:
    """Choi and Kwok's Poisson-conditioned scheme in one step, with `terms` of its series."""
    model, call, market = case
    pricer = pyfeng.HestonMcChoiKwok2023PoisGe(
        model.v0,
        vov=model.xi,
        rho=model.rho,
        mr=model.kappa,
        theta=model.theta,
        intr=market.rate,
        n_path=paths,
        dt=None,
        rn_seed=seed,
        kk=terms,
    )
    pricer.correct_fwd = correct_forward
    return float(pricer.price(call.strike, market.spot, call.maturity))
