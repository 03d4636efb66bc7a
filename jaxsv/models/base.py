"""What every model provides."""

from typing import ClassVar, Self

import jax

from jaxsv.dynamics import Dynamics
from jaxsv.fields import Checked
from jaxsv.numerics.safe import safe_sqrt
from jaxsv.schemes.base import Scheme
from jaxsv.surface import Surface


class Model(Checked):
    """The law of the spot over its forward. Its numeric fields are its parameters.

    A model may also define `log_characteristic(u, maturity)`, the log of
    E[exp(iu log(spot/forward))] for complex u, and so gain `Fourier`.
    """

    default_steps: ClassVar[int] = 64
    # The schemes that may be asked for in place of the model's own.
    schemes: ClassVar[tuple[type[Scheme], ...]] = ()

    def dynamics(self, times: jax.Array, scheme: Scheme | None) -> Dynamics:
        """The model on a grid that starts at zero. No scheme means its own default."""
        raise NotImplementedError

    def path_dynamics(self, times: jax.Array, scheme: Scheme | None) -> Dynamics:
        """Dynamics whose paths all have a weight of 1, where those for pricing do not."""
        return self.dynamics(times, scheme)

    def has_pathwise_gradient(self, scheme: Scheme | None) -> bool:
        """Whether differentiating the steps in the parameters gives a sound estimate."""
        return scheme is None or scheme.pathwise_gradient

    def steps_spot_itself(self, scheme: Scheme | None) -> bool:
        """Whether the dynamics under this scheme have a `log_return` of their own."""
        return False

    def variance_bond(self, rate: jax.Array, time: jax.Array) -> jax.Array | None:
        """E exp(−rate ∫v dt) up to `time`, or None. `Mixed` makes control variates of it."""
        return None

    def breakpoints(self) -> jax.Array | None:
        """Times at which the parameters change, and which the grid must therefore hold."""
        return None

    def bump_vol(self, bump: jax.Array) -> Self:
        """The model with its volatility raised by `bump`: the direction that vega measures."""
        raise NotImplementedError

    def _with_roots_raised(self, bump: jax.Array, *variances: str) -> Self:
        raised = {name: (safe_sqrt(self.numbers(name)) + bump) ** 2 for name in variances}
        return self.with_numbers(**raised)

    @classmethod
    def guess(cls, surface: Surface) -> Self:
        """A start for calibration, read off a surface."""
        raise ValueError(f"{cls.__name__} cannot guess a start: pass an instance to start from")
