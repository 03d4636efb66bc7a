"""Guides: approximations of a contract's price from any time and state."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import Contract, reached
from jaxsv.contracts.exposure import Exposure, exposure_from
from jaxsv.contracts.vanilla import Digital, European, Option
from jaxsv.fields import Real
from jaxsv.methods.monte_carlo.pilot import Pilot, Smile, smile_variance
from jaxsv.methods.path_method import Job
from jaxsv.methods.perturbation.expansion import Lognormal, as_lognormal, expansion
from jaxsv.methods.perturbation.method import Perturbation
from jaxsv.models.multiscale.groups import Groups
from jaxsv.models.multiscale.model import Multiscale
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny
from jaxsv.process import SpotProcess
from jaxsv.random.counter import fold_in
from jaxsv.transforms.fusion import computed_once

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


def build_guide(
    choice: GuideChoice, job: Job, process: SpotProcess, times: jax.Array, steers: bool
) -> Guide:
    """The guide for a job with one contract, on a grid that may go on past its maturity."""
    if not isinstance(choice, Perturbation):
        return _function_guide(choice, job, process, times)
    if isinstance(job.model, Multiscale):
        return _multiscale_guide(choice.order, job, process, times, steers)
    return _smile_guide(job, process, times)


def _multiscale_guide(
    order: int, job: Job, process: SpotProcess, times: jax.Array, steers: bool
) -> Guide:
    """P̃ itself for a hedge. To steer by, it is kept positive and its variance grows away from the
    money: tails thinner than the truth would leave the price to a few paths of great weight."""
    model, contract, market = job.model, job.contract, job.market
    assert isinstance(model, Multiscale) and isinstance(contract, Option)
    today, discount = model.groups(), market.discount(contract.maturity)
    if isinstance(contract, Asian) and contract.average == "arithmetic":
        order = 0

    def groups_at(z: jax.Array) -> Groups:
        # The V's follow z as powers of σ̄, which is exact for exp(y + z) and saves a quadrature.
        ratio = computed_once(_vol_ratio(model, z))
        return Groups(*(x * ratio**k for x, k in zip(today, (1, 1, 2, 2, 3), strict=True)))

    def price(constants: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        (ahead, spread), groups = constants, groups_at(factors.z)
        rate = groups.sigma**2
        claim = _stored(as_lognormal(contract, market, ahead, rate, log_spot, total))
        variance = rate * claim.time
        if steers:
            widened = smile_variance(variance, 0.0, spread * variance, claim.log_forward)
            variance = computed_once(widened)
        leading, correction = expansion(contract, claim, variance, ahead, groups, order)
        if steers and order:
            correction *= jax.lax.rsqrt(1 + (correction / (leading + tiny())) ** 2)
        return discount * (leading + correction)

    ahead, spread = exposure_from(contract, market, times), None
    if steers:
        pilot = _pilot(job, process, lambda factors: groups_at(factors.z).sigma ** 2)
        spread = pilot.relative_variance(_net_exposure(job, ahead))
    return Guide((ahead, spread), price)


def _vol_ratio(model: Multiscale, z: jax.Array) -> jax.Array:
    """σ̄(z)/σ̄(z0), by a short rule where the model has a function of its own."""
    if (vol := model.vol) is None:
        return jnp.exp(z - model.z0)

    def level(z: Real) -> jax.Array:
        rule = zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True)
        y = model.m_f + jnp.zeros_like(z)
        return safe_sqrt(sum(weight * vol(y + model.nu_f * x, z) ** 2 for x, weight in rule))

    return safe_divide(level(z), level(model.z0), 1.0) * jnp.ones_like(z)


def _smile_guide(job: Job, process: SpotProcess, times: jax.Array) -> Guide:
    """Black-Scholes at a volatility that depends on the present one and on the moneyness."""
    contract, market, level_of = job.contract, job.market, process.dynamics.variance
    assert isinstance(contract, Option)
    ahead, discount = exposure_from(contract, market, times), market.discount(contract.maturity)

    def price(constants: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        ahead, smile = constants
        rate = smile.rate(level_of(factors))
        claim = _stored(as_lognormal(contract, market, ahead, rate, log_spot, total))
        return discount * claim.mean_payoff(contract, computed_once(smile.variance(rate, claim)))

    smile = Smile.fit(_pilot(job, process, level_of), _net_exposure(job, ahead), jnp.diff(times))
    return Guide((ahead, smile), price)


def _pilot(job: Job, process: SpotProcess, level_of: Callable[[Any], jax.Array]) -> Pilot:
    return Pilot.of(process, job.plan.grid, fold_in(job.seeds, _PILOT_STREAM), level_of)


def _net_exposure(job: Job, ahead: Exposure) -> jax.Array:
    """Each step's exposure, less that of a floating strike."""
    if not isinstance(contract := job.contract, Asian):
        return ahead.middle
    floating = contract.floating * job.market.forward(contract.maturity)
    return ahead.middle - (ahead.time > 0) * safe_divide(floating, floating + contract.strike)


def _stored(claim: Lognormal) -> Lognormal:
    return claim._replace(log_forward=computed_once(claim.log_forward))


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
