"""Geometric Asians and cliquets from the joint transform of the log spot and its variance.

It serves Heston's model, Bates's, and Black and Scholes's.
"""

import functools

import numpy as np

from benchmarks.sweep.bumps import Inputs, differences
from benchmarks.sweep.cases import SPOT, Case, Truth
from benchmarks.sweep.inversion import capped_means


def _log1p(z: np.ndarray) -> np.ndarray:
    """NumPy's loses the digits of a small complex argument."""
    return np.log1p(z.real * (2 + z.real) + z.imag**2) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)


def _period(at: Inputs, z: np.ndarray, w: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
    """A and B in E[exp(z × log return + w × last variance)] = exp(A + B × first variance)."""
    level, convexity = z * (at.rate - at.dividend) * span, z * (z - 1)
    if hasattr(at, "sigma"):
        return level + convexity * at.sigma**2 * span / 2, w
    if hasattr(at, "jump_intensity"):
        jump, mean = (np.expm1(p * at.jump_mean + (p * at.jump_std) ** 2 / 2) for p in (z, 1))
        level = level + at.jump_intensity * span * (jump - z * mean)
    speed = at.kappa - at.rho * at.xi * z
    # Either root will do, and at z = 1 the principal one may cancel the speed.
    root = np.where(convexity == 0, speed, np.sqrt(speed**2 - at.xi**2 * convexity))
    limit = convexity / (speed + root)
    growth = at.xi**2 * (w - limit) * np.expm1(-root * span) / (2 * root)
    level = level + at.kappa * at.theta * (limit * span - 2 / at.xi**2 * _log1p(growth))
    return level, limit + (w - limit) * np.exp(-root * span) / (1 + growth)


def _log_moment(at: Inputs, spans: np.ndarray, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    """log E[exp(z × the weighted sum of the log returns of successive periods)]."""
    total, w = np.zeros_like(z), np.zeros_like(z)
    for span, weight in zip(spans[::-1], weights[::-1], strict=True):
        level, w = _period(at, weight * z, w, span)
        total += level
    return total + w * getattr(at, "v0", 0.0)


def geometric_asian(case: Case) -> Truth:
    """For equally weighted fixings after today, the last of them at maturity."""
    contract = case.contract

    def price(at: Inputs) -> float:
        dates, strike = np.asarray(contract.fixings) + at.delay, float(contract.strike) / at.spot
        weights = 1 - np.arange(len(dates)) / len(dates)
        log_moment = functools.partial(_log_moment, at, np.diff(dates, prepend=0), weights)
        whole = np.exp(log_moment(np.array([1 + 0j]))[0].real) if contract.sign > 0 else strike
        capped = capped_means(log_moment, np.array([strike]))[0]
        return at.spot * np.exp(-at.rate * dates[-1]) * (whole - capped)

    return differences(price, case)


def cliquet(case: Case) -> Truth:
    """A clipped return is its floor plus a forward-start call spread."""
    floor, cap = (float(case.contract.parameters[name]) for name in ("floor", "cap"))

    def price(at: Inputs) -> float:
        dates, total = np.asarray(case.contract.dates) + at.delay, 0.0
        for start, end in zip(np.append(0, dates[:-1]), dates, strict=True):
            spans, weights = np.array([start, end - start]), np.array([0.0, 1.0])
            scale = at.spot / SPOT if start == 0 else 1.0
            log_moment = functools.partial(_log_moment, at, spans, weights)
            low, high = scale * capped_means(log_moment, np.array([1 + floor, 1 + cap]) / scale)
            total += floor + high - low
        return 100 * np.exp(-at.rate * dates[-1]) * total

    return differences(price, case)
