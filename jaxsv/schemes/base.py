"""What every scheme declares."""

import abc
from typing import ClassVar, NamedTuple

from jaxsv.arrays import Real, Times, namespace
from jaxsv.dynamics import Dynamics
from jaxsv.fields import Checked

# Euler's bias falls from 2.1 to 1.5 between 8 and 32 steps, where 2κθ/ξ² is 0.04.
_SLOWEST_ORDER = 0.25


class SquareRootTerms(NamedTuple):
    """dv = κ(θ − v)dt + ξ√v dB, and the correlation of B with the spot.

    All but `v0` are numbers, or arrays with one entry a step.
    """

    v0: Real
    kappa: Real
    theta: Real
    xi: Real
    rho: Real


class Scheme(Checked):
    """A way to take one time step.

    Attributes:
        order: The weak order of convergence where the variance stays clear of zero.
        strong_order: The order at which a path converges to the true one of the same noise, for
            a scheme that follows that noise.
        pathwise_gradient: Whether autodiff through its square-root step is sound. Where it is
            not, a derivative in the model's parameters or in time raises an error.
        martingale: Whether the discounted spot is exactly a martingale at any step size.
    """

    order: ClassVar[float]
    strong_order: ClassVar[float | None] = None
    pathwise_gradient: ClassVar[bool]
    martingale: ClassVar[bool]

    def least_order(self, feller_ratio: Real) -> Real:
        """The power of the step at which its bias falls at the slowest, for this 2κθ/ξ²."""
        if self.strong_order is None:
            return 1.0
        # A Taylor step spills variance at zero, and the more the longer the paths stay there.
        return namespace(feller_ratio).clip(feller_ratio, _SLOWEST_ORDER, 1.0)

    @abc.abstractmethod
    def square_root(self, terms: SquareRootTerms, times: Times) -> Dynamics:
        """The dynamics of a square-root variance on a grid that starts at zero."""
