"""Barriers at equal error: the grid beside QuantLib's, and `MixedPDE` beside plain Monte Carlo."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import QuantLib as ql

import jaxsv as sv
from benchmarks.common import Row, best_time
from benchmarks.peers import quantlib_expiry, quantlib_process

SPOT = 100.0
# The root-mean-square error, bias included, that both sides must reach on one price.
ACCURACY = 0.005
SPOTS = np.linspace(86.0, 135.0, 50)
# The paths with which plain Monte Carlo comes close to the error of `MixedPDE` on a curve.
PLAIN_PATHS = {"down-and-out put": 2**18, "down-and-out call": 2**15}


class Case(NamedTuple):
    """A contract, its price, and the cheapest settings found that reach the accuracy.

    `peer_grid` is QuantLib's nodes in time, spot and variance, and its damping steps. It is the
    smallest grid of a geometric lattice that reaches the accuracy, and still does with half as many
    nodes again on each axis. So QuantLib may profit from errors that cancel, but not from a fluke.
    Our `method` was chosen in the same way.
    """

    model: sv.Heston
    contract: sv.Barrier
    rate: float
    price: float
    method: sv.FiniteDifference
    peer_grid: tuple[int, int, int, int]


CASES = {
    "down-and-out put": Case(
        sv.Heston(0.36, 5, 0.36, 0.2, -0.5),
        sv.Barrier(90, 0.5, "put", lower=70),
        0.05,
        0.5582,
        sv.FiniteDifference(grid=(32, 10), steps=8),
        (150, 30, 4, 0),
    ),
    "down-and-out call": Case(
        sv.Heston(0.04, 2, 0.05, 0.6, -0.7),
        sv.Barrier(100, 1, lower=85),
        0.03,
        8.4087,
        sv.FiniteDifference(grid=(32, 12), steps=12),
        (10, 30, 11, 0),
    ),
    "up-and-out call": Case(
        sv.Heston(0.04, 2.5, 0.04, 0.66, -0.8),
        sv.Barrier(100, 1, upper=135),
        0.05,
        9.155,  # from the finite differences in tests/heston_pde.py
        sv.FiniteDifference(grid=(64, 16), steps=80),
        (70, 350, 70, 0),
    ),
    "double knock-out call": Case(
        sv.Heston(0.06, 3, 0.05, 0.5, -0.4),
        sv.Barrier(95, 0.5, lower=80, upper=125),
        0.02,
        5.964,
        sv.FiniteDifference(grid=(32, 12), steps=8),
        (220, 30, 20, 0),
    ),
}


def quantlib_price(case: Case, grid: tuple[int, ...]) -> float:
    process = quantlib_process(case.model, sv.Market(SPOT, case.rate))
    contract = case.contract
    kind = ql.Option.Call if contract.kind == "call" else ql.Option.Put
    terms = (
        0.0,
        ql.PlainVanillaPayoff(kind, float(contract.strike)),
        quantlib_expiry(contract.maturity),
    )
    levels = [float(level) for level in (contract.lower, contract.upper) if level is not None]
    if len(levels) == 2:
        option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, *levels, *terms)
        engine = ql.FdHestonDoubleBarrierEngine
    else:
        side = ql.Barrier.DownOut if contract.upper is None else ql.Barrier.UpOut
        option, engine = ql.BarrierOption(side, *levels, *terms), ql.FdHestonBarrierEngine
    option.setPricingEngine(engine(ql.HestonModel(process), *grid))
    return option.NPV()


def against_quantlib(name: str, *, by_default: bool) -> Row:
    case = CASES[name]
    method, market = None if by_default else case.method, sv.Market(SPOT, case.rate)
    ours = functools.partial(sv.price, case.model, case.contract, market, method)
    peer = functools.partial(quantlib_price, case, case.peer_grid)
    errors = abs(float(ours().value) - case.price), abs(peer() - case.price)
    label = "QuantLib finite differences, {} × {} × {}".format(*case.peer_grid)
    settings = "at default settings" if by_default else "on the smallest grid"
    job = f"Heston {name} to {ACCURACY}, {settings}"
    if max(errors) > ACCURACY:
        job += " (missed: our error {:.4f}, the peer's {:.4f})".format(*errors)
    return job, label, best_time(ours, 30), best_time(peer, 10)


def against_monte_carlo(name: str, plain_paths: int) -> Row:
    """The whole curve. Monte Carlo runs at every tenth spot, and its time counts ten times.

    It has Sobol points and the same steps. Its time is scaled by what gap is left in the variance.
    """
    case, sampled = CASES[name], SPOTS[5::10]
    method = sv.MixedPDE(paths=1024, steps=32, grid=24)
    curve = functools.partial(
        sv.price, case.model, case.contract, sv.Market(SPOTS, case.rate), method
    )
    target = np.linalg.norm(curve().stderr[5::10])

    def errors(plain: sv.MonteCarlo) -> list[jax.Array]:
        markets = (sv.Market(spot, case.rate) for spot in sampled)
        return [sv.price(case.model, case.contract, market, plain).stderr for market in markets]

    plain = sv.MonteCarlo(plain_paths, method.steps)
    shortfall = float(np.linalg.norm(errors(plain)) / target) ** 2
    seconds = best_time(lambda: errors(plain), 1) * shortfall * len(SPOTS) / len(sampled)
    peer = "MonteCarlo with Sobol points at each spot"
    return f"Heston {name} at 50 spots, by MixedPDE", peer, best_time(curve, 5), seconds


def measure() -> list[Row]:
    curves = [against_monte_carlo(name, paths) for name, paths in PLAIN_PATHS.items()]
    singles = [against_quantlib(name, by_default=x) for x in (False, True) for name in CASES]
    return singles + curves
