"""The multiscale group parameters, straight from a surface."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxsv.arrays import is_traced
from jaxsv.calibration.objective import quote_weights
from jaxsv.programs.callers import level_of_caller
from jaxsv.surface import Surface, doubt_about_units
from jaxsv.transforms.settings import with_own_settings


class GroupFit(NamedTuple):
    """The group parameters that a surface identifies, named as in `Multiscale.groups`.

    Attributes:
        sigma: √(σ̄² + 2V₂). Prices cannot tell V₂ from a change in σ̄, so it is folded in.
        v0: V₀.
        v1: V₁.
        v3: V₃.
        rmse: The root-mean-square error in vol, unweighted.
        vols: The fitted vol of each quote.
    """

    sigma: float
    v0: float
    v1: float
    v3: float
    rmse: float
    vols: np.ndarray


@with_own_settings
def fit_groups(surface: Surface, *, weights: Any = "equal") -> GroupFit:
    """Fit the first-order multiscale smile, by one linear regression.

    With k = log(strike/forward), the implied vol of `Perturbation`'s price is, to first order,

        σ + V₃/(2σ) + (V₀ + V₁/2) T + (V₃/σ³) k/T + (V₁/σ²) k

    It is a straight line in k at each maturity, so it suits quotes near the money.

    Args:
        surface: The quotes, with several strikes at each of two or more maturities.
        weights: As for `calibrate`.

    >>> vols = [[0.24, 0.21, 0.185], [0.235, 0.215, 0.2], [0.235, 0.22, 0.21]]
    >>> surface = sv.Surface.from_vols([90, 100, 110], [[0.5], [1], [2]], vols, sv.Market(100))
    >>> fit = sv.fit_groups(surface)
    >>> print(f"{fit.sigma:.2f} {fit.v3:.4f}")
    0.21 -0.0009
    """
    if not isinstance(surface, Surface):
        raise TypeError(f"surface must be a Surface, got {type(surface).__name__}")
    if is_traced(surface):
        raise ValueError("fit_groups cannot be traced by JAX")
    surface.require_no_cash_dividends("fit_groups")
    if doubt := doubt_about_units(surface):
        warnings.warn(doubt, RuntimeWarning, stacklevel=level_of_caller())
    maturity, vol = np.asarray(surface.maturity, float), np.asarray(surface.vol, float)
    moneyness = np.log(np.asarray(surface.strike, float) / np.asarray(surface.forward, float))
    terms = np.stack([np.ones_like(vol), maturity, moneyness / maturity, moneyness], axis=1)
    roots = np.sqrt(quote_weights(surface, weights))
    if np.linalg.matrix_rank(terms * roots[:, None], rtol=1e-7) < terms.shape[1]:
        raise ValueError(
            "fit_groups needs two or more strikes at each of two or more maturities, got "
            f"{np.count_nonzero(roots)} quotes at the maturities {np.unique(maturity[roots > 0])}"
        )
    coefficients = np.linalg.lstsq(terms * roots[:, None], vol * roots)[0]
    level, by_maturity, fast_skew, slow_skew = coefficients.tolist()

    # The level is σ + fast_skew σ²/2.
    discriminant = 1 + 2 * fast_skew * level
    if level <= 0 or discriminant < 0:
        raise ValueError(
            f"no effective volatility gives the surface's level of {level:.4g} with its skew of "
            f"{fast_skew:.4g} in log(strike/forward)/maturity: it is too far from first order"
        )
    sigma = 2 * level / (1 + discriminant**0.5)
    v1, fitted = slow_skew * sigma**2, terms @ coefficients
    rmse = float(np.sqrt(np.mean((fitted - vol) ** 2)))
    return GroupFit(sigma, by_maturity - v1 / 2, v1, fast_skew * sigma**3, rmse, fitted)
