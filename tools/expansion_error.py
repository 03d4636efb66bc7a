"""Set the bias that `Perturbation` reports against its distance from a simulation.

Run it as `python -m tools.expansion_error`. It takes a few minutes.
"""

import collections
import functools

import jax
import numpy as np

import jaxsv as sv
from jaxsv.contracts.base import Contract
from jaxsv.methods.base import Method
from jaxsv.methods.perturbation.method import error_terms

# The seeds below 85 chose the estimate's one constant.
SEEDS, FIRST_VEGA = range(85, 125), 100
MARKET, BUMP = sv.Market(100, 0.03), 0.01


def case(seed: int) -> tuple[sv.Multiscale, float, np.ndarray]:
    """A random model, a maturity, and strikes within about two deviations."""
    random = np.random.default_rng(seed)

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    def often(share: float, value: float) -> float:
        return value * (random.random() < share)

    nu_f, nu_s, sigma = random.uniform([0.15, 0.15, 0.12], [0.7, 0.8, 0.4])
    m_f = -0.8
    z0 = np.log(sigma) - m_f - nu_f**2
    model = sv.Multiscale(
        y0=m_f + often(0.75, nu_f * random.normal()),
        z0=z0,
        alpha=log_uniform(5, 200),
        delta=log_uniform(0.01, 1),
        m_f=m_f,
        m_s=z0 + often(0.75, 0.7 * nu_s * random.normal()),
        nu_f=nu_f,
        nu_s=nu_s,
        rho1=often(0.85, random.uniform(-0.7, 0.2)),
        rho2=often(0.85, random.uniform(-0.6, 0.2)),
        rho12=often(0.5, random.uniform(-0.4, 0.4)),
    )
    maturity = log_uniform(0.1, 3)
    deviations = np.linspace(-2, 2, 9) + random.uniform(-0.25, 0.25)
    return model, maturity, 100 * np.exp(0.03 * maturity + sigma * maturity**0.5 * deviations)


@functools.partial(jax.jit, static_argnums=0)
def expanded(order: int, model: sv.Multiscale, contract: Contract) -> tuple[jax.Array, jax.Array]:
    method = sv.Perturbation(order)
    value = sv.price(model, contract, MARKET, method).value
    return value, error_terms(model, contract, MARKET, order)


def miss(model: sv.Multiscale, contract: Contract, method: Method) -> np.ndarray:
    """For each order: the true error, and then the error terms."""
    truth = sv.price(model, contract, MARKET, method).value
    both = (expanded(order, model, contract) for order in (0, 1))
    return np.stack([np.vstack([truth - value, terms]) for value, terms in both])


def misses(seed: int) -> dict[str, np.ndarray]:
    model, maturity, strike = case(seed)
    steps, kind = int(max(128, 4 * model.alpha * maturity)), np.where(strike > 100, "call", "put")
    mixed, option = sv.Mixed(8192, steps), sv.European(strike, maturity, kind)
    fixings = np.linspace(0, maturity, 7)[1:] if seed % 2 else None
    asian = sv.Asian(100 * (strike / 100) ** 0.58, maturity, kind, "geometric", fixings)
    found = {
        "European": miss(model, option, mixed),
        "Digital": miss(model, sv.Digital(strike, maturity, kind), mixed),
        "Asian": miss(model, asian, sv.MonteCarlo(32768, steps)),
    }
    # A price is homogeneous in the spot and the strike.
    found["delta"] = (found["European"] + option.sign * strike * found["Digital"]) / 100
    if seed >= FIRST_VEGA:
        moved = (model.with_numbers(z0=model.z0 + x, m_s=model.m_s + x) for x in (BUMP, -BUMP))
        up, down = (miss(each, option, mixed) for each in moved)
        found["vega"] = (up - down) / (2 * BUMP)
    return found


def main() -> None:
    sv.setup()
    results = collections.defaultdict(list)
    for seed in SEEDS:
        for name, found in misses(seed).items():
            results[name].append(found)
    for name, found in results.items():
        joined = np.concatenate(found, axis=-1)
        error, bias = abs(joined[:, 0]), np.linalg.norm(joined[:, 1:], axis=1)
        largest, typical = (error / bias).max(1), np.median(bias, 1) / np.median(error, 1)
        print(f"{name:9} largest error/bias {largest.round(1)}, bias/error {typical.round(1)}")


if __name__ == "__main__":
    main()
