"""The time of one step of one path, beside QuantLib, NumPy and plain JAX.

taskset -c 0 python -m benchmarks.steps
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql
from jax.scipy.special import ndtr

import jaxsv as sv
from benchmarks.fourier import MODELS, RATE, SPOT, Row, best_time
from jaxsv.methods.base import Method
from jaxsv.schemes import QE, AlmostExact

PATHS, STEPS, REPEATS = 2**16, 64, 5
PEER_PATHS = 2**13  # QuantLib's time is in proportion to its paths


def _per_step(job: Callable[..., Any], *arguments: Any, paths: int = PATHS) -> float:
    return best_time(functools.partial(job, *arguments), REPEATS) / (paths * STEPS)


def _price(method: Method) -> sv.Estimate:
    model = sv.Heston(*MODELS["index"])
    return sv.price(model, sv.European(SPOT, 1.0), sv.Market(SPOT, RATE), method)


def _quantlib_qe() -> float:
    today = ql.Settings.instance().evaluationDate
    curves = [
        ql.YieldTermStructureHandle(ql.FlatForward(today, level, ql.Actual365Fixed()))
        for level in (RATE, 0.0)
    ]
    scheme = ql.HestonProcess.QuadraticExponentialMartingale
    process = ql.HestonProcess(*curves, ql.makeQuoteHandle(SPOT), *MODELS["index"], scheme)
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, SPOT)
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
    settings = {"timeSteps": STEPS, "requiredSamples": PEER_PATHS, "seed": 1}
    option.setPricingEngine(ql.MCEuropeanHestonEngine(process, "pseudorandom", **settings))
    return option.NPV()


def _exact(*terms: float) -> jax.Array:
    process = sv.SquareRoot(*terms)
    return sv.simulate(process, None, 1.0, PATHS, STEPS, scheme=AlmostExact()).variance


def _numpy_exact(v0: float, kappa: float, theta: float, xi: float) -> np.ndarray:
    generator, decay = np.random.default_rng(1), np.exp(-kappa / STEPS)
    scale, v = xi**2 * (1 - decay) / (4 * kappa), np.full(PATHS, v0)
    for _ in range(STEPS):
        v = scale * generator.noncentral_chisquare(4 * kappa * theta / xi**2, v * (decay / scale))
    return v


@jax.jit
def _plain_jax_qe(v0: float, kappa: float, theta: float, xi: float) -> jax.Array:
    decay = jnp.exp(-kappa / STEPS)

    def step(v: jax.Array, key: jax.Array) -> tuple[jax.Array, None]:
        mean = theta + (v - theta) * decay
        psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
        normal = jax.random.normal(key, v.shape)
        b2 = 2 / psi - 1 + jnp.sqrt(2 / psi * jnp.maximum(2 / psi - 1, 0.0))
        quadratic = mean / (1 + b2) * (jnp.sqrt(b2) + normal) ** 2
        survival = 2 / (psi + 1)
        exponential = mean / survival * jnp.maximum(jnp.log(survival / ndtr(-normal)), 0.0)
        return jnp.where(psi <= 1.5, quadratic, exponential), None

    keys = jax.random.split(jax.random.key(1), STEPS)
    return jax.lax.scan(step, jnp.full(PATHS, v0), keys)[0]


def measure() -> list[Row]:
    """Seconds for one step of one path."""
    ours = _per_step(_price, sv.MonteCarlo(PATHS, STEPS, QE(), "pseudo"))
    peer = _per_step(_quantlib_qe, paths=PEER_PATHS)
    rows = [("QE step, spot and variance", "QuantLib", ours, peer)]
    for case in ("hard", "paper"):
        _, kappa, theta, xi = terms = MODELS[case][:4]
        job = f"Exact variance step, {4 * kappa * theta / xi**2:g} degrees of freedom"
        rows.append((job, "NumPy", _per_step(_exact, *terms), _per_step(_numpy_exact, *terms)))
    ours = _per_step(_price, sv.Mixed(PATHS, STEPS, sampler="pseudo"))
    peer = _per_step(_plain_jax_qe, *MODELS["index"][:4])
    return [*rows, ("Default variance step", "QE in plain JAX", ours, peer)]


if __name__ == "__main__":
    sv.setup(devices=1)
    for job, peer, ours, theirs in measure():
        print(
            f"{job}: {1e9 * ours:.1f} ns; {peer} {1e9 * theirs:.1f} ns, {theirs / ours:.1f} times"
        )
