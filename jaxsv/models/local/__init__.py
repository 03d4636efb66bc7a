"""Models that reprice a whole surface."""

from jaxsv.models.local.local_stochastic_vol import LocalStochasticVol
from jaxsv.models.local.local_vol import LocalVol

__all__ = ["LocalStochasticVol", "LocalVol"]
