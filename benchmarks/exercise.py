"""Americans at equal error beside QuantLib: under Heston on a grid, and by the formula."""

import functools

import QuantLib as ql

import jaxsv as sv
from benchmarks import american_formula
from benchmarks.common import CASES, Row, best_time
from benchmarks.peers import TODAY, quantlib_process

MODEL, _, MARKET = CASES["index"]
PUT, PRICE, ACCURACY = sv.American(100, 1, "put"), 5.6034, 0.001
# Each side's cheapest grid found that reaches the accuracy, and still does when it is refined.
# QuantLib's has times, spots and variances, and is the coarser of two that are extrapolated.
PEER_GRID = (24, 36, 40)
METHODS = {
    "on the smallest grid": sv.FiniteDifference(grid=(48, 16), steps=16),
    "at default settings": sv.FiniteDifference(),
}


def quantlib_price(times: int, spots: int, variances: int) -> float:
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, float(PUT.strike))
    option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 360))
    model = ql.HestonModel(quantlib_process(MODEL, MARKET))
    option.setPricingEngine(ql.FdHestonVanillaEngine(model, times, spots, variances, 0))
    return option.NPV()


def quantlib_extrapolated() -> float:
    """Its error is of first order in time, and of second in the other two."""
    times, spots, variances = PEER_GRID
    return (
        4 * quantlib_price(4 * times, 2 * spots, 2 * variances) - quantlib_price(*PEER_GRID)
    ) / 3


def measure() -> list[Row]:
    label = "QuantLib, extrapolated from {} × {} × {}".format(*PEER_GRID)
    rows = []
    for name, method in METHODS.items():
        ours = functools.partial(sv.price, MODEL, PUT, MARKET, method)
        job = f"Heston American put to {ACCURACY}, {name}"
        errors = abs(float(ours().value) - PRICE), abs(quantlib_extrapolated() - PRICE)
        if max(errors) > ACCURACY:
            job += " (missed: our error {:.4f}, the peer's {:.4f})".format(*errors)
        rows.append((job, label, best_time(ours, 30), best_time(quantlib_extrapolated, 10)))
    return rows + american_formula.measure()
