"""What every scheme declares."""

from typing import ClassVar

from jaxsv.fields import Checked


class Scheme(Checked):
    """A way to take one time step.

    Attributes:
        order: The weak order of convergence where the volatility stays clear of zero.
        pathwise_gradient: Whether autodiff through its square-root step is sound. Where it is
            not, a derivative in the model's parameters or in time raises an error.
        martingale: Whether the discounted spot is exactly a martingale at any step size.
    """

    order: ClassVar[float]
    pathwise_gradient: ClassVar[bool]
    martingale: ClassVar[bool]
