"""SABR, with any β and an absorbing zero."""

import math
from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.absorbing import AbsorbingProcess
from jaxsv.arrays import Real, Scalar, Times, namespace
from jaxsv.fields import correlation, parameter
from jaxsv.leveraged import Leverage
from jaxsv.market import Market
from jaxsv.models.base import Model
from jaxsv.models.capabilities import PricingEquation, ReadsSpot
from jaxsv.models.discretise import discretise
from jaxsv.models.equation import Coefficients, Equation, FactorRange
from jaxsv.models.pace import Pace
from jaxsv.models.sabr.volatility import LognormalVol, relative_range
from jaxsv.process import SpotProcess
from jaxsv.schemes.base import Scheme
from jaxsv.surface import Surface

# The market's custom, where nothing speaks for another β.
_USUAL_BETA = 0.5
# Nearer ±1 the coordinate of ρ flattens, and a fit is slow to come back.
_FARTHEST_GUESS = 0.6
# ν√T at the middle expiry of a guess, and the largest ν.
_USUAL_SPREAD, _HIGHEST_GUESS = 0.6, 3.0
# The share of the forward that may be lost without a word. The bound on it is a generous one.
_NEGLIGIBLE_LOSS = 1e-4


class Sabr(Model, ReadsSpot, PricingEquation):
    """dF = αF^β dW and dα = να dB, with d⟨W, B⟩ = ρ dt. F stays at zero once it gets there.

    F is the spot without its carry, S exp(−(r − q)t), so it starts at today's spot. The forward
    to an expiry T follows the same equations, with α exp((1 − β)(r − q)T) in place of α.

    Attributes:
        alpha: Today's α. The lognormal vol at the money is about α × spot^(β − 1).
        beta: β, from 0 for a normal forward to 1 for a lognormal one.
        nu: ν, the volatility of α.
        rho: ρ, the correlation of α with the forward.

    >>> model = sv.Sabr(alpha=0.3, beta=0.4, nu=0.6, rho=0.0)
    >>> print(f"{sv.price(model, sv.European(1.0, 5.0), sv.Market(1.0)).value:.4f}")
    0.2693
    """

    alpha: Real = parameter(0.0, strict=True)
    beta: Real = parameter(0.0, 1.0)
    nu: Real = parameter(0.0)
    rho: Real = correlation()

    # Near zero a step is only of first order.
    default_steps: ClassVar[int] = 128
    pace_omits_leverage: ClassVar[bool] = True

    def leverage_by_step(self, market: Market) -> Leverage:
        def between(start: Scalar, end: Scalar) -> Callable[[Real], Real]:
            carry = (market.host_carry(start) + market.host_carry(end)) / 2
            return lambda log_spot: jnp.exp((self.beta - 1) * (log_spot - carry))

        return between

    def leverage_profile(self, log_spots: Real, horizon: Real) -> Real:
        return namespace(self, log_spots).exp((self.beta - 1) * log_spots)

    def spot_process(
        self, market: Market, times: Times, scheme: Scheme | None, *, unweighted: bool = False
    ) -> SpotProcess:
        vol = LognormalVol(self.alpha, self.nu, self.rho)
        dynamics, leverage = discretise(vol, times, scheme), self.leverage_by_step(market)
        return AbsorbingProcess.of(dynamics, leverage, vol.expected_variance, market, times)

    def factor_count(self) -> int:
        return 1

    def equation(self) -> Equation:
        """The factor is α over today's, so that one mesh suits any units."""

        def coefficients(y: jax.Array, *_: Scalar) -> Coefficients:
            vol, noise = self.alpha * y, self.nu * y
            return Coefficients(vol**2, 0.0, noise**2, self.rho * vol * noise)

        return Equation(np.float64(1.0), coefficients)

    def factor_range(self, horizon: Real) -> FactorRange:
        extent = relative_range(self.nu, horizon)
        return extent._replace(greatest_variance=(self.alpha * extent.high) ** 2)

    def pace(self) -> Pace:
        return Pace(self.alpha**2, 0.0, self.alpha**2, 2 * self.nu * self.alpha, self.rho)

    def caveat(self, horizon: float) -> str | None:
        if self.beta < 1 or (lost := self._most_lost(horizon)) < _NEGLIGIBLE_LOSS:
            return None
        return (
            "with beta = 1 and rho > 0 the forward of Sabr is a strict local martingale, whose "
            f"mean falls short by up to {lost:.2%} in {horizon:g} years. A put is not affected. "
            "A call is priced by parity, as under a beta just below 1, and exceeds its mean "
            "payoff by that shortfall. Use beta < 1 or rho ≤ 0 for a martingale."
        )

    def _most_lost(self, horizon: float) -> float:
        """A bound on the share of the forward that is lost at β = 1.

        That share is the chance that α explodes under the forward's own measure, which is that of
        ρν∫α dt reaching 1 under the usual one. For that, α must reach 1/(ρνT).
        """
        pull = float(self.rho * self.nu * self.alpha) * horizon
        if pull <= 0:
            return 0.0
        level, spread = -math.log(pull), self.nu * math.sqrt(horizon)
        direct, mirrored = (
            math.erfc((level / spread + side * spread / 2) / math.sqrt(2)) / 2 for side in (1, -1)
        )
        # Dufresne's law of the integral to infinity gives the loss in the long run.
        return min(direct + pull * mirrored, -math.expm1(-2 * self.rho * self.alpha / self.nu))

    def bump_vol(self, bump: Scalar) -> Self:
        """Raises α itself, and so the lognormal vol by about `bump` × spot^(β − 1)."""
        return self.with_numbers(alpha=self.alpha + bump)

    @classmethod
    def guess(cls, surface: Surface) -> Self:
        """With β = 1/2, and the level and the skew of the middle expiry."""
        smiles = surface.at_the_money()
        maturity, vol, skew = (x[len(x) // 2] for x in smiles)
        nu = min(_USUAL_SPREAD / math.sqrt(maturity), _HIGHEST_GUESS)
        rho = np.clip((2 * skew + (1 - _USUAL_BETA) * vol) / nu, -_FARTHEST_GUESS, _FARTHEST_GUESS)
        return cls(vol * surface.market.spot ** (1 - _USUAL_BETA), _USUAL_BETA, nu, rho)
