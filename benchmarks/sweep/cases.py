"""The cases of the sweep, and their stored truths."""

import functools
import hashlib
import json
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

import jaxsv as sv
from benchmarks.sweep import models
from benchmarks.sweep.models import Draw, log_uniform, rounded

SEED = 1993
SPOT = 100.0
WEEK = 7 / 365
CLIQUET_PERIODS = 12
PRODUCTS = ("european", "digital", "asian", "barrier", "cliquet")
TRUTHS = Path(__file__).with_name("truths.json")

# From a quantity's name to its value and that value's estimated error.
Truth = dict[str, tuple[float, float]]


class Case(NamedTuple):
    """One contract under one model. `product` is one of `PRODUCTS`."""

    name: str
    model_name: str
    product: str
    model: Any
    contract: Any
    market: sv.Market


class _Family(NamedTuple):
    """How to draw a model, how many cases of each product it gets, and their longest maturity."""

    draw: Callable[[Generator, int, float], Draw]
    counts: dict[str, int]
    longest: float = 30.0


_VANILLAS = {"european": 6, "digital": 6}
_FAMILIES = {
    "Heston": _Family(models.heston, dict.fromkeys(PRODUCTS, 64)),
    "BlackScholes": _Family(models.black_scholes, dict.fromkeys(PRODUCTS, 4)),
    "Bates": _Family(models.bates, _VANILLAS | {"cliquet": 4}),
    "PiecewiseHeston": _Family(models.piecewise_heston, _VANILLAS),
    "SchobelZhu": _Family(models.schobel_zhu, _VANILLAS),
    "DoubleHeston": _Family(models.double_heston, _VANILLAS),
    "ThreeHalves": _Family(models.three_halves, _VANILLAS),
    "RoughBergomi": _Family(models.rough_bergomi, {"european": 6}, longest=5.0),
    "Multiscale": _Family(models.multiscale, {"european": 6}, longest=5.0),
}


class _Setting(NamedTuple):
    """What a contract is scaled to. `carry` and `deviation` are the log spot's, to maturity."""

    index: int
    maturity: float
    carry: float
    deviation: float

    @property
    def kind(self) -> str:
        return ("call", "put")[self.index % 2]


def clipped_returns(spots: jax.Array, floor: jax.Array, cap: jax.Array) -> jax.Array:
    """A cliquet: 100 times the sum of the clipped returns, the first from a fixed level."""
    returns = spots / jnp.append(SPOT, spots[:-1]) - 1
    return 100 * jnp.clip(returns, floor, cap).sum()


def _strike(rng: Generator, carry: float, deviation: float) -> float:
    return rounded(SPOT * np.exp(carry + rng.uniform(-1.5, 1.5) * deviation), 4)


def _european(rng: Generator, at: _Setting) -> sv.European:
    return sv.European(_strike(rng, at.carry, at.deviation), at.maturity, at.kind)


def _digital(rng: Generator, at: _Setting) -> sv.Digital:
    return sv.Digital(_strike(rng, at.carry, at.deviation), at.maturity, at.kind)


def _asian(rng: Generator, at: _Setting) -> sv.Asian:
    # An average has half of the spot's carry and a third of its variance.
    strike = _strike(rng, at.carry / 2, at.deviation / np.sqrt(3))
    if at.index % 4 < 2:
        return sv.Asian(strike, at.maturity, at.kind, average="arithmetic")
    fixings = np.linspace(0, at.maturity, round(log_uniform(rng, 4, 52)) + 1)[1:]
    return sv.Asian(strike, at.maturity, at.kind, average="geometric", fixings=fixings)


def _barrier(rng: Generator, at: _Setting) -> sv.Barrier:
    side = 1 if at.index % 4 < 2 else -1
    level = rounded(SPOT * (1 + side * log_uniform(rng, 0.005, 0.4)), 4)
    strike = _strike(rng, at.carry, at.deviation)
    if (side == 1) == (at.kind == "call"):
        # It knocks out in the money, so it needs room to pay between the strike and the barrier.
        nearest = rounded(level * np.exp(-side * rng.uniform(0.7, 1.5) * at.deviation), 4)
        strike = min(strike, nearest) if side == 1 else max(strike, nearest)
    return sv.Barrier(strike, at.maturity, at.kind, **{"upper" if side == 1 else "lower": level})


def _cliquet(rng: Generator, at: _Setting) -> sv.PathPayoff:
    deviation = at.deviation / np.sqrt(CLIQUET_PERIODS)
    floor, cap = np.expm1(deviation * rng.uniform([-1.0, 0.3], [0.0, 1.5]))
    dates = np.linspace(0, at.maturity, CLIQUET_PERIODS + 1)[1:]
    return sv.PathPayoff(clipped_returns, dates, {"floor": rounded(floor), "cap": rounded(cap)})


_CONTRACTS = dict(zip(PRODUCTS, (_european, _digital, _asian, _barrier, _cliquet), strict=True))


def _case(model_name: str, product: str, index: int) -> Case:
    family, name = _FAMILIES[model_name], f"{model_name}-{product}-{index:02}"
    # A stream for each case, so that adding cases leaves the others and their truths alone.
    rng = np.random.default_rng([SEED, zlib.crc32(name.encode())])
    # One maturity to a stratum, so that even a few cases span the range.
    position = (index + rng.uniform()) / family.counts[product]
    maturity = rounded(WEEK * (family.longest / WEEK) ** position)
    rate, dividend = round(rng.uniform(0, 0.05), 3), round(rng.uniform(0, 0.03), 3)
    model, variance = family.draw(rng, index, maturity)
    setting = _Setting(index, maturity, (rate - dividend) * maturity, np.sqrt(variance * maturity))
    contract = _CONTRACTS[product](rng, setting)
    return Case(name, model_name, product, model, contract, sv.Market(SPOT, rate, dividend))


def all_cases() -> list[Case]:
    """Every case. Within a model and a product, the maturity rises with the index."""
    return [
        _case(model_name, product, index)
        for model_name, family in _FAMILIES.items()
        for product, count in family.counts.items()
        for index in range(count)
    ]


def fingerprint(case: Case) -> str:
    """A digest of the case's inputs, to six figures."""
    model, contract, market = case.model, case.contract, case.market
    terms = ("strike", "maturity", "sign", "lower", "upper", "fixings", "dates")
    numbers = {name: getattr(model, name, None) for name in (*model.domains(), "times")}
    numbers |= {name: getattr(contract, name, None) for name in terms}
    numbers |= getattr(contract, "parameters", {})
    numbers |= {"spot": market.spot, "rate": market.rate, "dividend": market.dividend}
    words = [type(model).__name__, type(contract).__name__, getattr(contract, "average", "")]
    for name, value in sorted(numbers.items()):
        if value is not None:
            words += [name, *(f"{x:.6g}" for x in np.ravel(value).tolist())]
    return hashlib.sha256(" ".join(words).encode()).hexdigest()[:8]


@functools.cache
def _stored() -> dict[str, dict[str, Any]]:
    return json.loads(TRUTHS.read_text())


def truth(case: Case) -> Truth:
    """The case's true quantities, each with its own estimated error.

    They are "price", "delta", "vega", "theta", "rate" for the interest rate's rho, and the model's
    scalar parameters by name. One named as a greek, like θ, is "theta_parameter".
    """
    entry = dict(_stored().get(case.name, {}))
    if entry.pop("inputs", None) != fingerprint(case):
        raise LookupError(
            f"the truth of {case.name} is missing or stale: run python -m benchmarks.sweep.truths"
        )
    return {name: (value, error) for name, (value, error) in entry.items()}
