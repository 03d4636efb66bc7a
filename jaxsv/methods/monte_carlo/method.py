"""Plain Monte Carlo: simulate the spot too, and average the payoff."""

import functools
import math
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import Contract
from jaxsv.estimate import Estimate
from jaxsv.fields import choice, concrete
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.monte_carlo.estimator import Sampler
from jaxsv.methods.monte_carlo.geometric_control import GeometricControl
from jaxsv.methods.monte_carlo.guides import GuideChoice, guide_refusal, require_guide
from jaxsv.methods.monte_carlo.martingale_control import MartingaleControl
from jaxsv.methods.path_method import Job, PathMethod
from jaxsv.models.base import Model
from jaxsv.models.black_scholes import BlackScholes
from jaxsv.models.multiscale.model import Multiscale
from jaxsv.process import SpotProcess
from jaxsv.simulation.chunks import Layout, chunk_paths
from jaxsv.simulation.loop import Chunk
from jaxsv.transforms.derivative_rules import with_derivative_of

# Each contract keeps its own state on each path, so many contracts call for narrower chunks.
_CONTRACTS_AT_FULL_WIDTH = 512
# Each guided contract has paths of its own, where plain ones share them.
_MOST_GUIDED = 8


class MonteCarlo(PathMethod):
    """Simulate the volatility and the spot, and average the discounted payoff.

    It prices every contract under every model. The value is the plain average; derivatives come
    from a smoothed payoff with the same mean, so kinks and jumps do not spoil them.

    Attributes:
        paths: As for `Mixed`, and so are `steps`, `scheme`, `sampler`, `tolerance` and `budget`.
        antithetic: Whether paths come in pairs with opposite normals.
        importance: A guide for importance sampling, which is the way to price far tails:
            `Perturbation(order)`, or a function `guide(t, state)` that approximates the price at
            time t. `state` has the fields `spot`, `variance`, `factors`, `average` and `contract`.
            The estimate is unbiased whatever the guide, and reports its `effective_paths`.
        control: `MartingaleControl(guide)`, the better use of a guide near the money, or
            `GeometricControl()` for an arithmetic `Asian`.

    >>> method = sv.MonteCarlo(paths=2**14, steps=1)
    >>> call = sv.price(sv.BlackScholes(0.3), sv.European(5, 1.0), sv.Market(5, 0.06), method)
    >>> bool(abs(call.value - 0.735854) < 4 * call.stderr)
    True
    """

    antithetic: bool = choice(False, True)
    importance: GuideChoice | None = eqx.field(static=True, default=None)
    control: MartingaleControl | GeometricControl | None = None

    def check_structure(self) -> None:
        super().check_structure()
        if self.importance is not None:
            require_guide("MonteCarlo.importance", self.importance)
        if not isinstance(self.control, MartingaleControl | GeometricControl | None):
            raise ValueError(
                "MonteCarlo.control must be sv.MartingaleControl(guide) or sv.GeometricControl(), "
                f"got {self.control!r}"
            )

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        return (
            (self.control.refusal(contract) if self.control else None)
            or guide_refusal(self.importance, contract)
            or super().refusal(model, contract, market)
        )

    def layout(self, job: Job, *, antithetic: bool = False, width: int | None = None) -> Layout:
        crowding = -(-math.prod(job.contract.shape(job.market)) // _CONTRACTS_AT_FULL_WIDTH)
        width = chunk_paths(jax.default_backend()) // 2 ** min(max(crowding - 1, 0).bit_length(), 5)
        return super().layout(job, antithetic=self.antithetic, width=width)

    def estimate(self, job: Job) -> Run:
        plain, smooth = (functools.partial(self._mean_payoff, smooth) for smooth in (False, True))
        return with_derivative_of(plain, smooth)(job)

    def review(self, estimate: Estimate) -> None:
        super().review(estimate)
        effective = None if estimate.effective_paths is None else concrete(estimate.effective_paths)
        if effective is not None and effective.min() < math.sqrt(estimate.paths or self.paths):
            warnings.warn(
                f"the importance weights have degenerated: {effective.min():.1f} effective paths "
                f"of {estimate.paths} carry the price, so neither it nor its standard error can be "
                "trusted. Use a closer guide, or more paths.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _mean_payoff(self, smooth: bool, job: Job) -> Run:
        if isinstance(self.control, GeometricControl):
            return self.control.run(Sampler(self, smooth, self.importance), job)
        # A guide's martingale hedges the price, and would do nothing for its derivatives.
        hedge = None if smooth or self.control is None else self.control.guide
        if self.importance is not None or hedge is not None:
            return Sampler(self, smooth, self.importance, hedge).run(job)

        contract, market = job.contract, job.market
        process = SpotProcess.of(self.dynamics(job), market, job.times())
        fold = contract.smooth_fold(market) if smooth else contract.fold(market)

        def sample(chunk: Chunk) -> jax.Array:
            shape = (*contract.shape(market), chunk.layout.width)
            return chunk.layout.by_replicate(jnp.broadcast_to(process.payoffs(fold, chunk), shape))

        return Run(self.average(job, sample))


def best_monte_carlo(model: Model, contract: Contract, market: Market) -> MonteCarlo:
    """The variance reduction that reaches a given error soonest, where one pays."""
    if type(contract) is not Asian:
        return MonteCarlo()
    if type(model) is BlackScholes and contract.average == "arithmetic":
        return MonteCarlo(control=GeometricControl())
    if math.prod(contract.shape(market)) > _MOST_GUIDED:
        return MonteCarlo()
    # A lognormal volatility has heavy tails, which no hedge removes and only more paths dilute.
    paths = 2**16 if isinstance(model, Multiscale) else MonteCarlo().paths
    return MonteCarlo(paths=paths, control=MartingaleControl())
