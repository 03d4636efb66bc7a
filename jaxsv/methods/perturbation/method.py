"""Prices by perturbation around Black-Scholes."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import Contract
from jaxsv.contracts.exposure import exposure_today
from jaxsv.contracts.vanilla import Digital, European, Option
from jaxsv.estimate import Estimate
from jaxsv.fields import choice, concrete
from jaxsv.market import Market
from jaxsv.methods.base import Method, Run
from jaxsv.methods.perturbation.expansion import as_lognormal, expansion
from jaxsv.models.base import Model
from jaxsv.models.multiscale.model import Multiscale


class Perturbation(Method):
    """A `Multiscale` price, expanded in 1/√α and √δ around Black-Scholes at the effective vol σ̄:

        P̃ = P + T(V₀ ∂P/∂σ + V₁ S ∂²P/∂S∂σ + V₂ S² ∂²P/∂S² + V₃ S ∂/∂S(S² ∂²P/∂S²))

    It prices a `European`, a `Digital` and a fixed-strike geometric `Asian`, whose corrections
    solve the same equations. For a smooth payoff the error is of order 1/α + δ. It is not in
    `stderr`, which is zero.

    It is also a guide for `MonteCarlo`'s `importance` and for `MartingaleControl`. As such it
    serves every model, and every `Asian`.

    Attributes:
        order: 1 for P̃, or 0 for P alone.

    >>> model = sv.Multiscale(-1, -1, 100, 0.01, -0.8, -0.8, 0.5, 0.8, -0.2, -0.2, 0)
    >>> call = sv.price(model, sv.European(50, 1.0), sv.Market(55, rate=0.1), sv.Perturbation())
    >>> print(f"{call.value:.5f}")
    10.83771
    """

    order: int = choice(1, 0)

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        if not isinstance(model, Multiscale):
            return "it expands the Multiscale model"
        if isinstance(contract, Asian) and contract.average == "geometric":
            floating = concrete(contract.floating)
            if floating is None or not floating.any():
                return None
        elif isinstance(contract, European | Digital):
            return None
        return "it prices European, Digital and fixed-strike geometric Asian contracts"

    def run(
        self, plan: Any, model: Model, contract: Contract, market: Market, key: jax.Array
    ) -> Run:
        assert isinstance(model, Multiscale) and isinstance(contract, Option)
        groups, ahead = model.groups(), exposure_today(contract, market)
        claim = as_lognormal(contract, market, ahead, groups.sigma**2, 0.0, 0.0)
        variance = groups.sigma**2 * claim.time
        leading, correction = expansion(contract, claim, variance, ahead, groups, self.order)
        price = market.discount(contract.maturity) * (leading + correction)
        if isinstance(contract, Asian):
            price *= jnp.where(contract.floating == 0, 1.0, jnp.nan)
        return Run(jnp.broadcast_to(price, contract.shape(market))[None])

    def review(self, estimate: Estimate) -> None:
        super().review(estimate)
        if (value := concrete(estimate.value)) is not None and (value < 0).any():
            warnings.warn(
                f"the expansion gave a negative price, {value.min():.3g}: its corrections outweigh "
                "the leading term this far from the money. Use Mixed or MonteCarlo.",
                RuntimeWarning,
                stacklevel=3,
            )
