"""Monte Carlo with a guide or a control variate: the moments it keeps, and their estimate."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.contracts.base import Contract, Fold
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.guided_walk import Steering
from jaxsv.methods.monte_carlo.guides import GuideChoice, build_guide, guide_pilot
from jaxsv.methods.monte_carlo.pilot import Pilot
from jaxsv.numerics.safe import safe_divide
from jaxsv.schemes.base import Scheme
from jaxsv.simulation.folding import payoffs
from jaxsv.simulation.loop import Chunk
from jaxsv.transforms.loops import map_first

# Every control here is built for a coefficient near one. A fit beyond this follows an outlier.
_MAX_COEFFICIENT = 2.0


class SampleMoments(NamedTuple):
    """Each replicate's means of a payoff, a control, their product and their squares."""

    payoff: jax.Array
    control: jax.Array
    product: jax.Array
    payoff_square: jax.Array
    control_square: jax.Array

    def coefficient(self) -> jax.Array:
        """The payoff's regression on the control. Each replicate's is fitted to all the others, so
        it adds no bias."""
        others = SampleMoments(
            *((x.sum(axis=0) - x) / (len(x) - 1) for x in lax.stop_gradient(self))
        )
        covariance = others.product - others.payoff * others.control
        slope = safe_divide(covariance, others.control_square - others.control**2)
        return jnp.clip(slope, 0.0, _MAX_COEFFICIENT)


class Estimator(NamedTuple):
    """A way to draw payoffs.

    Attributes:
        scheme: The scheme, or None for the model's own.
        smooth: Whether payoffs are the smoothed ones that derivatives are taken of.
        importance: The guide that steers the paths, or None.
        hedge: The guide whose martingale is the control, or None.
    """

    scheme: Scheme | None
    smooth: bool
    importance: GuideChoice | None = None
    hedge: GuideChoice | None = None

    def run(self, job: Job) -> Run:
        moments = self.moments(job)
        return Run(
            moments.payoff - moments.coefficient() * moments.control,
            self.effective_paths(moments, job),
        )

    def process(self, job: Job) -> Any:
        return job.model.spot_process(job.market, job.times(), self.scheme)

    def pilot(self, job: Job) -> Pilot | None:
        if self.importance is None and self.hedge is None:
            return None
        job = lax.stop_gradient(job)
        return guide_pilot(self.importance, self.hedge, job, self.process(job))

    def fold(self, contract: Any, market: Market) -> Fold:
        return contract.smooth_fold(market) if self.smooth else contract.fold(market)

    def effective_paths(self, moments: SampleMoments, job: Job) -> jax.Array | None:
        """Kish's (Σx)²/Σx² of the weighted payoffs x. The weights alone are meant to be uneven."""
        if self.importance is None:
            return None
        share = safe_divide(moments.payoff.mean(axis=0) ** 2, moments.payoff_square.mean(axis=0))
        return lax.stop_gradient(share) * job.plan.path_count

    def moments(
        self, job: Job, paired: Callable[[Contract, Market], Fold] | None = None
    ) -> SampleMoments:
        """The moments over all paths. A `paired` fold stacks the payoff on a control of its own."""
        process = self.process(job)
        guided = self.importance is not None or self.hedge is not None

        def of(contract: Any, market: Market) -> SampleMoments:
            fold = (paired or self.fold)(contract, market)
            steering = self._steering(job, contract, market) if guided else None
            # Where the fold integrates the spot's noise out, weights for it would only add noise.
            shift_spot = not (self.smooth and contract.integrates_own_noise)

            def sample(chunk: Chunk) -> SampleMoments:
                if steering is None:
                    payoff, control = payoffs(process, fold, chunk)
                else:
                    payoff, control = steering.walk(process, fold, chunk, shift_spot)
                    payoff, control = payoff if paired else (payoff, control)
                shape = (*contract.shape(market), chunk.layout.width)
                terms = (payoff, control, payoff * control, payoff**2, control**2)
                return SampleMoments(
                    *(chunk.by_replicate(jnp.broadcast_to(x, shape)) for x in terms)
                )

            return job.average(sample)

        return _one_by_one(of, job) if guided else of(job.contract, job.market)

    def _steering(self, job: Job, contract: Any, market: Market) -> Steering:
        """Guides take no part in derivatives: an estimate is unbiased for any fixed guide."""
        job, contract, market = lax.stop_gradient((job, contract, market))
        times = job.times()
        process = job.model.spot_process(market, times, self.scheme)
        single = job._replace(contract=contract, market=market)
        importance, hedge = (
            None if choice is None else build_guide(choice, single, process, times, steers)
            for choice, steers in ((self.importance, True), (self.hedge, False))
        )
        return Steering(process, contract, contract.price_scale(market), importance, hedge)


def _one_by_one(moments_of: Callable[[Contract, Market], SampleMoments], job: Job) -> SampleMoments:
    """The function, applied to each contract of an array in turn: each has paths of its own."""
    contract, market = job.contract, job.market
    shape = contract.shape(market)
    if not shape:
        return moments_of(contract, market)

    def one(index: jax.Array) -> SampleMoments:
        def pick(term: jax.Array) -> jax.Array:
            return jnp.broadcast_to(term, shape).ravel()[index] if jnp.ndim(term) else term

        return moments_of(contract.map_terms(pick), market.with_numbers(spot=pick(market.spot)))

    moments = map_first(job.plan.rows, one, jnp.arange(math.prod(shape)))
    return jax.tree.map(lambda x: x.T.reshape(-1, *shape), moments)
