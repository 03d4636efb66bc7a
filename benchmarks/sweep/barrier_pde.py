"""A continuous knock-out with one barrier and no rebate, by finite differences.

A call is a put on the reciprocal of the spot, under the share measure. So the payoff is always
(1 − eˣ)⁺, which is bounded even where the spot has no moments above the first.
"""

import functools

import numpy as np
from scipy import sparse

from benchmarks.sweep.bumps import Inputs
from benchmarks.sweep.cases import Case, Truth
from benchmarks.sweep.pde import Problem, Variance, cell_means, crowded, derivative, extrapolated

_SIZES = (32, 48, 72, 108, 162)


def _problem(case: Case, cells: int) -> Problem:
    contract, base = case.contract, Inputs.of(case)
    strike, maturity, sign = float(contract.strike), float(contract.maturity), float(contract.sign)
    is_call = sign > 0

    def state(spot: float) -> float:
        return sign * np.log(strike / spot)

    def drift(at: Inputs) -> float:
        return sign * (at.dividend - at.rate)

    variance = Variance.of(base, is_call)
    start = state(base.spot)
    barrier = state(float(contract.upper if contract.lower is None else contract.lower))
    deviation = np.sqrt(variance.typical(maturity) * maturity)
    # The tails are exponential, on a scale that ξ sets. Beyond 12, eˣ or its chance is negligible.
    tail = variance.xi * variance.memory(maturity)
    reach = min(8 * deviation + 8 * tail, 12.0) + abs(drift(base)) * maturity
    ends = (barrier, max(start, 0) + reach) if barrier < start else (min(start, 0) - reach, barrier)
    distance = abs(barrier - start)
    corner = max(min(distance, deviation) / 8, distance - 4 * deviation)
    x = crowded(*ends, [(barrier, corner), (0.0, deviation / 3)], 3 * cells)
    v = variance.grid(maturity, cells)

    payoff = cell_means(lambda x: np.maximum(-np.expm1(x), 0.0), x)
    payoff[0 if barrier < start else -1] = 0.0
    first, times_v = derivative(x, 1), sparse.diags_array(v)
    terms = [
        (derivative(x, 2) - first, times_v),
        # At zero variance only this drift is left, and central differences would ring.
        (derivative(x, 1, upwind=1 if drift(base) > 0 else -1), sparse.eye_array(len(v))),
        (first, times_v @ derivative(v, 1)),
        *((sparse.eye_array(len(x)), term) for term in variance.terms(v)),
    ]

    def coefficients(at: Inputs, _: float) -> np.ndarray:
        law = Variance.of(at, is_call)
        rates = np.array([0.5, drift(at), law.rho * law.xi, *law.coefficients()])
        return rates * (maturity + at.delay)

    def point(at: Inputs) -> tuple[float, float]:
        return state(at.spot), Variance.of(at, is_call).v0

    def price(at: Inputs, value: float) -> float:
        unit, rate = (at.spot, at.dividend) if is_call else (strike, at.rate)
        return unit * np.exp(-rate * (maturity + at.delay)) * value

    return Problem(x, v, payoff, terms, coefficients, point, price, steps=cells)


def knock_out(case: Case) -> Truth:
    return extrapolated(functools.partial(_problem, case), case, _SIZES)
