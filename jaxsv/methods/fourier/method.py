"""European and digital prices from a characteristic function."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.contracts.base import Contract
from jaxsv.contracts.vanilla import Digital, European
from jaxsv.estimate import Estimate
from jaxsv.fields import concrete
from jaxsv.market import Market
from jaxsv.methods.base import Method, Run
from jaxsv.methods.expiry_rows import Expiries, Rows, group_expiries
from jaxsv.methods.fourier.filon import fourier_integral
from jaxsv.models.base import Model
from jaxsv.numerics.complex import reciprocal
from jaxsv.transforms.forward_mode import through_forward_mode

# The rounding error of an integral, in units of the precision's epsilon.
_ROUNDINGS = 8


class Fourier(Method):
    """Lewis's formula for `European` and `Digital`, under a model with `log_characteristic`.

    With k = log(K/F) and φ the characteristic function of log(S/F),

        E[min(S, K)] = √(FK)/π ∫₀^∞ Re[exp(−iuk) φ(u − i/2)]/(u² + 1/4) du.

    The quadrature adapts to φ, and all strikes of an expiry share its nodes. The error is about
    1e-14 of √(FK) in float64. A price that the quadrature cannot resolve is an error; traced, NaN.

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
        return group_expiries(contract.maturities())

    def run(self, plan: Any, model: Any, contract: Any, market: Market, key: jax.Array) -> Run:
        strike, forward = jnp.asarray(contract.strike), market.forward(contract.maturity)
        free = strike == 0
        k = jnp.log(jnp.where(free, forward, strike) / forward)
        is_digital = isinstance(contract, Digital)
        weight = _digital_weight if is_digital else _european_weight
        rows = Rows(plan, contract.maturity, contract.shape(market))
        integrate = through_forward_mode(functools.partial(_integrate_rows, weight))
        integral, certain = integrate((model, plan), (rows.pack(contract.maturity), rows.pack(k)))
        integral, certain = rows.unpack(integral), rows.unpack(certain) > 0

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
            raise ValueError(
                f"Fourier could not reach its accuracy for {failed} of {value.size} prices: the "
                "strike is too far from the forward, or the characteristic function is not finite "
                "or oscillates without decaying. Use Mixed or MonteCarlo."
            )
        super().review(estimate)


def _european_weight(u: jax.Array) -> jax.Array:
    return 1 / (u * u + 0.25)


def _digital_weight(u: jax.Array) -> jax.Array:
    return reciprocal(0.5 + 1j * u)


def _integrate_rows(
    weight: Callable, shared: tuple[Any, Expiries | None], rows: tuple[jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Lewis's integral for each k, and 1 where the spot at its maturity is certain."""
    (model, plan), (maturity, k) = shared, rows
    first, owner = (slice(None), slice(None)) if plan is None else (plan.first, plan.owner)
    dates = maturity[first, :1]

    def exponent(u: jax.Array) -> jax.Array:
        return model.log_characteristic(lax.complex(u, jnp.full_like(u, -0.5)), dates)

    integral, certain = fourier_integral(exponent, weight, len(dates), owner, k)
    return integral, jnp.where(certain, jnp.ones_like(k), 0.0)
