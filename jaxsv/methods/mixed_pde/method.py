"""The mixed Monte Carlo / PDE method."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.contracts.barrier import Barrier
from jaxsv.contracts.base import Contract
from jaxsv.contracts.schedule import is_today
from jaxsv.contracts.terminal_payoff import TerminalPayoff
from jaxsv.contracts.vanilla import Vanilla
from jaxsv.dynamics import Step
from jaxsv.fields import choice, count
from jaxsv.methods.base import Run
from jaxsv.methods.expiry_rows import Rows
from jaxsv.methods.mixed.controls import PathIntegrals, controlled_sums
from jaxsv.methods.mixed.method import Mixed
from jaxsv.methods.mixed.regression import regress
from jaxsv.methods.mixed_pde.backward import Solver
from jaxsv.methods.mixed_pde.knock_outs import path_values
from jaxsv.methods.mixed_pde.problem import ConditionalSteps
from jaxsv.methods.mixed_pde.volatility_paths import VolatilityPaths
from jaxsv.methods.path_method import Job, for_maturities
from jaxsv.models.base import Model
from jaxsv.simulation.chunks import Layout, chunk_paths
from jaxsv.simulation.loop import Chunk

_LEAST_DEFAULT_STEPS = 64
_MOST_DEFAULT_NODES = 256


class MixedPDE(Mixed):
    """Simulate the volatility alone, and solve for the price at every spot along each path.

    Given the volatility's path the log spot takes Gaussian steps (Loeper and Pironneau, 2009).
    Between distances y and y′ from a barrier, a step survives with the chance

        1 − exp(−2yy′ / ∫v dt)

    One backward solve on each path prices a `Barrier` or a `TerminalPayoff` at a whole array of
    spots. For a `European` or a `Digital` the solution is Black's formula, as in `Mixed`.

    Attributes:
        paths: As for `Mixed`, and so are `steps`, `scheme`, `sampler`, `tolerance` and `budget`.
        grid: The number of nodes in the log spot. By default it grows with the steps.
        bridge: How to count touches of a continuous barrier within a step. "exact" is the formula
            above. "none" sees only the noise that is independent of the volatility, and "shift"
            is "none" with the barrier moved inward by |ρ|σ√(Δt/2), as in the paper. Both are
            biased by a term in √Δt.

    >>> model = sv.Heston(v0=0.36, kappa=5, theta=0.36, xi=0.2, rho=-0.5)
    >>> put = sv.Barrier(strike=90, maturity=0.5, kind="put", lower=70)
    >>> curve = sv.price(model, put, sv.Market([70, 85, 100], rate=0.05), sv.MixedPDE())
    >>> print(curve.value.round(2))
    [0.   0.37 0.56]
    """

    paths: int = count(2**12, least=2)
    grid: int | None = count(None, least=8, keyword=True)
    bridge: str = choice("exact", "shift", "none")

    contracts: ClassVar[tuple[type[Contract], ...]] = (Barrier, TerminalPayoff, Vanilla)
    contracts_in_words: ClassVar[str] = "payoffs at maturity, with barriers"

    def step_count(self, model: Model, contract: Contract) -> int:
        least = for_maturities(_LEAST_DEFAULT_STEPS, contract)
        return self.steps or max(super().step_count(model, contract), least)

    def layout(self, job: Job, *, antithetic: bool = False, width: int | None = None) -> Layout:
        if isinstance(job.contract, Vanilla):
            return super().layout(job)
        if self._is_certain(job):
            return Layout.of(2, 2, self.sampler, antithetic=False)
        # A path carries a row of nodes, so a chunk holds fewer paths than in the other methods.
        narrower = 2 ** int(np.clip(np.log2(self._solver(job).nodes) - 1, 2, 4))
        return super().layout(job, width=chunk_paths(jax.default_backend()) // narrower)

    def estimate(self, job: Job) -> Run:
        contract, market, times = job.contract, job.market, job.times()
        if isinstance(contract, Vanilla):
            return super().estimate(job)
        assert isinstance(contract, Barrier | TerminalPayoff)
        dynamics, solver, fixings = self.dynamics(job), self._solver(job), contract.fixings
        watched_today = True if fixings is None else is_today(fixings[0])

        # One row for each contract, and along it the spots that its solve serves.
        terms = np.broadcast_shapes(*map(np.shape, contract.terms().values()))
        rows = Rows(None, np.empty(terms), contract.shape(market))
        unscheduled = eqx.tree_at(lambda c: c.fixings, contract, None, is_leaf=lambda x: x is None)
        singles = jax.tree.map(lambda x: rows.pack(x)[:, 0], (unscheduled, job.plan.grid.expiry_of))

        def sample(chunk: Chunk) -> Any:
            chunk, log_weight = chunk.widened(dynamics.noises)
            paths = VolatilityPaths.of(dynamics, chunk)

            def price(row: Any) -> tuple[jax.Array, ...]:
                (single, expiry), spots = row
                moves = paths.moves(market, times, single.maturity, fixings)
                discount = market.discount(single.maturity)
                values = path_values(single, spots[:, None], discount, watched_today, moves, solver)
                totals = _totals(paths.steps, moves)
                totals = totals._replace(log_weight=totals.log_weight + log_weight)
                return controlled_sums(values, totals, dynamics, chunk, job, expiry)

            return lax.map(jax.checkpoint(price), (singles, rows.pack(market.spot)))

        _, controlled = jax.vmap(regress, out_axes=1)(self.average(job, sample))
        if isinstance(contract, Barrier):
            # Rounding and the controls can take a worthless option just below zero.
            mean, margin = controlled.mean(axis=0), 1e-6 * abs(lax.stop_gradient(controlled)).max(0)
            controlled += jnp.where(mean < 0, margin - mean, 0.0)
        return Run(jax.vmap(rows.unpack)(controlled))

    def _is_certain(self, job: Job) -> bool:
        """Whether the volatility has only one path."""
        return self.dynamics(job).noises == 0

    def _solver(self, job: Job) -> Solver:
        certain, steps = self._is_certain(job), self.step_count(job.model, job.contract)
        if certain:
            crowding = 16  # one path can afford it, and has no sampling error to hide behind
        elif isinstance(job.contract, TerminalPayoff):
            crowding = 8  # the price may bend in several places
        else:
            crowding = 4 if np.size(job.market.spot) == 1 and self.bridge == "exact" else 6
        # Nodes grow with the steps, so that a `tolerance` refines both.
        nodes = min(round(crowding * math.sqrt(max(steps, 32))), _MOST_DEFAULT_NODES)
        return Solver(self.grid or nodes, self.bridge, thorough=certain)


def _totals(steps: Step, moves: ConditionalSteps) -> PathIntegrals:
    """The sums to the maturity, with shape (1, path), or (1, 1) for what the model lacks."""
    each = PathIntegrals().plus(
        steps._replace(jump_law=None)
    )  # the solver takes the jumps as drawn
    return PathIntegrals(*(moves.total(x) if np.ndim(x) else jnp.zeros((1, 1)) for x in each))
