"""How often a default method's error bar covers the truth, over the cases of the sweep.

`python -m benchmarks.coverage` writes its table into the docs. It takes about twenty minutes.
With the argument `grid` it writes that of `FiniteDifference`.
"""

import collections
import sys
import warnings
import zlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import jaxsv as sv
from benchmarks.common import write_section
from benchmarks.sweep.cases import Case, all_cases, truth
from jaxsv.methods.base import Method

# Truths are stored to seven figures.
_ROUNDING = 1e-6
# The greeks of a two-factor `Diffusion` in its ten parameters take minutes at a long maturity.
_PRICES_ONLY = ("DoubleHeston",)


class Outcome(NamedTuple):
    """One number beside its truth. `distance` is in errors, those of the truth included."""

    case: Case
    method: str
    quantity: str
    distance: float
    warned: bool


def methods(case: Case) -> dict[str, Method | None]:
    """Each method that is not exact. A control is the default where `MonteCarlo` is."""
    grid = sv.FiniteDifference()
    is_solved = grid.refusal(case.model, case.contract, case.market) is None
    found: dict[str, Method | None] = {"FiniteDifference": grid} if is_solved else {}
    if case.product in ("european", "digital"):
        return found | {"Mixed": sv.Mixed(), "MonteCarlo": sv.MonteCarlo()}
    is_default = case.model_name != "BlackScholes" and not is_solved
    return found | {"MonteCarlo": None if is_default else sv.MonteCarlo()}


def _estimates(case: Case, method: Method | None, greeks: bool) -> dict[str, sv.Estimate]:
    inputs = (case.model, case.contract, case.market, method)
    key = jax.random.key(zlib.crc32(case.name.encode()))  # so that the cases are independent
    if not greeks:
        return {"price": sv.price(*inputs, key=key)}
    risk = sv.greeks(*inputs, key=key, order=1)
    named = {name: getattr(risk, name) for name in ("price", "delta", "vega", "theta")}
    parameters = {f"{k}_parameter" if k in named else k: v for k, v in risk.parameters.items()}
    return named | {"rate": risk.rho} | parameters


def outcomes(cases: Iterable[Case], *, greeks: bool, on_grid: bool = False) -> Iterator[Outcome]:
    """Those of the simulations, or else of `FiniteDifference`."""
    for case in cases:
        for name, method in methods(case).items():
            if on_grid != (name == "FiniteDifference"):
                continue
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                estimates = _estimates(case, method, greeks and case.model_name not in _PRICES_ONLY)
            for quantity, (value, doubt) in truth(case).items():
                if (estimate := estimates.get(quantity)) is not None:
                    error = np.linalg.norm([estimate.error, doubt, _ROUNDING * value, 1e-12])
                    distance = float(abs(estimate.value - value) / error)
                    yield Outcome(case, name, quantity, distance, bool(caught))


def coverage(found: list[Outcome]) -> float:
    """The share within two errors."""
    return float(np.mean([outcome.distance <= 2 for outcome in found]))


def farthest(found: list[Outcome]) -> float:
    """The largest distance that came without a warning."""
    return max(outcome.distance for outcome in found if not outcome.warned)


def _groups(outcome: Outcome) -> list[str]:
    case = outcome.case
    if case.model_name != "Heston":
        return [case.model_name]
    years = float(case.contract.maturity)
    length = "under 3 months" if years < 0.25 else "to 5 years" if years < 5 else "5 to 30 years"
    feller = "under 0.2" if case.model.feller_ratio < 0.2 else "0.2 and over"
    sign = "positive" if case.model.rho > 0 else "negative"
    traits = (f"{case.product} by `{outcome.method}`", f"maturity {length}")
    return ["Heston", *(f"Heston, {x}" for x in (*traits, f"2κθ/ξ² {feller}", f"ρ {sign}"))]


def table(found: Iterable[Outcome]) -> str:
    groups = collections.defaultdict(list)
    for outcome in found:
        for name in _groups(outcome):
            groups[name].append(outcome)
    lines = [
        "| Cases | Prices | Covered | Greeks | Covered | Farthest, in errors | Warned |",
        "|---|--:|--:|--:|--:|--:|--:|",
    ]
    for name in sorted(groups, key=lambda name: (not name.startswith("Heston"), name)):
        prices = [x for x in groups[name] if x.quantity == "price"]
        greeks = [x for x in groups[name] if x.quantity != "price"]
        shares = (
            f"{len(x):,} | {100 * coverage(x):.0f} %" if x else "0 |" for x in (prices, greeks)
        )
        worst, warned = farthest(groups[name]), sum(x.warned for x in prices)
        lines.append(f"| {name} | {' | '.join(shares)} | {worst:.1f} | {warned} |")
    return "\n".join(lines)


def main() -> None:
    sv.setup()
    on_grid = "grid" in sys.argv[1:]
    found = list(outcomes(all_cases(), greeks=True, on_grid=on_grid))
    write_section("errors.md", "grid coverage" if on_grid else "coverage", text := table(found))
    print(text)
    for outcome in sorted(found, key=lambda outcome: -outcome.distance)[:10]:
        print(outcome.case.name, *outcome[1:])


if __name__ == "__main__":
    main()
