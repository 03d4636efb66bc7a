"""Guides: approximations of a contract's price from any time and state."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import Contract, reached
from jaxsv.contracts.vanilla import Digital, European, Option
from jaxsv.fields import Real
from jaxsv.methods.exposure import exposure_from
from jaxsv.methods.leading import as_lognormal, perturbed_payoff
from jaxsv.methods.perturbation import Perturbation
from jaxsv.methods.pilot import Pilot, Smile
from jaxsv.methods.simulation import Job
from jaxsv.models.averaging import Groups
from jaxsv.models.multiscale import Multiscale
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny
from jaxsv.random.counter import fold_in
from jaxsv.simulation.spot import SpotProcess

_SIGNATURE = "sv.Perturbation(order) or a JAX function guide(t, state) that returns a price"
_PILOT_STREAM = 1
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class State(NamedTuple):
    """What a guide function is given besides the time. Arrays have a last axis for the paths.

    Attributes:
        spot: The spot.
        variance: Its instantaneous variance.
        factors: The model's own state: for `Multiscale`, with the fields `y` and `z`.
        average: For an `Asian`, the average of the fixings from today until now. Otherwise None.
        contract: The contract, with one number in each field where an array was priced.
    """

    spot: jax.Array
    variance: jax.Array
    factors: Any
    average: jax.Array | None
    contract: Contract


GuideChoice: TypeAlias = Perturbation | Callable[[jax.Array, State], Real]


class Guide(NamedTuple):
    """A guide for one contract on a grid.

    Attributes:
        constants: A pytree with a first axis over steps.
        price: From a step's constants, and the log spot, factors and fixed part of the average at
            its start, to each path's price, discounted to today.
    """

    constants: Any
    price: Callable[[Any, jax.Array, Any, Real], jax.Array]


def require_guide(name: str, guide: Any) -> None:
    if not isinstance(guide, Perturbation) and (isinstance(guide, type) or not callable(guide)):
        raise ValueError(f"{name} must be {_SIGNATURE}, got {guide!r}")


def guide_refusal(guide: GuideChoice | None, contract: Contract) -> str | None:
    if isinstance(guide, Perturbation) and not isinstance(contract, European | Digital | Asian):
        return f"Perturbation is no guide for {type(contract).__name__}, which needs a function"
    return None


def build_guide(choice: GuideChoice, job: Job, process: SpotProcess, times: jax.Array) -> Guide:
    """The guide for a job with one contract, on a grid that may go on past its maturity."""
    if not isinstance(choice, Perturbation):
        return _function_guide(choice, job, process, times)
    if isinstance(job.model, Multiscale):
        return _multiscale_guide(choice.order, job, times)
    return _pilot_guide(job, process, times)


def _multiscale_guide(order: int, job: Job, times: jax.Array) -> Guide:
    model, contract, market = job.model, job.contract, job.market
    assert isinstance(model, Multiscale) and isinstance(contract, Option)
    today, discount = model.groups(), market.discount(contract.maturity)
    if isinstance(contract, Asian) and contract.average == "arithmetic":
        order = 0

    def level(z: Real) -> jax.Array:
        assert model.vol is not None
        squares = (model.vol(model.m_f + model.nu_f * x, z) ** 2 for x in _NODES.tolist())
        return safe_sqrt(sum(w * x for w, x in zip(_WEIGHTS.tolist(), squares, strict=True)))

    def price(ahead: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        # The V's follow z as powers of σ̄, which is exact for exp(y + z) and saves a quadrature.
        if model.vol is None:
            ratio = jnp.exp(factors.z - model.z0)
        else:
            ratio = safe_divide(level(factors.z), level(model.z0), 1.0)
        groups = Groups(*(x * ratio**k for x, k in zip(today, (1, 1, 2, 2, 3), strict=True)))
        claim = as_lognormal(contract, market, ahead, groups.sigma**2, log_spot, total)
        return discount * perturbed_payoff(contract, claim, ahead, groups, order)

    return Guide(exposure_from(contract, market, times), price)


def _pilot_guide(job: Job, process: SpotProcess, times: jax.Array) -> Guide:
    contract, market = job.contract, job.market
    assert isinstance(contract, Option)
    ahead, discount = exposure_from(contract, market, times), market.discount(contract.maturity)
    exposure = ahead.middle
    if isinstance(contract, Asian):
        floating = contract.floating * market.forward(contract.maturity)
        exposure -= (ahead.time > 0) * safe_divide(floating, floating + contract.strike)
    pilot = Pilot.of(process, job.plan.grid, fold_in(job.seeds, _PILOT_STREAM))

    def price(constants: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        ahead, smile = constants
        rate = smile.rate(process.dynamics.variance(factors))
        claim = as_lognormal(contract, market, ahead, rate, log_spot, total)
        variance = smile.variance(rate, claim.time, claim.log_forward)
        return discount * claim.mean_payoff(contract, variance)

    return Guide((ahead, Smile.fit(pilot, exposure, jnp.diff(times))), price)


def _function_guide(function: Any, job: Job, process: SpotProcess, times: jax.Array) -> Guide:
    contract, market, starts = job.contract, job.market, times[:-1]
    fixed_share = jnp.zeros_like(starts)
    if isinstance(contract, Asian) and contract.fixings is None:
        fixed_share = safe_divide(starts, contract.maturity)
    elif isinstance(contract, Asian):
        fixed_share = jnp.sum(contract.shares() * reached(starts[:, None], contract.fixings), -1)

    def price(constants: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        time, discount, share = constants
        average = None
        if isinstance(contract, Asian):
            mean = total / jnp.maximum(share, tiny())
            mean = jnp.exp(mean) if contract.average == "geometric" else mean
            average = market.spot * jnp.where(share > 0, mean, jnp.ones_like(log_spot))
        spot, variance = market.spot * jnp.exp(log_spot), process.dynamics.variance(factors)
        try:
            value = jnp.asarray(function(time, State(spot, variance, factors, average, contract)))
        except (TypeError, AttributeError) as error:
            fields = ", ".join(State._fields)
            message = f"a guide must be {_SIGNATURE}, where state has the fields {fields}: {error}"
            raise ValueError(message) from error
        if value.shape not in ((), spot.shape):
            raise ValueError(f"a guide must return the shape of state.spot, got {value.shape}")
        return discount * value * jnp.ones_like(spot)

    return Guide((starts, market.discount(starts), fixed_share), price)
