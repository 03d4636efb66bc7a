"""Europeans and digitals under the 3/2 model, from Carr and Sun's transform."""

import functools

import numpy as np
from scipy.special import gammaln, loggamma

from benchmarks.sweep.bumps import Inputs, differences
from benchmarks.sweep.cases import Case, Truth
from benchmarks.sweep.inversion import capped_means, chances_above


def log_moment(at: Inputs, maturity: float, z: np.ndarray) -> np.ndarray:
    """log E[(S/F)^z] = log(Γ(γ − α)/Γ(γ) x^α M(α, γ, −x)).

    Kummer's transformation turns M's alternating series into a mean over a Poisson count.
    """
    speed = at.kappa * at.theta
    log_x = np.log(-2 * speed / (at.xi**2 * at.v0 * np.expm1(-speed * maturity))) - speed * maturity
    p = 0.5 + (at.kappa - at.rho * at.xi * z) / at.xi**2
    root = np.sqrt(p**2 + z * (1 - z) / at.xi**2)
    alpha, gamma, x = root - p, 1 + 2 * root, np.exp(log_x)
    n = np.arange(int(x + 10 * np.sqrt(x)) + 30)[:, None]
    logs = loggamma(gamma - alpha + n) - loggamma(gamma + n) + n * log_x - gammaln(n + 1) - x
    largest = logs[logs.real.argmax(axis=0), np.arange(len(z))]
    return alpha * log_x + largest + np.log(np.exp(logs - largest).sum(axis=0))


def vanilla(case: Case) -> Truth:
    strike, is_call = float(case.contract.strike), case.contract.sign > 0

    def price(at: Inputs) -> float:
        maturity = float(case.contract.maturity) + at.delay
        forward = at.spot * np.exp((at.rate - at.dividend) * maturity)
        law = functools.partial(log_moment, at, maturity), np.array([strike / forward])
        if case.product == "digital":
            above = chances_above(*law)[0]
            value = above if is_call else 1 - above
        else:
            value = (forward if is_call else strike) - forward * capped_means(*law)[0]
        return np.exp(-at.rate * maturity) * value

    return differences(price, case)
