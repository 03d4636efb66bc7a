"""The loss of a calibration, with its gradient and Gauss-Newton matrix."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.calibration.coordinates import Coordinates
from jaxsv.calibration.quotes import Quotes
from jaxsv.fields import NON_NEGATIVE, as_real, require_option
from jaxsv.surface import Surface

# The weighted error in vol at which the robust loss turns from quadratic to linear: one
# vol point, about the error of a good fit to an index.
_HUBER_SCALE = 0.01


class Evaluation(NamedTuple):
    """The objective at one point. Derivatives are in the unconstrained coordinates.

    Attributes:
        value: The loss.
        gradient: Its gradient.
        curvature: Its Gauss-Newton matrix.
        by_quote: The derivative of the gradient in each quoted vol.
        vols: The model's vol at each quote.
        parameters: The free parameters, as a vector.
        stretch: The derivative of each of them in its coordinate.
    """

    value: Real
    gradient: Real
    curvature: Real
    by_quote: Real
    vols: Real
    parameters: Real
    stretch: Real


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    """Half the mean of the squared, weighted errors in vol, or their pseudo-Huber loss.

    The parameters in `held` have no slope, so a descent leaves them alone. Unlike fixing them in
    the coordinates, that needs no other program.
    """

    coordinates: Coordinates
    quotes: Quotes
    vols: Real
    weights: Real
    key: Real
    robust: bool = field(metadata={"static": True})
    held: tuple[str, ...] = field(default=(), metadata={"static": True})

    def moving(self) -> np.ndarray:
        """Whether each coordinate is free to move."""
        return np.array([name not in self.held for name in self.coordinates.owners()])

    def traceable(self) -> "Objective":
        """The same, for a vector that JAX traces."""
        return replace(self, quotes=self.quotes.traceable(self.coordinates.model))

    def __call__(self, vector: Real) -> Evaluation:
        """All but the pricing is done in NumPy, whatever the number of quotes, unless traced."""
        parameters, stretch = self.coordinates.parameters(vector)
        rows = self.quotes.vols_and_slopes(self.coordinates, parameters, self.key)
        xp = namespace(rows)
        with np.errstate(all="ignore"):  # a step that gives NaN is rejected
            vols, slopes = rows[0], rows[1:] * stretch[:, None]
            if self.held:
                slopes = slopes * self.moving()[:, None]
            errors = vols - self.vols
            squares = self.weights * errors**2
            easing = xp.sqrt(1 + squares / _HUBER_SCALE**2) if self.robust else 1.0
            pulls = slopes * (self.weights / easing / len(vols))
            return Evaluation(
                value=xp.mean(squares / (1 + easing)),
                gradient=pulls @ errors,
                curvature=pulls @ slopes.T,
                by_quote=-pulls / easing**2,
                vols=vols,
                parameters=parameters,
                stretch=stretch,
            )


def quote_weights(surface: Surface, weights: Any) -> np.ndarray:
    """The weight of each quote's squared error, with a mean of one."""
    if isinstance(weights, str):
        require_option("weights", weights, ("equal", "spread"))
        weights = np.ones(len(surface)) if weights == "equal" else _spread_weights(surface)
    weights = np.asarray(as_real("weights", weights))
    NON_NEGATIVE.require("weights", weights)
    if weights.shape != (len(surface),) or not weights.any():
        raise ValueError(
            f"weights must be one number for each of {len(surface)} quotes, not all zero, "
            f"got shape {weights.shape}"
        )
    return weights / weights.mean()


def _spread_weights(surface: Surface) -> np.ndarray:
    if surface.bid is None:
        raise ValueError("weights='spread' needs bids and asks, and this surface has none")
    spread = np.asarray(surface.ask - surface.bid)
    # The floor keeps a locked or very tight market from carrying the whole fit.
    return np.maximum(spread, max(float(np.median(spread)) / 3, 1e-6)) ** -2.0
