"""Local-stochastic volatility over any diffusive model."""

from collections.abc import Iterator
from dataclasses import field
from typing import Any, Self

import jax

from jaxsv.arrays import Real
from jaxsv.capabilities import lack_of
from jaxsv.fields import Domain, parameter
from jaxsv.models.base import Model
from jaxsv.models.capabilities import PricingEquation, lognormal_refusal
from jaxsv.models.local.base import TabulatedModel
from jaxsv.models.local.table import VolTable
from jaxsv.programs.transfer import on_device
from jaxsv.schemes.base import Scheme
from jaxsv.transforms.settings import with_own_settings

_UNFITTED = "the model has no leverage yet: price with calibrate(model, quotes).model"
_OWN = ("mixing", "shift")


class LocalStochasticVol(TabulatedModel):
    """dS = (r − q)S dt + L(S, t) √v S dW, where v is another model's variance.

    `calibrate` finds the leverage L that makes it reprice a surface, and leaves the other model's
    parameters as they are. L then stays the same in any market, and under any change of a
    parameter, until it is calibrated again.

    Attributes:
        base: Any model without jumps whose volatility does not read the spot.
        mixing: Scales its volatility of volatility: 1 keeps it, and 0 gives local volatility.
        table: The local vol and the leverage, which `calibrate` fills in.
        shift: Added to the local vol everywhere, by scaling L. Vega is the derivative in it.

    >>> quotes = sv.Surface.from_vols([70, 100, 140], [[0.5], [1.0]], 0.3, sv.Market(100))
    >>> heston = sv.Heston(v0=0.02, kappa=2.5, theta=0.05, xi=1.1, rho=-0.72)
    >>> model = sv.calibrate(sv.LocalStochasticVol(heston, mixing=0.7), quotes).model
    >>> call = sv.price(model, sv.European(120, 1.0), quotes.market)
    >>> print(f"{sv.implied_vol(call.value, 100, 120, 1.0):.2f}")
    0.30
    """

    base: Model
    mixing: Real = parameter(0.0, default=1.0)
    table: Any = field(default=None, kw_only=True)
    shift: Real = field(default=0.0, kw_only=True, metadata={"domain": Domain()})

    def check_structure(self) -> None:
        if not isinstance(self.base, Model):
            raise ValueError(
                f"LocalStochasticVol.base must be a model with its parameters, got {self.base!r}"
            )
        if reason := lognormal_refusal(self.base):
            raise ValueError(f"LocalStochasticVol cannot take this base: {reason}")
        if taken := [name for name in _OWN if name in self.base.domains()]:
            raise ValueError(f"the base of LocalStochasticVol cannot have a parameter {taken[0]!r}")
        is_fitted = isinstance(self.table, VolTable) and self.table.leverage is not None
        if self.table is not None and not is_fitted:
            raise ValueError("LocalStochasticVol.table must come from calibrate, with a leverage")

    def constraints(self) -> Iterator[tuple[Real, str]]:
        if not self.base.takes_mixing():
            yield (
                self.mixing == 1,
                f"mixing must be 1, since {type(self.base).__name__} does not name its "
                "`scaled_by_mixing`, got {mixing}",
            )

    def domains(self) -> dict[str, Domain]:
        """The base's parameters count as its own."""
        own = super().domains()
        return self.base.domains() | (own if self.base.takes_mixing() else {"shift": own["shift"]})

    def numbers(self, name: str) -> Real:
        return super().numbers(name) if name in _OWN else self.base.numbers(name)

    def with_numbers(self, **numbers: Real) -> Self:
        own = {name: numbers.pop(name) for name in (*_OWN, "table") if name in numbers}
        return self._with_fields(base=self.base.with_numbers(**numbers), **own)

    def require_scalars(self, *excepted: str) -> None:
        self.base.require_scalars(*excepted)
        super().require_scalars(*self.base.domains(), *excepted)

    def beneath(self) -> Model:
        return self.base.with_mixing(self.mixing)

    def fitted_table(self) -> VolTable:
        if self.table is None:
            raise ValueError(f"LocalStochasticVol: {_UNFITTED}")
        return self.table

    @with_own_settings
    def leverage(self, spot: Real, time: Real) -> jax.Array:
        """L, at spots and times that broadcast."""
        return on_device(self.fitted_table().read(abs(self.shifted_leverage()), spot, time))

    def simulation_refusal(self, scheme: Scheme | None) -> str | None:
        if self.table is None:
            return _UNFITTED
        if self.base.steps_spot_itself(scheme):
            return f"{type(scheme).__name__} steps the spot without its leverage: leave it out"
        return self.base.simulation_refusal(scheme)

    def equation_refusal(self) -> str | None:
        need = f"{type(self.base).__name__} has no equation in one factor"
        return _UNFITTED if self.table is None else lack_of(self.base, PricingEquation, need)

    def has_pathwise_gradient(self, scheme: Scheme | None) -> bool:
        return self.base.has_pathwise_gradient(scheme)

    def has_random_volatility(self) -> bool:
        return self.base.has_random_volatility()

    def breakpoints(self) -> Real:
        return self.base.breakpoints()
