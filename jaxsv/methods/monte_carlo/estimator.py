"""Monte Carlo with a guide or a control variate: the sums that it keeps, and what they estimate."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import Contract, Fold
from jaxsv.contracts.vanilla import Digital, Vanilla
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.monte_carlo.guided_walk import Steering
from jaxsv.methods.monte_carlo.guides import GuideChoice, build_guide
from jaxsv.methods.path_method import Job, PathMethod
from jaxsv.numerics.safe import safe_divide
from jaxsv.process import SpotProcess
from jaxsv.simulation.loop import Chunk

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


class Sampler(NamedTuple):
    """A way to draw payoffs.

    Attributes:
        method: The method, for its paths, steps and scheme.
        smooth: Whether payoffs are the smoothed ones that derivatives are taken of.
        importance: The guide that steers the paths, or None.
        hedge: The guide whose martingale is the control, or None.
    """

    method: PathMethod
    smooth: bool
    importance: GuideChoice | None = None
    hedge: GuideChoice | None = None

    def run(self, job: Job) -> Run:
        sums = self.sums(job)
        return Run(sums.payoff - sums.coefficient() * sums.control, self.effective_paths(sums, job))

    def fold(self, contract: Contract, market: Market) -> Fold:
        return contract.smooth_fold(market) if self.smooth else contract.fold(market)

    def effective_paths(self, sums: SampleMoments, job: Job) -> jax.Array | None:
        """Kish's (Σx)²/Σx² of the weighted payoffs x. The weights alone are meant to be uneven."""
        if self.importance is None:
            return None
        share = safe_divide(sums.payoff.mean(axis=0) ** 2, sums.payoff_square.mean(axis=0))
        return lax.stop_gradient(share) * self.method.layout(job).paths

    def sums(
        self, job: Job, paired: Callable[[Contract, Market], Fold] | None = None
    ) -> SampleMoments:
        """The sums over all paths. A `paired` fold stacks the payoff on a control of its own."""
        process = SpotProcess.of(self.method.dynamics(job), job.market, job.times())
        guided = self.importance is not None or self.hedge is not None

        def of(contract: Contract, market: Market) -> SampleMoments:
            fold = (paired or self.fold)(contract, market)
            steering = self._steering(job, contract, market) if guided else None
            # Where the fold integrates the spot's noise out, weights for it would only add noise.
            shift_spot = not (self.smooth and isinstance(contract, Vanilla | Asian))

            def sample(chunk: Chunk) -> SampleMoments:
                if steering is None:
                    payoff, control = process.payoffs(fold, chunk)
                else:
                    payoff, control = steering.walk(process, fold, chunk, shift_spot)
                    payoff, control = payoff if paired else (payoff, control)
                layout, shape = chunk.layout, (*contract.shape(market), chunk.layout.width)
                terms = (payoff, control, payoff * control, payoff**2, control**2)
                return SampleMoments(
                    *(layout.by_replicate(jnp.broadcast_to(x, shape)) for x in terms)
                )

            return self.method.average(job, sample)

        return (_one_by_one(of) if guided else of)(job.contract, job.market)

    def _steering(self, job: Job, contract: Contract, market: Market) -> Steering:
        """Guides take no part in derivatives: an estimate is unbiased for any fixed guide."""
        job, contract, market = lax.stop_gradient((job, contract, market))
        times = job.times()
        process = SpotProcess.of(self.method.dynamics(job), market, times)
        single = job._replace(contract=contract, market=market)
        importance, hedge = (
            None if choice is None else build_guide(choice, single, process, times, steers)
            for choice, steers in ((self.importance, True), (self.hedge, False))
        )
        unit = abs(contract.cash) if isinstance(contract, Digital) else market.spot
        return Steering(process, contract, unit, importance, hedge)


def _one_by_one(
    sums_of: Callable[[Contract, Market], SampleMoments],
) -> Callable[[Contract, Market], SampleMoments]:
    """The function, applied to each contract of an array in turn: each has paths of its own."""

    def mapped(contract: Contract, market: Market) -> SampleMoments:
        if not (shape := contract.shape(market)):
            return sums_of(contract, market)

        def one(numbers: tuple[dict[str, Any], jax.Array]) -> SampleMoments:
            terms, spot = numbers
            return sums_of(contract.with_numbers(**terms), market.with_numbers(spot=spot))

        numbers = (contract.terms(), market.spot)
        sums = lax.map(one, jax.tree.map(lambda x: jnp.broadcast_to(x, shape).ravel(), numbers))
        return jax.tree.map(lambda x: x.T.reshape(-1, *shape), sums)

    return mapped
