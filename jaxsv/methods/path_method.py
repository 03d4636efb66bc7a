"""What the methods that simulate have in common."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsv.contracts.base import Contract, reached
from jaxsv.dynamics import Dynamics
from jaxsv.fields import POSITIVE, Real, as_real, choice, count
from jaxsv.market import Market
from jaxsv.methods.base import Method, Run
from jaxsv.methods.expiry_rows import Expiries
from jaxsv.models.base import Model
from jaxsv.random.keys import seeds_of
from jaxsv.schemes.base import Scheme
from jaxsv.simulation.chunks import Layout, mean_over_chunks
from jaxsv.simulation.discretise import discretise, scheme_refusal
from jaxsv.simulation.grid import Grid, plan_grid
from jaxsv.simulation.loop import Chunk
from jaxsv.transforms.derivative_rules import sparse_jvp

MAX_PATHS = 2**32  # a path's number is one 32-bit word


class Plan(NamedTuple):
    """The grid, and which chunks to run: later ones continue an earlier run.

    `chunks` overrides the method's paths without recompiling, but rules out reverse mode. The last
    two fields are for the mixed methods.
    """

    grid: Grid
    first_chunk: Real = np.uint32(0)
    chunks: Real = None
    expiries: Expiries | None = None
    bond_rates: Real = None


class Job(NamedTuple):
    """Everything that one run of a simulation is a function of."""

    plan: Plan
    model: Model
    contract: Contract
    market: Market
    seeds: Real

    def times(self) -> jax.Array:
        return self.plan.grid.times(*_dates(self.model, self.contract))


class PathMethod(Method):
    """A method that averages over paths. Subclasses define `estimate`."""

    paths: int = count(2**14, least=2)
    steps: int | None = count(None)
    scheme: Scheme | None = None
    sampler: str = choice("sobol", "pseudo")
    tolerance: float | None = eqx.field(static=True, default=None)
    budget: int = count(2**33, keyword=True)

    # More scrambles give a surer standard error, and fewer a smaller error.
    scrambles: ClassVar[int] = 32
    batches: ClassVar[int] = 256

    def check_structure(self) -> None:
        name = type(self).__name__
        if not isinstance(self.scheme, Scheme | None):
            raise ValueError(f"{name}.scheme must come from jaxsv.schemes, got {self.scheme!r}")
        if self.paths > MAX_PATHS:
            raise ValueError(f"{name}.paths must be at most 2**32, got {self.paths}")
        if self.tolerance is not None:
            POSITIVE.require(f"{name}.tolerance", as_real(f"{name}.tolerance", self.tolerance))

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        return scheme_refusal(model, self.scheme)

    def step_count(self, model: Model, contract: Contract) -> int:
        """The steps asked for, or the model's default."""
        default = max(model.default_steps, contract.min_default_steps)
        return self.steps or for_maturities(default, contract)

    def first_rungs(self, contract: Contract) -> list[int]:
        """The steps, each twice the last, with which a search for a `tolerance` starts."""
        return [3, 6, 12]

    def layout(self, job: Job, *, antithetic: bool = False, width: int | None = None) -> Layout:
        most = self.scrambles if self.sampler == "sobol" else self.batches
        replicates = min(most, max(self.paths // (1 + antithetic), 2))
        return Layout.of(self.paths, replicates, self.sampler, antithetic, width)

    def plan(self, model: Model, contract: Contract) -> Plan:
        return Plan(plan_grid(self.step_count(model, contract), *_dates(model, contract)))

    def dynamics(self, job: Job) -> Dynamics:
        return discretise(job.model, job.plan.grid, job.times(), self.scheme)

    def average(self, job: Job, sample: Callable[[Chunk], Any]) -> Any:
        """The mean over all chunks of a pytree that `sample` computes from one."""
        layout, (grid, first, chunks, *_) = self.layout(job), job.plan
        return mean_over_chunks(
            lambda number: sample(Chunk(grid, layout, job.seeds, first + number)),
            layout.chunks if chunks is None else chunks,
        )

    def estimate(self, job: Job) -> Run:
        raise NotImplementedError

    def run(
        self, plan: Plan, model: Model, contract: Contract, market: Market, key: jax.Array
    ) -> Run:
        job = Job(plan, model, contract, market, seeds_of(key))
        several = np.size(contract.maturities()) > 1
        run = _with_own_maturities(self, job) if several else self.estimate(job)
        return replace(run, paths=self.layout(job).paths, steps=self.step_count(model, contract))


def for_maturities(steps: int, contract: Contract) -> int:
    """The steps that suit one maturity, doubled where several must share them."""
    return steps * (2 if np.size(contract.maturities()) > 1 else 1)


def _dates(model: Model, contract: Contract) -> tuple[Real, ...]:
    return contract.maturities(), contract.observations(), model.breakpoints()


def _with_own_maturities(method: PathMethod, job: Job) -> Run:
    """`method.estimate`, where each price moves with its own maturity alone.

    Contracts share the grid, so plain autodiff would credit one of two equal maturities with both
    their derivatives. The Jacobian is diagonal, so one derivative along all maturities gives it.
    """

    def at(maturity: jax.Array, job: Job) -> Run:
        contract = job.contract.with_numbers(maturity=maturity)
        return method.estimate(job._replace(contract=contract))

    def rule(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Run, Run]:
        if type(tangents[0]) is SymbolicZero:
            return sparse_jvp(at, primals, tangents)
        maturity, job = primals

        def slope_in(group: jax.Array) -> jax.Array:
            return group * jax.jvp(lambda t: at(t, job).replicates, (maturity,), (group,))[1]

        slope = jax.vmap(slope_in)(_free_groups(maturity, job.model.breakpoints())).sum(axis=0)
        run, rest = sparse_jvp(lambda job: at(maturity, job), (job,), tangents[1:])
        return run, replace(rest, replicates=rest.replicates + slope * tangents[0])

    function = jax.custom_jvp(at)
    function.defjvp(rule, symbolic_zeros=True)
    return function(jnp.asarray(job.contract.maturities()), job)


def _free_groups(maturity: jax.Array, breakpoints: Real | None) -> jax.Array:
    """Masks of maturities that can move together. One on a breakpoint drags it, so moves alone."""
    changes = np.zeros(0) if breakpoints is None else breakpoints
    changes = changes.reshape(-1, *[1] * maturity.ndim)
    on_change = reached(maturity, changes) & reached(changes, maturity)
    return jnp.concatenate([~on_change.any(axis=0)[None], on_change]).astype(float)
