"""What local and local-stochastic volatility share."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax

from jaxsv.arrays import PerStep, Real, Scalar, Times, namespace
from jaxsv.dynamics import Dynamics, Noise, Step
from jaxsv.leveraged import Leverage, LeveragedProcess
from jaxsv.market import Market
from jaxsv.models.base import Model
from jaxsv.models.capabilities import PricingEquation, ReadsSpot
from jaxsv.models.discretise import discretise
from jaxsv.models.equation import Coefficients, Equation, FactorRange
from jaxsv.models.local.table import VolTable
from jaxsv.models.pace import Pace
from jaxsv.process import SpotProcess
from jaxsv.programs.transfer import on_device
from jaxsv.schemes.base import Scheme
from jaxsv.times import reached
from jaxsv.transforms.settings import with_own_settings

# In years: today's variance is the mean over this long, since the first day may be a Sunday.
_SOON = 0.1


class TabulatedModel(Model, ReadsSpot, PricingEquation):
    """The variance of another model, times the square of a leverage from a table."""

    # An index's local vol bends sharply above the forward. With 64 steps a call there is some 15
    # basis points of vol too high, and so is one under a steep leverage.
    default_steps: ClassVar[int] = 192
    is_tabulated: ClassVar[bool] = True

    if TYPE_CHECKING:

        @property
        def table(self) -> Any: ...

        @property
        def shift(self) -> Real: ...

    @abc.abstractmethod
    def beneath(self) -> Any:
        """The conditionally lognormal model whose variance is leveraged."""

    def fitted_table(self) -> VolTable:
        return self.table

    @with_own_settings
    def local_vol(self, spot: Real, time: Real) -> jax.Array:
        """Dupire's local vol, at spots and times that broadcast."""
        table = self.fitted_table()
        return on_device(table.read(abs(table.local_vol + self.shift), spot, time))

    def shifted_leverage(self) -> Real:
        table = self.fitted_table()
        shifted = table.local_vol + self.shift
        return shifted if table.leverage is None else shifted * (table.leverage / table.local_vol)

    def leverage_by_step(self, market: Market) -> Leverage:
        return self.table.by_step(self.shifted_leverage())

    def spot_process(
        self, market: Market, times: Times, scheme: Scheme | None, *, unweighted: bool = False
    ) -> SpotProcess:
        beneath = self.beneath()
        dynamics = discretise(beneath, times, scheme, unweighted=unweighted)
        if dynamics.noises:
            steadiness = self.table.steadiness(self.shifted_leverage())
            dynamics = _decorrelated(dynamics, jax.vmap(steadiness)(times[:-1], times[1:]))
        expected = beneath.pace().expected_variance
        return LeveragedProcess.of(dynamics, self.leverage_by_step(market), expected, market, times)

    def factor_count(self) -> int:
        return self.beneath().factor_count()

    def equation(self) -> Equation:
        own = self.beneath().equation()

        def coefficients(factor: jax.Array, start: Scalar, end: Scalar) -> Coefficients:
            rates = own.coefficients(factor, start, end)
            steadiness = self.table.steadiness(self.shifted_leverage())(start, end)
            return rates._replace(covariance=steadiness * rates.covariance)

        return own._replace(coefficients=coefficients) if self.factor_count() else own

    def factor_range(self, horizon: Real) -> FactorRange:
        variance = self._shifted_table().mean_variance(horizon)
        extent = self.beneath().factor_range(horizon)
        return extent._replace(typical_variance=variance, greatest_variance=variance)

    def leverage_profile(self, log_spots: Real, horizon: Real) -> Real:
        """The local vol, which spreads the spot as the leverage and the variance do together."""
        return self._shifted_table().mean_vols(log_spots, horizon)

    def _shifted_table(self) -> VolTable:
        return self.table.with_numbers(local_vol=self.table.local_vol + self.shift)

    def caveat(self, horizon: float) -> str | None:
        if reached(end := self.table.times[-1], horizon):
            return None
        return (
            f"{type(self).__name__} was fitted up to {end:.3g} years, twice its last expiry. From "
            f"then to {horizon:.3g} years its last local vol is held, which no quote supports."
        )

    def pace(self) -> Pace:
        """That of the model beneath, at the level of the surface."""
        own, last = self.beneath().pace(), self.table.times[-1]
        soon, later = map(self._shifted_table().mean_variance, (_SOON, last))
        xi = own.xi * namespace(self).sqrt(later / own.mean_variance(last))
        return own._replace(v0=soon, theta=later, xi=xi)

    def bump_vol(self, bump: Scalar) -> Self:
        """Raises the local vol at every spot and time."""
        return self.with_numbers(shift=self.shift + bump)


def _decorrelated(dynamics: Dynamics, shares: PerStep) -> Dynamics:
    """With only a share of each step's correlation between the spot and the factors."""

    def step(state: Any, constants: Any, noise: Noise) -> tuple[Any, Step]:
        own, share = constants
        state, taken = dynamics.step(state, own, noise)
        freed = (1 - share**2) * (taken.variance - taken.residual)
        return state, taken._replace(
            correlated=share * taken.correlated, residual=taken.residual + freed
        )

    return dynamics._replace(constants=(dynamics.constants, shares), step=step)
