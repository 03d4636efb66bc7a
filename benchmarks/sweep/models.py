"""Random models for the sweep, each from a generator, the case's index and its maturity."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import jaxsv as sv

# Fits to DAX and to SPX, and Andersen's hardest case, as (v0, κ, θ, ξ, ρ).
_ANCHORS = (
    (0.191, 15.56, 0.0746, 3.295, -0.512),
    (0.02, 2.5, 0.05, 1.1, -0.72),
    (0.04, 0.5, 0.04, 1.0, -0.9),
)
_LARGEST_XI = 3.5


class Draw(NamedTuple):
    """A model, and roughly its mean variance up to the maturity, which scales the contract."""

    model: Any
    variance: float


def rounded(x: float, figures: int = 3) -> float:
    return float(f"{x:.{figures}g}")


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return low * (high / low) ** rng.uniform()


def _variance(rng: Generator) -> float:
    return log_uniform(rng, 0.1, 0.5) ** 2


def _correlation(rng: Generator) -> float:
    return round(rng.uniform(0, 0.7) if rng.uniform() < 0.25 else rng.uniform(-0.9, 0), 2)


def _mean_variance(v0: float, kappa: float, theta: float, maturity: float) -> float:
    return theta - (v0 - theta) * np.expm1(-kappa * maturity) / (kappa * maturity)


def _heston_parameters(rng: Generator, index: int) -> list[float]:
    """Every third is near an anchor, and the rest are broad."""
    if index % 3 == 0:
        *scales, rho = _ANCHORS[index // 3 % 3]
        v0, kappa, theta, xi = scales * np.exp(rng.uniform(-0.2, 0.2, 4))
        xi, rho = min(xi, _LARGEST_XI), round(rho + rng.uniform(-0.04, 0.04), 2)
    else:
        v0, rho, xi = _variance(rng), _correlation(rng), np.inf
        feller_ratio = log_uniform(rng, 0.02, 5)
        while xi > _LARGEST_XI:
            kappa, theta = log_uniform(rng, 0.1, 16), _variance(rng)
            xi = np.sqrt(2 * kappa * theta / feller_ratio)
    return [rounded(x) for x in (v0, kappa, theta, xi, rho)]


def heston(rng: Generator, index: int, maturity: float) -> Draw:
    parameters = _heston_parameters(rng, index)
    return Draw(sv.Heston(*parameters), _mean_variance(*parameters[:3], maturity))
