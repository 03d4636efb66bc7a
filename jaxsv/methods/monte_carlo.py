"""Plain Monte Carlo: simulate the spot too, and average the payoff."""

import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxsv.fields import choice
from jaxsv.methods.base import Run
from jaxsv.methods.simulation import Job, Simulation
from jaxsv.simulation.chunks import Layout, chunk_paths
from jaxsv.simulation.gradients import with_derivative_of
from jaxsv.simulation.loop import Chunk
from jaxsv.simulation.spot import SpotProcess

# Each contract keeps its own state on each path, so many contracts call for narrower chunks.
_CONTRACTS_AT_FULL_WIDTH = 512


class MonteCarlo(Simulation):
    """Simulate the volatility and the spot, and average the discounted payoff.

    It prices every contract under every model. The value is the plain average; derivatives come
    from a smoothed payoff with the same mean, so kinks and jumps do not spoil them.

    Attributes:
        paths: As for `Mixed`, and so are `steps`, `scheme`, `sampler`, `tolerance` and `budget`.
        antithetic: Whether paths come in pairs with opposite normals.

    >>> method = sv.MonteCarlo(paths=2**14, steps=1)
    >>> call = sv.price(sv.BlackScholes(0.3), sv.European(5, 1.0), sv.Market(5, 0.06), method)
    >>> bool(abs(call.value - 0.735854) < 4 * call.stderr)
    True
    """

    antithetic: bool = choice(False, True)

    scrambles: ClassVar[int] = 32

    def layout(self, job: Job, *, antithetic: bool = False, width: int | None = None) -> Layout:
        crowding = -(-math.prod(job.contract.shape(job.market)) // _CONTRACTS_AT_FULL_WIDTH)
        width = chunk_paths(jax.default_backend()) // 2 ** min(max(crowding - 1, 0).bit_length(), 5)
        return super().layout(job, antithetic=self.antithetic, width=width)

    def estimate(self, job: Job) -> Run:
        plain, smooth = (functools.partial(self._mean_payoff, smooth) for smooth in (False, True))
        return with_derivative_of(plain, smooth)(job)

    def _mean_payoff(self, smooth: bool, job: Job) -> Run:
        contract, market = job.contract, job.market
        process = SpotProcess.of(self.dynamics(job), market, job.times())
        fold = contract.smooth_fold(market) if smooth else contract.fold(market)

        def sample(chunk: Chunk) -> jax.Array:
            shape = (*contract.shape(market), chunk.layout.width)
            return chunk.layout.by_replicate(jnp.broadcast_to(process.payoffs(fold, chunk), shape))

        return Run(self.average(job, sample))
