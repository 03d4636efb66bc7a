"""Dupire's local volatility."""

from typing import Any

from jaxsv.arrays import Real
from jaxsv.fields import parameter
from jaxsv.models.black_scholes import BlackScholes
from jaxsv.models.local.base import TabulatedModel
from jaxsv.models.local.table import VolTable
from jaxsv.models.local.tabulation import tabulate
from jaxsv.smooth import SmoothSurface


class LocalVol(TabulatedModel):
    """dS = (r − q)S dt + σ(S, t) S dW, with the σ that reprices a smooth surface.

    Get one from `calibrate(LocalVol, quotes)`, or as `LocalVol(smooth)`. The function σ stays the
    same in any market that it is priced in.

    Attributes:
        table: A `SmoothSurface`, of which the model keeps a table of the local vol.
        shift: Added to the local vol everywhere. Vega is the derivative in it. A sum below zero
            counts by its size.

    >>> vols = [[0.26, 0.21, 0.18], [0.245, 0.215, 0.195]]
    >>> quotes = sv.Surface.from_vols([90, 100, 110], [[0.25], [1.0]], vols, sv.Market(100))
    >>> model = sv.LocalVol(sv.SmoothSurface.fit(quotes))
    >>> put = sv.price(model, sv.European(90, 1.0, "put"), quotes.market)
    >>> print(f"{sv.implied_vol(put.value, 100, 90, 1.0, 'put'):.3f}")
    0.245
    """

    table: Any
    shift: Real = parameter(default=0.0)

    def _converted(self) -> dict[str, Any]:
        converted = super()._converted()
        if isinstance(self.table, SmoothSurface):
            converted["table"] = tabulate(self.table)
        return converted

    def check_structure(self) -> None:
        if not isinstance(self.table, VolTable) or self.table.leverage is not None:
            raise ValueError(
                f"LocalVol takes a SmoothSurface, got {type(self.table).__name__}: "
                "for quotes, use calibrate(LocalVol, quotes)"
            )

    def beneath(self) -> BlackScholes:
        return BlackScholes(1.0)

    def has_random_volatility(self) -> bool:
        return False
