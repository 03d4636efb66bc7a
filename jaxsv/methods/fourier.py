"""European and digital prices from a characteristic function."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.contracts.base import Contract
from jaxsv.contracts.vanilla import Digital, European
from jaxsv.estimate import Estimate
from jaxsv.fields import Real, concrete
from jaxsv.market import Market
from jaxsv.methods.base import Method, Run
from jaxsv.models.base import Model
from jaxsv.numerics.complex import reciprocal
from jaxsv.numerics.filon import fourier_integral
from jaxsv.numerics.forward_mode import through_forward_mode

# The rounding error of an integral, in units of the precision's epsilon.
_ROUNDINGS = 8


class Expiries(NamedTuple):
    """The elements of a maturity array, laid out in rows that each hold one date.

    Attributes:
        first: For each distinct date, the first row that holds it.
        owner: For each row, the index of its date.
        members: The elements in each row. A row that is not full repeats one.
        place: For each element, its position in the flattened rows.
    """

    first: Real
    owner: Real
    members: Real
    place: Real


class Fourier(Method):
    """Lewis's formula for `European` and `Digital`, under a model with `log_characteristic`.

    With k = log(K/F) and φ the characteristic function of log(S/F),

        E[min(S, K)] = √(FK)/π ∫₀^∞ Re[exp(−iuk) φ(u − i/2)]/(u² + 1/4) du.

    The quadrature adapts to φ, and all strikes of an expiry share its nodes. The error is about
    1e-14 of √(FK) in float64. A price that the quadrature cannot resolve is NaN, with a warning.

    >>> model = sv.Heston(v0=0.04, kappa=4, theta=0.25, xi=1, rho=-0.5)
    >>> market = sv.Market(spot=100, rate=0.01, dividend=0.02)
    >>> print(f"{sv.price(model, sv.European(100, 1), market, sv.Fourier()).value:.10f}")
    16.0701549170
    """

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        if not hasattr(model, "log_characteristic"):
            return "the model has no log_characteristic"
        if not isinstance(contract, European | Digital):
            return "it prices only European and Digital"
        return None

    def plan(self, model: Model, contract: Contract) -> Expiries | None:
        """Group equal maturities. The plan serves any contract whose dates repeat likewise."""
        maturity = concrete(contract.maturities())
        return None if maturity is None else _group(maturity.astype(float).tobytes())

    def run(self, plan: Any, model: Any, contract: Any, market: Market, key: jax.Array) -> Run:
        strike, forward = jnp.asarray(contract.strike), market.forward(contract.maturity)
        free = strike == 0
        k = jnp.log(jnp.where(free, forward, strike) / forward)
        k = jnp.broadcast_to(k, contract.shape(market))
        is_digital = isinstance(contract, Digital)
        weight = _digital_weight if is_digital else _european_weight
        integral, certain = _integrals(plan, model, weight, jnp.asarray(contract.maturity), k)

        # The integral gives P(S > K) for a digital, and otherwise E[min(S, K)]/F.
        scale = jnp.exp(-k / 2 if is_digital else k / 2)
        value = jnp.maximum(scale * integral / math.pi, 0.0)
        if is_digital:
            time_value = jnp.where(forward > strike, 1 - value, value)
            mean = contract.cash * (value if contract.kind == "call" else 1 - value)
        else:
            time_value = jnp.minimum(strike / forward, 1.0) - value
            mean = (forward if contract.kind == "call" else strike) - forward * value

        # A time value that is lost in rounding is dropped, so that no price leaves its bounds.
        epsilon = jnp.finfo(k.dtype).eps
        settled = free | certain | (time_value < _ROUNDINGS * epsilon * scale)
        mean = jnp.where(settled, contract.payoff(forward), mean)
        mean *= jnp.where(certain | (scale < epsilon**-0.5), 1.0, jnp.nan)
        return Run((market.discount(contract.maturity) * mean)[None])

    def review(self, estimate: Estimate) -> None:
        value = concrete(estimate.value)
        if value is not None and (failed := np.isnan(value).sum()):
            warnings.warn(
                f"Fourier could not reach its accuracy for {failed} of {value.size} prices, which "
                "are NaN: the strike is too far from the forward, or the characteristic function "
                "is not finite or oscillates without decaying. Use Mixed or MonteCarlo.",
                stacklevel=3,
            )


def _european_weight(u: jax.Array) -> jax.Array:
    return 1 / (u * u + 0.25)


def _digital_weight(u: jax.Array) -> jax.Array:
    return reciprocal(0.5 + 1j * u)


def _integrals(
    plan: Expiries | None, model: Any, weight: Callable, maturity: jax.Array, k: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Lewis's integral for each k, and whether the spot at its maturity is certain."""
    # Axes along which the maturity varies go first, so that each of its elements has one row.
    varying = [k.ndim - maturity.ndim + axis for axis, n in enumerate(maturity.shape) if n > 1]
    front = range(len(varying))
    moved = jnp.moveaxis(k, varying, front)

    def to_rows(array: jax.Array) -> jax.Array:
        rows = jnp.moveaxis(jnp.broadcast_to(array, k.shape), varying, front)
        rows = rows.reshape(maturity.size, -1)
        return rows if plan is None else rows[plan.members].reshape(len(plan.owner), -1)

    def from_rows(rows: jax.Array) -> jax.Array:
        if plan is not None:
            rows = rows.reshape(plan.members.size, -1)[plan.place]
        return jnp.moveaxis(rows.reshape(moved.shape), front, varying)

    integrate = through_forward_mode(functools.partial(_integrate_rows, weight))
    integral, certain = integrate((model, plan), (to_rows(maturity), to_rows(k)))
    return from_rows(integral), from_rows(certain) > 0


def _integrate_rows(
    weight: Callable, shared: tuple[Any, Expiries | None], rows: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    (model, plan), (maturity, k) = shared, rows
    first, owner = (slice(None), slice(None)) if plan is None else (plan.first, plan.owner)
    dates = maturity[first, :1]

    def exponent(u: jax.Array) -> jax.Array:
        return model.log_characteristic(lax.complex(u, jnp.full_like(u, -0.5)), dates)

    integral, certain = fourier_integral(exponent, weight, len(dates), owner, k)
    return integral, jnp.where(certain, jnp.ones_like(k), 0.0)


@functools.lru_cache(maxsize=16)
def _group(maturities: bytes) -> Expiries | None:
    """Rows for the float64 array with these bytes, or None if no date repeats."""
    dates = np.frombuffer(maturities)
    _, first, which, counts = np.unique(
        dates, return_index=True, return_inverse=True, return_counts=True
    )
    if len(first) == len(dates):
        return None
    # Wide rows vectorise and narrow ones waste less; a row costs about as much as 8 options.
    width = min((2, 8, 16, 32, 64), key=lambda n: (n + 8) * np.ceil(counts / n).sum())
    rows = -(-counts // width)
    owner = np.repeat(np.arange(len(first)), rows)
    order = np.argsort(which, kind="stable")
    padding = rows * width - counts
    place = np.empty_like(order)
    place[order] = np.arange(len(dates)) + (np.cumsum(padding) - padding)[which[order]]
    members = np.repeat(first[owner], width)
    members[place] = np.arange(len(dates))
    return Expiries(np.cumsum(rows) - rows, owner, members.reshape(-1, width), place)
