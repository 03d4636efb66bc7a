"""A continuous arithmetic Asian with a fixed strike, by Večeř's reduction.

Let x be the expected A − K in units of the forward, scaled so that it starts at 1 − K/E[A]. Under
the share measure dx = (h − x)√v dW, where h is the share of E[A] that is still to be fixed. A call
pays x⁺, and is sure to be exercised from x = h on.
"""

import functools

import numpy as np
from scipy import sparse
from scipy.special import exprel

from benchmarks.sweep.bumps import Inputs
from benchmarks.sweep.cases import Case, Truth
from benchmarks.sweep.pde import Problem, Variance, cell_means, crowded, derivative, extrapolated

_SIZES = (16, 24, 36, 54, 72)


def _problem(case: Case, cells: int) -> Problem:
    contract, base = case.contract, Inputs.of(case)
    strike, maturity = float(contract.strike), float(contract.maturity)

    def carry(at: Inputs) -> float:
        return (at.rate - at.dividend) * (maturity + at.delay)

    def mean(at: Inputs) -> float:
        return at.spot * exprel(carry(at))

    def point(at: Inputs) -> tuple[float, float]:
        return 1 - strike / mean(at), Variance.of(at, share_measure=True).v0

    variance = Variance.of(base, share_measure=True)
    deviation = np.sqrt(variance.typical(maturity) * maturity / 3)
    reach = min(8 * deviation + 5 * variance.xi * variance.memory(maturity), 9.0)
    start = point(base)[0]
    low, high = 1 - (1 - min(start, 0)) * np.exp(reach), min(max(start, 0) + reach, 1.0)
    x = crowded(low, high, [(0.0, min(deviation, 1.0) / 3)], 4 * cells)
    v = variance.grid(maturity, cells)

    times_x, times_v = sparse.diags_array(x), sparse.diags_array(v)
    first, second, mixed = derivative(x, 1), derivative(x, 2), times_v @ derivative(v, 1)
    terms = [
        (second, times_v),
        (times_x @ second, times_v),
        (times_x @ times_x @ second, times_v),
        (first, mixed),
        (times_x @ first, mixed),
        *((sparse.eye_array(len(x)), term) for term in variance.terms(v)),
    ]

    def coefficients(at: Inputs, left: float) -> np.ndarray:
        law = Variance.of(at, share_measure=True)
        h, skew = left * exprel(-carry(at) * left) / exprel(-carry(at)), law.rho * law.xi
        rates = np.array([h**2 / 2, -h, 0.5, -skew * h, skew, *law.coefficients()])
        return rates * (maturity + at.delay)

    def price(at: Inputs, call: float) -> float:
        value = call if contract.sign > 0 else call - point(at)[0]
        return np.exp(-at.rate * (maturity + at.delay)) * mean(at) * value

    payoff = cell_means(lambda x: np.maximum(x, 0.0), x)
    return Problem(x, v, payoff, terms, coefficients, point, price, steps=cells)


def arithmetic_asian(case: Case) -> Truth:
    return extrapolated(functools.partial(_problem, case), case, _SIZES)
