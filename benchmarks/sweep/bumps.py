"""First-order greeks by central differences of a price, as `sv.greeks` defines them."""

from collections.abc import Callable
from types import SimpleNamespace

import numpy as np

from benchmarks.sweep.cases import Case, Truth

_STEP = 2e-4
_GREEKS = ("price", "delta", "vega", "theta", "rate")


class Inputs(SimpleNamespace):
    """The model's parameters, `spot`, `rate`, `dividend`, and a `delay` of all of the dates."""

    @classmethod
    def of(cls, case: Case) -> "Inputs":
        numbers = {name: float(getattr(case.model, name)) for name in case.model.domains()}
        market = {name: float(getattr(case.market, name)) for name in ("spot", "rate", "dividend")}
        return cls(**numbers, **market, delay=0.0)

    def moved(self, **amounts: float) -> "Inputs":
        return Inputs(**vars(self) | {name: vars(self)[name] + x for name, x in amounts.items()})


Pricer = Callable[[Inputs], float]


def quantity_of(parameter: str) -> str:
    return f"{parameter}_parameter" if parameter in _GREEKS else parameter


def _directions(case: Case, at: Inputs) -> dict[str, tuple[dict[str, float], float]]:
    """For each greek, how fast the inputs move, and the scale on which the price changes."""
    maturity = float(case.contract.maturity)
    dates = case.contract.observations()
    first = maturity if dates is None else float(dates[0])
    if case.model_name == "BlackScholes":
        vega = {"sigma": 1.0}
    else:
        vega = {"v0": 2 * np.sqrt(at.v0), "theta": 2 * np.sqrt(at.theta)}
    directions = {
        "delta": ({"spot": 1.0}, 0.1 * at.spot * np.sqrt(first)),
        "vega": (vega, 0.1),
        "theta": ({"delay": -1.0}, first),
        "rate": ({"rate": 1.0}, 0.1 / np.sqrt(maturity)),
    }
    for name in case.model.domains():
        scale = 1.0 if name in ("rho", "jump_mean") else vars(at)[name]
        directions[quantity_of(name)] = ({name: 1.0}, scale)
    return directions


def differences(price: Pricer, case: Case) -> Truth:
    """The price and its greeks. A greek's error is its change when the bump is doubled."""
    at = Inputs.of(case)

    def slope(direction: dict[str, float], step: float) -> float:
        up, down = ({name: h * x for name, x in direction.items()} for h in (step, -step))
        return (price(at.moved(**up)) - price(at.moved(**down))) / (2 * step)

    result = {"price": (price(at), 0.0)}
    for name, (direction, scale) in _directions(case, at).items():
        fine, coarse = (slope(direction, n * _STEP * scale) for n in (1, 2))
        result[name] = (fine + (fine - coarse) / 3, abs(fine - coarse))
    return result
