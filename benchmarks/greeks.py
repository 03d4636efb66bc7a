"""A price with all its first-order greeks: beside one price, and beside bumping the peers."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import jaxsv as sv
from benchmarks.common import CASES, Row, best_time, timed
from benchmarks.peers import pyfeng_simulation, quantlib_simulation

CASE, METHOD = CASES["index"], sv.Mixed(2**18)
# The price, and two more for each of five parameters, spot, rate, dividend and time.
BUMPED_PRICES = 19
BUMP, PEER_PATHS, SEEDS = 0.1, 10_000, 40


def bumping(simulation: Callable[..., float], error: float) -> float:
    """The seconds for central differences on common seeds to give ∂price/∂ξ to this error."""
    model, *rest = CASE
    up, down = ((replace(model, xi=model.xi * (1 + h)), *rest) for h in (BUMP, -BUMP))
    runs = [
        [timed(functools.partial(simulation, case, PEER_PATHS, seed)) for seed in range(SEEDS)]
        for case in (up, down)
    ]
    prices, seconds = np.moveaxis(np.array(runs), -1, 0)
    slopes = (prices[0] - prices[1]) / (2 * BUMP * model.xi)
    return float(BUMPED_PRICES * np.median(seconds) * slopes.var(ddof=1) / error**2)


def measure() -> list[Row]:
    def greeks() -> sv.Greeks:
        return sv.greeks(*CASE, METHOD, order=1)

    error, price = float(greeks().parameters["xi"].stderr), lambda: sv.price(*CASE, METHOD)
    # In turn, so that a drift in the machine's speed falls on both.
    pairs = [(best_time(greeks, 1), best_time(price, 1)) for _ in range(9)]
    seconds, one_price = np.median(pairs, axis=0).tolist()
    job = "Price and first-order greeks"
    return [
        (job, "one price by Mixed", seconds, one_price),
        (job, "QuantLib QE, bumped", seconds, bumping(quantlib_simulation, error)),
        (job, "PyFENG, bumped", seconds, bumping(pyfeng_simulation, error)),
    ]
