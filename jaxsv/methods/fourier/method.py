"""European and digital prices from a characteristic function."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import KeyWords, concrete
from jaxsv.capabilities import lack_of
from jaxsv.contracts.base import Contract
from jaxsv.contracts.capabilities import FourierPayoff
from jaxsv.estimate import Estimate
from jaxsv.market import Market
from jaxsv.methods.base import Method, Piece, Run, Split, as_data
from jaxsv.methods.expiry_rows import Expiries, Rows, group_expiries
from jaxsv.methods.fourier.lewis import lewis_integral
from jaxsv.methods.fourier.tiles import tiles_of
from jaxsv.methods.packing import Room, expiry_groups, in_rows
from jaxsv.models.base import Model
from jaxsv.models.capabilities import CharacteristicFunction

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

    is_exact: ClassVar[bool] = True

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        return lack_of(model, CharacteristicFunction) or lack_of(
            contract, FourierPayoff, "it prices only European and Digital"
        )

    def plan(self, model: Model, contract: Contract, market: Market) -> Expiries | None:
        """Group equal maturities. The plan serves any contract whose dates repeat likewise."""
        return group_expiries(contract.maturities())

    def split(self, model: Model, contract: Contract, market: Market, room: Room) -> Split:
        shape = contract.shape(market)
        tiles, place = tiles_of(expiry_groups(contract.maturities(), shape), room.tile)
        contract, market = as_data(contract, market, room)
        pieces = [Piece(self, plan, *in_rows(contract, market, rows)) for plan, rows in tiles]
        return Split(pieces, place.reshape(shape))

    def run(self, plan: Any, model: Any, contract: Any, market: Market, key: KeyWords) -> Run:
        strike, forward = jnp.asarray(contract.strike), market.forward(contract.maturity)
        is_free = strike == 0
        k = jnp.log(jnp.where(is_free, forward, strike) / forward)
        rows = Rows(plan, contract.maturity, contract.shape(market))
        maturity = jnp.asarray(rows.pack(contract.maturity))
        results = lewis_integral(contract.fourier_weight, model, maturity, rows.pack(k), plan)
        integral, certain = map(rows.unpack, results)
        scale = jnp.exp((contract.degree - 0.5) * k)
        share = jnp.maximum(scale * integral / math.pi, 0.0)
        mean, time_value = contract.from_share(share, forward)

        # A time value that is lost in rounding is dropped, so that no price leaves its bounds.
        epsilon = jnp.finfo(k.dtype).eps
        is_intrinsic = is_free | certain | (time_value < _ROUNDINGS * epsilon * scale)
        mean = jnp.where(is_intrinsic, contract.payoff(forward), mean)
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
