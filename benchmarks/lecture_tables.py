"""Both tables of the lecture on Monte Carlo simulation of Heston's model, as Markdown.

python -m benchmarks.lecture_tables
"""

from collections.abc import Iterable, Sequence

import numpy as np

import jaxsv as sv
from jaxsv.schemes import AlmostExact, Euler, Milstein
from jaxsv.schemes.base import Scheme

PATHS = (100, 1_000, 5_000, 10_000, 50_000, 100_000)
STEPS = (1, 2, 4, 8, 16, 32, 64)
STRIKES = (100, 70, 140)
HESTON_SCHEMES = {
    "Euler": Euler("truncate"),
    "almost exact": AlmostExact(),
    "with trapezoid": AlmostExact("trapezoid"),
}


def black_scholes_prices(
    scheme: Scheme, paths: Sequence[int] = PATHS
) -> dict[str, tuple[list[sv.Estimate], float]]:
    """Each contract's estimates from the first so many paths of 1,000 steps, and its true price."""
    model, market, strike = sv.BlackScholes(0.3), sv.Market(5.0, rate=0.06), 5.0
    spot = np.asarray(sv.simulate(model, market, 1.0, max(paths), 1000, scheme=scheme).spot[:, 0])
    contracts = {
        "Call": (sv.European(strike, 1.0), np.maximum(spot - strike, 0.0)),
        "Digital call": (sv.Digital(strike, 1.0, cash=strike), strike * (spot > strike)),
    }
    prices = {}
    for name, (contract, payoffs) in contracts.items():
        values = market.discount(1.0) * payoffs
        estimates = [sv.Estimate(values[:n].mean(), values[:n].std(ddof=1) / n**0.5) for n in paths]
        prices[name] = estimates, float(sv.price(model, contract, market).value)
    return prices


def heston_errors(scheme: Scheme, steps: int, paths: int = 500_000) -> sv.Estimate:
    """The simulated price of a call less Fourier's, for each of `STRIKES`."""
    model = sv.Heston(v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9)
    inputs = model, sv.European(STRIKES, 1.0), sv.Market(100.0, rate=0.1)
    estimate = sv.price(*inputs, sv.MonteCarlo(paths, steps, scheme, "pseudo"))
    return sv.Estimate(estimate.value - sv.price(*inputs, sv.Fourier()).value, estimate.stderr)


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def main() -> None:
    sv.setup()
    print("Black-Scholes prices (standard errors) by the number of paths\n")
    rows = [
        [name, type(scheme).__name__]
        + [f"{estimate.value:.4f} ({estimate.stderr:.4f})" for estimate in estimates]
        + [f"{exact:.4f}"]
        for scheme in (Euler(), Milstein())
        for name, (estimates, exact) in black_scholes_prices(scheme).items()
    ]
    print_table(["Contract", "Scheme", *(f"{n:,}" for n in PATHS), "Exact"], sorted(rows))

    print("Heston calls: price less reference (standard error) by the number of steps\n")
    errors = {
        name: [heston_errors(scheme, steps) for steps in STEPS]
        for name, scheme in HESTON_SCHEMES.items()
    }
    rows = [
        [str(strike), name, *(f"{e.value[i]:.3f} ({e.stderr[i]:.3f})" for e in by_steps)]
        for i, strike in enumerate(STRIKES)
        for name, by_steps in errors.items()
    ]
    print_table(["Strike", "Scheme", *STEPS], rows)


if __name__ == "__main__":
    main()
