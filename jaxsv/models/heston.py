"""Heston's model."""

import jax

from jaxsv.fields import Real, parameter
from jaxsv.models.base import Model


class Heston(Model):
    v0: Real = parameter(0.0)
    kappa: Real = parameter(0.0)
    theta: Real = parameter(0.0)
    xi: Real = parameter(0.0)
    rho: Real = parameter(-1.0, 1.0)

    def log_characteristic(self, u: jax.Array, maturity: Real) -> jax.Array:
        from jaxsv.models.riccati import heston_exponent

        return heston_exponent(u, maturity, self.v0, self.kappa, self.theta, self.xi, self.rho)
