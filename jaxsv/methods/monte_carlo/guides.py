"""Guides: approximations of a contract's price from any time and state."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxsv.arrays import Real
from jaxsv.capabilities import has, lack_of
from jaxsv.contracts.base import Contract
from jaxsv.contracts.capabilities import Lognormal, PathExposure
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.pilot import Pilot, Smile, smile_variance
from jaxsv.methods.perturbation.expansion import expansion
from jaxsv.methods.perturbation.method import Perturbation
from jaxsv.models.base import Model
from jaxsv.models.capabilities import lognormal_refusal
from jaxsv.models.multiscale.groups import Groups
from jaxsv.models.multiscale.model import TimeScales
from jaxsv.numerics.safe import tiny
from jaxsv.process import LognormalProcess
from jaxsv.random.counter import fold_in
from jaxsv.transforms.fusion import computed_once

_SIGNATURE = "sv.Perturbation(order) or a JAX function guide(t, state) that returns a price"
# Any number but that of another stream, so that the pilot is independent of the paths it steers.
_PILOT_STREAM = 1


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


def guide_refusal(guide: GuideChoice | None, model: Model, contract: Contract) -> str | None:
    if guide is None:
        return None
    if reason := lognormal_refusal(model):
        return f"with a guide {reason}"
    need = f"Perturbation is no guide for {type(contract).__name__}, which needs a function"
    return lack_of(contract, PathExposure, need) if isinstance(guide, Perturbation) else None


def guide_pilot(
    importance: GuideChoice | None, hedge: GuideChoice | None, job: Job, process: LognormalProcess
) -> Pilot | None:
    """The paths that these guides are fitted to, if they need any."""
    model, steers = job.model, isinstance(importance, Perturbation)
    if not steers and (_expands(model) or not isinstance(hedge, Perturbation)):
        return None
    sigma = model.groups().sigma if _expands(model) else None

    def level_of(factors: Any) -> jax.Array:
        if sigma is None:
            return process.dynamics.variance(factors)
        return (sigma * model.vol_ratio(factors.z)) ** 2

    return Pilot.of(process, job.plan.grid, fold_in(job.seeds, _PILOT_STREAM), level_of)


def build_guide(
    choice: GuideChoice, job: Job, process: LognormalProcess, times: jax.Array, steers: bool
) -> Guide:
    """The guide for a job with one contract, on a grid that may go on past its maturity."""
    if not isinstance(choice, Perturbation):
        return _function_guide(choice, job, process, times)
    if _expands(job.model):
        return _multiscale_guide(choice.order, job, times, steers)
    return _smile_guide(job, process, times)


def _expands(model: Model) -> bool:
    """Whether `Perturbation` has the model's own expansion, or must fit a smile to a pilot."""
    return has(model, TimeScales)


def _multiscale_guide(order: int, job: Job, times: jax.Array, steers: bool) -> Guide:
    """P̃ itself for a hedge. To steer by, it is kept positive and its variance grows away from the
    money: tails thinner than the truth would leave the price to a few paths of great weight."""
    model, contract, market = job.model, job.contract, job.market
    today, discount = model.groups(), market.discount(contract.maturity)
    if not contract.is_linear_in_logs:
        order = 0

    def groups_at(z: jax.Array) -> Groups:
        # The V's follow z as powers of σ̄, which is exact for exp(y + z) and saves a quadrature.
        ratio = computed_once(model.vol_ratio(z))
        return Groups(*(x * ratio**k for x, k in zip(today, (1, 1, 2, 2, 3), strict=True)))

    def price(constants: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        (ahead, spread), groups = constants, groups_at(factors.z)
        rate = groups.sigma**2
        claim = _stored(contract.as_lognormal(market, ahead, rate, log_spot, total))
        variance = rate * claim.time
        if steers:
            smiling = smile_variance(variance, 0.0, spread * variance, claim.log_forward)
            variance = computed_once(smiling)
        leading, correction = expansion(contract, claim, variance, ahead, groups, order)
        if steers and order:
            correction *= jax.lax.rsqrt(1 + (correction / (leading + tiny())) ** 2)
        return discount * (leading + correction)

    ahead, spread = contract.exposure(market, times), None
    if steers:
        spread = job.pilot.relative_variance(contract.net_exposure(market, ahead))
    return Guide((ahead, spread), price)


def _smile_guide(job: Job, process: LognormalProcess, times: jax.Array) -> Guide:
    """Black-Scholes at a volatility that depends on the present one and on the moneyness."""
    contract, market, level_of = job.contract, job.market, process.dynamics.variance
    ahead, discount = contract.exposure(market, times), market.discount(contract.maturity)

    def price(constants: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        ahead, smile = constants
        rate = smile.rate(level_of(factors))
        claim = _stored(contract.as_lognormal(market, ahead, rate, log_spot, total))
        return discount * contract.mean_payoff(claim, computed_once(smile.variance(rate, claim)))

    smile = Smile.fit(job.pilot, contract.net_exposure(market, ahead), jnp.diff(times))
    return Guide((ahead, smile), price)


def _stored(claim: Lognormal) -> Lognormal:
    return claim._replace(log_forward=computed_once(claim.log_forward))


def _function_guide(function: Any, job: Job, process: LognormalProcess, times: jax.Array) -> Guide:
    contract, market, starts = job.contract, job.market, times[:-1]
    running = contract.running_average()

    def price(constants: Any, log_spot: jax.Array, factors: Any, total: Real) -> jax.Array:
        time, discount = constants
        average = None
        if running is not None:
            average = market.spot * running.level(time, total) * jnp.ones_like(log_spot)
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

    return Guide((starts, market.discount(starts)), price)
