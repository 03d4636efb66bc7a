"""A continuous knock-out with one barrier under Black and Scholes's model, by reflection."""

import numpy as np
from scipy.special import ndtr

from benchmarks.sweep.bumps import Inputs, differences
from benchmarks.sweep.cases import Case, Truth


def knock_out(case: Case) -> Truth:
    contract = case.contract
    strike, sign, is_up = float(contract.strike), float(contract.sign), contract.lower is None
    barrier = float(contract.upper if is_up else contract.lower)
    alive = (0.0, barrier) if is_up else (barrier, np.inf)
    paying = np.clip((strike, np.inf) if sign > 0 else (0.0, strike), *alive)
    with np.errstate(divide="ignore"):
        log_ends = np.log(paying)

    def price(at: Inputs) -> float:
        maturity, drift = float(contract.maturity) + at.delay, at.rate - at.dividend
        deviation = at.sigma * np.sqrt(maturity)

        def truncated(spot: float) -> float:
            forward = spot * np.exp(drift * maturity)
            z = (log_ends - np.log(forward)) / deviation + deviation / 2
            return sign * np.diff(forward * ndtr(z - deviation) - strike * ndtr(z))[0]

        weight = (barrier / at.spot) ** (2 * drift / at.sigma**2 - 1)
        value = truncated(at.spot) - weight * truncated(barrier**2 / at.spot)
        return np.exp(-at.rate * maturity) * value

    return differences(price, case)
