"""Jobs in the released interface alone, which `first_calls` runs under two versions of the package.

`jobs.py NAME` prints the seconds of one first call. `jobs.py serve` reads names, and prints for
each the seconds of a warm call. The import, and the reading of files, are left out of both.
"""

import functools
import itertools
import os
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxsv as sv

Job = Callable[[], Any]

INDEX, MARKET = sv.Heston(0.02, 2.5, 0.05, 1.1, -0.72), sv.Market(100, 0.02)
PAPER, CALL = sv.Heston(0.36, 5, 0.36, 0.2, -0.5), sv.European(100, 1)


def spx(min_days: int = 28, reach: float = 0.3) -> sv.Surface:
    path = os.environ["JAXSV_SPX_FILE"]
    return sv.read_surface(path, min_days=min_days, moneyness=(1 - reach, 1 + reach))


def dax() -> sv.Surface:
    return sv.read_surface(os.environ["JAXSV_DAX_FILE"], spot=4468.17, min_days=0)


def twelve_surfaces() -> list[sv.Surface]:
    return [spx(*cut) for cut in itertools.product((14, 28, 60, 90), (0.1, 0.2, 0.3))]


def twelve_fits() -> Job:
    surfaces = twelve_surfaces()
    return lambda: [sv.calibrate(sv.Heston, surface).rmse for surface in surfaces]


def quantlib_fits() -> float:
    """Its searches alone, without building its options."""
    from benchmarks.calibration import quantlib_fit

    return sum(quantlib_fit(each, sv.Heston.guess(each), 24)[1] for each in twelve_surfaces())


def strikes() -> Job:
    arrays = zip(range(2, 24, 3), itertools.cycle(("call", "put")))
    options = [sv.European(np.linspace(80, 120, count), 1, kind) for count, kind in arrays]
    return lambda: [sv.price(INDEX, each, MARKET) for each in options]


def pricing(*arguments: Any, function: Any = sv.price) -> Callable[[], Job]:
    return lambda: functools.partial(function, *arguments)


def fitting(read: Callable[[], sv.Surface], method: Any) -> Callable[[], Job]:
    def prepare() -> Job:
        surface = read()
        return functools.partial(sv.calibrate, sv.Heston.guess(surface), surface, method)

    return prepare


def implied_vols() -> Job:
    strike = np.linspace(60, 150, 10**6)
    price = np.asarray(sv.black(100, strike, 1, 0.3))
    return lambda: sv.implied_vol(price, 100, strike, 1)


GRID = sv.European(
    np.linspace(60, 150, 50), np.array([1, 2, 3, 6, 9, 12, 18, 24, 36, 60])[:, None] / 12
)
SEARCH, SPOTS = sv.Mixed(tolerance=1e-3), sv.Market(np.linspace(72, 130, 50), 0.05)
PREPARE: dict[str, Callable[[], Job]] = {
    "twelve_fits": twelve_fits,
    "strikes": strikes,
    "european_greeks": pricing(INDEX, CALL, MARKET, function=sv.greeks),
    "asian_greeks": pricing(INDEX, sv.Asian(100, 1), MARKET, function=sv.greeks),
    "barrier_greeks": pricing(INDEX, sv.Barrier(100, 1, lower=80), MARKET, function=sv.greeks),
    "fourier": pricing(INDEX, GRID, MARKET),
    "implied_vols": implied_vols,
    "tolerance_paper": pricing(PAPER, sv.European(90, 0.5), sv.Market(100, 0.05), SEARCH),
    "tolerance_index": pricing(INDEX, CALL, MARKET, SEARCH),
    "tolerance_hard": pricing(
        sv.Heston(0.04, 0.5, 0.04, 1, -0.9), CALL, sv.Market(100, 0.1), SEARCH
    ),
    "first_order": pricing(
        INDEX, CALL, MARKET, sv.Mixed(2**18), function=functools.partial(sv.greeks, order=1)
    ),
    "qe": pricing(INDEX, CALL, MARKET, sv.MonteCarlo(2**16, 100, sv.schemes.QE(), "pseudo")),
    "barrier_curve": pricing(
        PAPER, sv.Barrier(90, 0.5, "put", lower=70), SPOTS, sv.MixedPDE(1024, 16)
    ),
    "dax_fourier": fitting(dax, sv.Fourier()),
    "dax_mixed": fitting(dax, sv.Mixed()),
    "spx_fourier": fitting(spx, sv.Fourier()),
    "spx_mixed": fitting(spx, sv.Mixed()),
}


def seconds(job: Job) -> float:
    start = time.perf_counter()
    jax.block_until_ready(job())
    return time.perf_counter() - start


def serve() -> None:
    prepared = functools.cache(lambda name: PREPARE[name]())
    for line in sys.stdin:
        times = [seconds(prepared(line.strip()))]
        while sum(times) < 0.3:
            times.append(seconds(prepared(line.strip())))
        print(min(times), flush=True)


if __name__ == "__main__":
    sv.setup()
    if sys.argv[1] == "serve":
        serve()
    else:
        print(
            quantlib_fits() if sys.argv[1] == "quantlib_fits" else seconds(PREPARE[sys.argv[1]]())
        )
