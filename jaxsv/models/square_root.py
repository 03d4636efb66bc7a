"""The square-root process on its own."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, ndtr, xlogy

from jaxsv.arrays import Real, namespace
from jaxsv.fields import NON_NEGATIVE, POSITIVE, Checked, Domain, as_real, parameter
from jaxsv.numerics.safe import horner, mean_decay, safe_divide, safe_sqrt
from jaxsv.programs.transfer import on_device

# The terms' bell has a variance between peak/2 and peak, so a stride of √(peak/8) takes two or more
# samples a deviation, which sums a Gaussian to rounding. Then 48 on each side span over eight.
_MIXTURE_TERMS, _PEAK_PER_SQUARED_STRIDE = 96, 8
# From this count the first term that Stirling's series leaves out is 2e-16.
_STIRLING_FROM = 15
_STIRLING_SERIES = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


class SquareRoot(Checked):
    """dv = κ(θ − v)dt + ξ√v dB: the process of Cox, Ingersoll and Ross, and Heston's variance.

    Parameters and arguments broadcast. `jaxsv.simulate` draws its paths, and needs no market.

    Attributes:
        v0: Today's value.
        kappa: κ, the speed of mean reversion.
        theta: θ, the long-run mean.
        xi: ξ, the volatility.

    >>> process = sv.SquareRoot(v0=0.1, kappa=0.5, theta=0.1, xi=0.35)
    >>> print(f"{process.feller_ratio:.3f} {process.mean(1.0):.3f} {process.variance(1.0):.5f}")
    0.816 0.100 0.00774
    >>> paths = sv.simulate(process, times=[0.5, 1], paths=1000, scheme=sv.schemes.AlmostExact())
    >>> paths.variance.shape
    (1000, 2)
    """

    v0: Real = parameter(0.0)
    kappa: Real = parameter(0.0)
    theta: Real = parameter(0.0)
    xi: Real = parameter(0.0)

    @property
    def feller_ratio(self) -> jax.Array:
        """2κθ/ξ². Below 1, the process reaches zero."""
        return self._guarded(feller_ratio(self.kappa, self.theta, self.xi))

    def mean(self, time: Real) -> jax.Array:
        """E v = θ + (v0 − θ)e^(−κt)."""
        time = _argument("time", time, NON_NEGATIVE)
        inflow, remnant, _ = self._law(time)
        return self._guarded(inflow + remnant)

    def variance(self, time: Real) -> jax.Array:
        """Var v = ξ²φ(v0 e^(−κt) + κθφ/2), where φ = (1 − e^(−κt))/κ."""
        inflow, remnant, scale = self._law(_argument("time", time, NON_NEGATIVE))
        return self._guarded(scale * (2 * inflow + 4 * remnant))

    def density(self, v: Real, time: Real) -> jax.Array:
        """The density at `v` of cχ²(4κθ/ξ², v0 e^(−κt)/c), where c = ξ²(1 − e^(−κt))/4κ.

        Where κθ = 0 the process can stay at zero, and the density leaves out that mass.
        """
        POSITIVE.require("SquareRoot.xi, for a density,", self.xi)
        v = _argument("v", v, Domain())
        inflow, remnant, scale = self._law(_argument("time", time, POSITIVE))
        degrees, noncentrality = inflow / scale, remnant / scale
        density = _chi_squared_density(jnp.abs(v) / scale, degrees, noncentrality) / scale
        return self._guarded(jnp.where(v < 0, 0.0, density))

    def negative_probability(self, dt: Real, v: Real | None = None) -> jax.Array:
        """The chance that an Euler step from `v`, by default `v0`, ends below zero.

        It is Φ(−(v + κ(θ − v)Δ)/(ξ√(vΔ))) for a step of length Δ = `dt`.
        """
        dt = _argument("dt", dt, NON_NEGATIVE)
        v = self.v0 if v is None else _argument("v", v, NON_NEGATIVE)
        mean = v + self.kappa * (self.theta - v) * dt
        deviation = self.xi * safe_sqrt(v * dt)
        certain = jnp.where(mean < 0, jnp.inf, -jnp.inf)
        return self._guarded(ndtr(safe_divide(-mean, deviation, certain)))

    def _law(self, time: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """What has flowed in by `time`, what remains of v0, and the scale of the χ²."""
        span = time * mean_decay(self.kappa * time)
        remnant = self.v0 * jnp.exp(-self.kappa * time)
        return self.kappa * self.theta * span, remnant, self.xi**2 * span / 4

    def _guarded(self, result: jax.Array) -> jax.Array:
        return result * jnp.where(self.valid(), 1.0, jnp.nan)


def feller_ratio(kappa: Real, theta: Real, xi: Real) -> jax.Array:
    xp = namespace(kappa, theta, xi)
    inflow, noise = 2 * xp.multiply(kappa, theta), xp.square(xi)
    return on_device(xp.where(noise == 0, xp.inf, inflow / xp.where(noise == 0, 1.0, noise)))


def _argument(name: str, value: Real, domain: Domain) -> jax.Array:
    """A float array. Outside its domain it raises, or is NaN where it is traced."""
    value = as_real(name, value)
    domain.require(name, value)
    return jnp.where(domain.contains(value), value, jnp.nan)


@jax.jit
def _chi_squared_density(x: jax.Array, degrees: jax.Array, noncentrality: jax.Array) -> jax.Array:
    """The Poisson mixture of central densities, summed around its largest term.

    The terms form a smooth bell, so a wide one loses nothing by being sampled at a stride.
    """
    y, order, rate = (a[..., None] for a in (x / 2, degrees / 2 - 1, noncentrality / 2))
    peak = jax.lax.stop_gradient((jnp.hypot(order, 2 * jnp.sqrt(y * rate)) - order) / 2)
    stride = jnp.maximum(jnp.floor(jnp.sqrt(peak / _PEAK_PER_SQUARED_STRIDE)), 1.0)
    first = jnp.maximum(jnp.floor(peak) - stride * (_MIXTURE_TERMS // 2), 0.0)
    counts = first + stride * jnp.arange(_MIXTURE_TERMS)
    return jnp.sum(stride * _poisson(counts, rate) * _poisson(counts + order, y), axis=-1) / 2


def _poisson(count: jax.Array, rate: jax.Array) -> jax.Array:
    """rate^count e^(−rate)/count! for a real count ≥ −1, without cancellation where it is large."""
    is_large = (count > _STIRLING_FROM) & (rate > 1)
    n, mean = (jnp.where(is_large, a, _STIRLING_FROM) for a in (count, rate))
    deviance = n * jnp.log1p((n - mean) / mean) - (n - mean)
    stirling = jnp.log(2 * math.pi * n) / 2 + horner(_STIRLING_SERIES, 1 / n**2) / n
    direct = xlogy(count, rate) - rate - gammaln(count + 1)
    return jnp.where(count <= -1, 0.0, jnp.exp(jnp.where(is_large, -deviance - stirling, direct)))
