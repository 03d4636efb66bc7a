"""Random models for the sweep, each from a generator, the case's index and its maturity."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import jaxsv as sv
from tests.model_zoo import DoubleHeston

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


def black_scholes(rng: Generator, index: int, maturity: float) -> Draw:
    variance = _variance(rng)
    return Draw(sv.BlackScholes(rounded(variance**0.5)), variance)


def bates(rng: Generator, index: int, maturity: float) -> Draw:
    parameters = _heston_parameters(rng, index)
    intensity = rounded(log_uniform(rng, 0.1, 3))
    mean, std = rounded(rng.uniform(-0.2, 0.05)), rounded(rng.uniform(0.03, 0.2))
    variance = _mean_variance(*parameters[:3], maturity) + intensity * (mean**2 + std**2)
    return Draw(sv.Bates(*parameters, intensity, mean, std), variance)


def piecewise_heston(rng: Generator, index: int, maturity: float) -> Draw:
    """All share their times of change, since other times compile anew."""
    v0, kappa, theta, xi, rho = _heston_parameters(rng, index)
    thetas = [rounded(theta * log_uniform(rng, 0.5, 2)) for _ in range(4)]
    xis = [rounded(min(xi * log_uniform(rng, 0.6, 1.5), _LARGEST_XI)) for _ in range(4)]
    rhos = np.clip(rho + rng.uniform(-0.2, 0.2, 4), -0.9, 0.7).round(2)
    model = sv.PiecewiseHeston(v0, kappa, thetas, xis, rhos, times=[0.015, 0.25, 2.0])
    return Draw(model, _mean_variance(v0, kappa, theta, maturity))


def double_heston(rng: Generator, index: int, maturity: float) -> Draw:
    """Each factor has half of the variance of a Heston model, and the same Feller ratio."""
    halved = [0.5, 1, 0.5, 0.5**0.5, 1]
    factors = [np.multiply(_heston_parameters(rng, i), halved) for i in (index, 1)]
    variance = sum(_mean_variance(*factor[:3], maturity) for factor in factors)
    return Draw(DoubleHeston(*map(rounded, np.concatenate(factors))), variance)


def schobel_zhu(rng: Generator, index: int, maturity: float) -> Draw:
    sigma0, theta, kappa = _variance(rng) ** 0.5, _variance(rng) ** 0.5, log_uniform(rng, 0.2, 8)
    spread = theta * log_uniform(rng, 0.3, 1.5)  # the long-run deviation of σ
    parameters = sigma0, kappa, theta, spread * np.sqrt(2 * kappa), _correlation(rng)
    variance = _mean_variance(sigma0**2, 2 * kappa, theta**2 + spread**2, maturity)
    return Draw(sv.SchobelZhu(*map(rounded, parameters)), variance)


def three_halves(rng: Generator, index: int, maturity: float) -> Draw:
    """The speed and the vol of variance are drawn at the long-run mean, 2κθ/(2κ + ξ²)."""
    v0, level, speed = _variance(rng), _variance(rng), log_uniform(rng, 0.5, 8)
    kappa, xi = speed / level, log_uniform(rng, 0.7, 4) / level**0.5
    theta = level * (1 + xi**2 / (2 * kappa))
    rho = min(_correlation(rng), kappa / xi)  # well inside the range where the spot is a martingale
    model = sv.ThreeHalves(*map(rounded, (v0, kappa, theta, xi, rho)))
    return Draw(model, _mean_variance(v0, kappa * theta, level, maturity))


def rough_bergomi(rng: Generator, index: int, maturity: float) -> Draw:
    hurst = (0.07, 0.2, 0.1, 0.3, 0.14, 0.07)[index % 6]
    variance, eta, rho = _variance(rng), rng.uniform(1.5, 2.3), rng.uniform(-0.9, -0.5)
    return Draw(sv.RoughBergomi(rounded(variance), rounded(eta), hurst, round(rho, 2)), variance)


def multiscale(rng: Generator, index: int, maturity: float) -> Draw:
    """αT stays within about 100, where a plain simulation can still resolve the fast factor."""
    alpha = min((100, 20, 50, 100, 100, 10)[index % 6], 100 / maturity)
    variance, nu_f, nu_s = _variance(rng), rng.uniform(0.3, 0.7), rng.uniform(0.3, 0.8)
    level = (np.log(variance) / 2 - nu_f**2) / 2
    y0, z0 = level + rng.uniform(-0.2, 0.2, 2)
    correlations = rng.uniform([-0.7, -0.6, -0.3], [-0.1, -0.1, 0.3])
    parameters = y0, z0, alpha, log_uniform(rng, 0.01, 1), level, level, nu_f, nu_s, *correlations
    return Draw(sv.Multiscale(*(rounded(x, 2) for x in parameters)), variance)
