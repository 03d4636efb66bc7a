"""Exact prices under special cases of SABR, which share nothing with the library."""

import numpy as np
from scipy.special import gammaincc
from scipy.stats import ncx2

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(200)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


def cev_call(forward, strike, maturity, alpha, beta):
    """Schroder's formula, for β < 1 and an absorbing zero."""
    power = 1 - beta
    x, y = (level ** (2 * power) / (power**2 * alpha**2 * maturity) for level in (forward, strike))
    return forward * ncx2.sf(y, 1 / power + 2, x) - strike * ncx2.cdf(x, 1 / power, y)


def cev_absorbed(forward, maturity, alpha, beta):
    power = 1 - beta
    return gammaincc(0.5 / power, forward ** (2 * power) / (2 * power**2 * alpha**2 * maturity))


def uncorrelated_call(forward, strike, maturity, alpha, beta, nu):
    """Antonov, Konikov and Spector's (2013) integrals, for ρ = 0 and β < 1."""
    q, q0 = (level ** (1 - beta) / (1 - beta) for level in (strike, forward))
    eta, time = 0.5 / (1 - beta), nu**2 * maturity
    low, high, span = nu * abs(q - q0) / alpha, nu * (q + q0) / alpha, time + 12 * time**0.5

    def kernel(s):
        u = s[:, None] + span * _NODES**2
        gap = np.sqrt(2 * np.sinh((u + s[:, None]) / 2) * np.sinh((u - s[:, None]) / 2))
        terms = u * np.exp(-(u**2) / (2 * time) - time / 8) * gap * 2 * span * _NODES
        return 2 / (time * np.sqrt(np.pi * time)) * (terms @ _WEIGHTS) / np.sinh(s)

    width = min(np.arcsinh(high) - np.arcsinh(low), span)
    s = np.arcsinh(low) + width * (1 - np.cos(np.pi * _NODES)) / 2
    angle = 2 * np.arctan(np.sqrt((np.sinh(s) ** 2 - low**2) / (high**2 - np.sinh(s) ** 2)))
    inner = np.sin(eta * angle) * kernel(s) * width * np.pi * np.sin(np.pi * _NODES) / 2
    s = np.arcsinh(high) + span * _NODES**2
    ratio = np.sqrt((np.sinh(s) ** 2 - high**2) / (np.sinh(s) ** 2 - low**2))
    outer = np.sin(eta * np.pi) * ((1 - ratio) / (1 + ratio)) ** eta * kernel(s) * 2 * span * _NODES
    time_value = 2 / np.pi * np.sqrt(strike * forward) * ((inner + outer) @ _WEIGHTS)
    return max(forward - strike, 0) + time_value
