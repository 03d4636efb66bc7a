"""`calibrate`."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import optax

from jaxsv.arrays import Real, is_traced
from jaxsv.calibration.coordinates import Coordinates
from jaxsv.calibration.determinacy import Determinacy
from jaxsv.calibration.findings import about_parameters
from jaxsv.calibration.local.fit import fit_local
from jaxsv.calibration.objective import Evaluation, Objective, quote_weights
from jaxsv.calibration.quotes import Quotes, vols_at_every_quote
from jaxsv.calibration.result import Fit
from jaxsv.calibration.sabr import SabrQuotes, sabr_method, with_beta_held
from jaxsv.calibration.search import Search
from jaxsv.capabilities import has
from jaxsv.contracts.vanilla import European
from jaxsv.fields import as_count, as_real, require_option
from jaxsv.market import Curve, Market
from jaxsv.methods.base import Method
from jaxsv.methods.finite_difference import FiniteDifference
from jaxsv.methods.mixed import Mixed
from jaxsv.methods.path_method import PathMethod
from jaxsv.models.base import Model
from jaxsv.models.capabilities import ReadsSpot
from jaxsv.models.heston import Heston
from jaxsv.models.local import LocalStochasticVol
from jaxsv.models.sabr import Sabr
from jaxsv.pricing import checked_valuation
from jaxsv.programs.callers import level_of_caller
from jaxsv.random.keys import checked_key
from jaxsv.surface import Surface, doubt_about_units
from jaxsv.transforms.settings import with_own_settings

# A simulation's noise beyond a tenth of a vol point is no excuse: it comes of parameters run wild.
_MOST_NOISE = 1e-3


@with_own_settings
def calibrate(
    model: Model | type[Model],
    surface: Surface,
    method: Method | None = None,
    *,
    optimizer: optax.GradientTransformation | None = None,
    weights: Any = "equal",
    loss: str = "squared",
    fixed: Sequence[str] | Mapping[str, Real] = (),
    max_iterations: int | None = None,
    key: jax.Array | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Fit:
    """Fit a model to a surface, by least squares in implied vol.

    Parameters stay inside their domains. A simulation uses the same draws at every step.
    A `RuntimeWarning` names any that ran off or that the quotes do not determine, and says which
    to fix.

    `LocalVol` and `LocalStochasticVol` are instead made to reprice a `SmoothSurface` through the
    quotes. The base of the second stays as it is given; for the bare class it is a fitted `Heston`.
    `method` then prices the check of the result, and a simulation also finds the leverage. A
    `RuntimeWarning` says where the leverage was clipped, or the check failed.

    Args:
        model: The start, or a model class to have the start guessed from the surface. A class
            with more than five numbers to fit tries several starts, and keeps the best.
        surface: The quotes.
        method: The pricer. By default `Fourier` where the model has it, and otherwise `Mixed`.
            `Sabr` takes only `FiniteDifference`, and as a class has its `beta` held.
        optimizer: Any optax optimiser. The default is Levenberg-Marquardt.
        weights: "equal", "spread" for one over the squared bid-ask spread, or an array with the
            weight of each quote's squared error.
        loss: "squared", or "huber" to count errors beyond about one vol point only linearly.
        fixed: The names of parameters that keep their starting values, or a dict of names and
            the values to hold them at.
        max_iterations: The most steps from any one start. By default 100, or 1,000 when
            `optimizer` is given.
        key: The JAX key of a simulation.
        progress: Called after each step with its number and the weighted error so far. Of
            several starts it hears of the one that is kept, once that is known.

    >>> vols = [[0.26, 0.21, 0.18], [0.245, 0.215, 0.195], [0.24, 0.22, 0.205]]
    >>> surface = sv.Surface.from_vols([90, 100, 110], [[0.25], [1], [2]], vols, sv.Market(100))
    >>> fit = sv.calibrate(sv.Heston, surface)
    >>> fit.converged, fit.rmse < 0.003
    (True, True)
    """
    if not isinstance(surface, Surface):
        raise TypeError(f"surface must be a Surface, got {type(surface).__name__}")
    if is_traced((model, surface, key, fixed)):
        raise ValueError("calibrate cannot be traced by JAX: for derivatives use quote_risk")
    settings: dict[str, Any] = {"optimizer": optimizer, "weights": weights, "loss": loss}
    settings |= {"fixed": fixed, "max_iterations": max_iterations, "progress": progress}
    if getattr(model, "is_tabulated", False):
        return fit_local(_local_start(model, surface, settings), surface, method, checked_key(key))
    surface.require_no_cash_dividends("calibrate")
    require_option("loss", loss, ("squared", "huber"))
    limit = max_iterations if max_iterations is not None else 100 if optimizer is None else 1000
    start: Any = (
        model.guess(surface) if isinstance(model, type) and issubclass(model, Model) else model
    )
    guessed = start is not model
    surface = surface.checked()
    if guessed and model is Sabr:
        start, fixed = with_beta_held(start, fixed, surface.market.spot)
    method, start = _method_and_start(start, surface, method)
    simulated = isinstance(method, PathMethod)
    if isinstance(method, PathMethod) and method.tolerance is not None:
        raise ValueError("a fit keeps its draws fixed: give the method paths, not a tolerance")

    chosen = []
    if isinstance(fixed, Mapping):
        before, start, fixed = start, _with_values(start, fixed), list(fixed)
        chosen = [name for name in fixed if np.any(start.numbers(name) != before.numbers(name))]
    coordinates, weights = Coordinates.of(start, fixed), quote_weights(surface, weights)
    unknowns, knowns = len(coordinates.start()), int(np.count_nonzero(weights))
    if knowns < unknowns:
        raise ValueError(f"{knowns} quotes cannot determine {unknowns} parameters: fix some")
    quotes: Any = (
        SabrQuotes.of(surface, method)
        if isinstance(method, FiniteDifference)
        else Quotes.of(surface, start, method, thin=simulated)
    )
    objective = Objective(
        coordinates, quotes, surface.vol, weights, checked_key(key), loss == "huber"
    )
    search = Search(objective, as_count("max_iterations", limit), guessed)
    descent = search.run(optimizer, progress)

    best = descent.best
    fitted = coordinates.with_parameters(best.parameters.astype(np.float64))
    fitted = jax.tree.map(lambda leaf: leaf[()], fitted)
    vols = _fresh_vols(objective, descent.vector, fitted, surface) if simulated else best.vols
    noise = float(np.fmin(np.sqrt(np.mean((vols - best.vols) ** 2)), _MOST_NOISE))
    if descent.error < noise:  # closer than these paths can price, so further steps fit noise
        descent = descent._replace(converged=True, message="converged")

    determinacy = Determinacy.of(coordinates, surface.maturity[weights > 0], noise)
    doubts = doubt_about_units(surface), about_parameters(search, descent, determinacy, chosen)
    findings = tuple(filter(None, (*doubts, fitted.caveat(float(np.max(surface.maturity))))))
    for finding in findings:
        warnings.warn(finding, RuntimeWarning, stacklevel=level_of_caller())
    return Fit(
        model=fitted,
        surface=surface,
        method=method,
        rmse=float(np.sqrt(np.mean((vols - np.asarray(surface.vol)) ** 2))),
        vols=vols,
        stderr=coordinates.split(_standard_errors(best, knowns)),
        history=np.array(descent.history),
        converged=descent.converged,
        message=descent.message,
        _objective=objective,
        _vector=descent.vector,
        findings=findings,
    )


def _method_and_start(start: Any, surface: Surface, method: Method | None) -> tuple[Method, Model]:
    options = European(surface.strike, surface.maturity)
    if type(start) is Sabr:
        return checked_valuation(start, options, surface.market, sabr_method(method))[:2]
    if reason := _refusal(start, method):
        raise ValueError(reason)
    method, start, *_ = checked_valuation(start, options, surface.market, method)
    if isinstance(method, FiniteDifference):
        method = checked_valuation(start, options, surface.market, Mixed()).method
    return method, start


def _refusal(model: Any, method: Method | None) -> str | None:
    if has(model, ReadsSpot):
        return (
            f"calibrate cannot fit {type(model).__name__}, whose volatility reads the spot: of "
            "such models it fits only Sabr, LocalVol and LocalStochasticVol"
        )
    if isinstance(method, FiniteDifference):
        return "a fit would move the model off the grid of FiniteDifference: use Fourier or Mixed"
    return None


def _local_start(model: Any, surface: Surface, settings: dict[str, Any]) -> Any:
    """The base beneath a leverage, which for the bare class is fitted; or None for a local vol."""
    kind = model if isinstance(model, type) else type(model)
    if model is kind and LocalStochasticVol in kind.__mro__:
        return kind(calibrate(Heston, _with_dividends_as_yield(surface), **settings).model)
    defaults = inspect.signature(calibrate).parameters
    for name, value in settings.items():
        is_default = (
            value == {}
            if isinstance(value, Mapping)
            else np.array_equal(value, defaults[name].default)
        )
        if not is_default and name != "progress":
            raise ValueError(
                f"`{name}` is for a fit of parameters. A local vol follows each quote's spread, "
                "and a leverage leaves its base as it is: fit that base first"
            )
    return model if LocalStochasticVol in kind.__mro__ else None


def _with_dividends_as_yield(surface: Surface) -> Surface:
    """On the same forwards."""
    market, times = surface.market, np.unique(surface.maturity)
    if market.until(times[-1]).cash_dividends is None:
        return surface
    worth = np.asarray(market.forward(times)) * np.asarray(market.discount(times))
    yields = Curve(times, np.log(market.spot / worth) / times)
    return surface._with_fields(market=Market(market.spot, market.rate, yields))


def _with_values(model: Model, values: Mapping[str, Real]) -> Model:
    """The model with these parameters set. One number serves for every entry of an array."""
    numbers = {}
    for name in Coordinates.of(model, list(values)).fixed():
        value, shape = as_real(f"fixed[{name!r}]", values[name]), np.shape(model.numbers(name))
        if np.shape(value) not in ((), shape):
            raise ValueError(f"fixed[{name!r}] must have shape {shape}, got {np.shape(value)}")
        numbers[name] = np.full(shape, value)
    return model.with_numbers(**numbers).checked()


def _fresh_vols(objective: Objective, vector: Real, model: Model, surface: Surface) -> np.ndarray:
    """The model's vols at every quote, on draws that the fit never saw."""
    key = ~np.asarray(objective.key)
    if objective.quotes.interpolation is None:
        return replace(objective, key=key)(vector).vols
    return vols_at_every_quote(surface, model, objective.quotes.method, key)


def _standard_errors(point: Evaluation, quotes: int) -> np.ndarray:
    """From the Gauss-Newton matrix and the size of the remaining errors."""
    size = np.sqrt(np.diag(point.curvature), dtype=np.float64)
    errors, seen = np.full(len(size), np.inf), size > 0
    if quotes > len(size) and np.isfinite(size).all():
        correlation = point.curvature[np.ix_(seen, seen)] / np.outer(size[seen], size[seen])
        values, vectors = np.linalg.eigh(correlation)
        inflation = vectors**2 @ (1 / np.maximum(values, 1e-15))
        deviation = np.sqrt(2 * point.value / (quotes - len(size)) * inflation) / size[seen]
        errors[seen] = np.where(inflation < 1e11, deviation * np.abs(point.stretch[seen]), np.inf)
    return errors
