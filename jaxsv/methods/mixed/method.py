"""The mixed Monte Carlo / Black-Scholes method."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.contracts.base import Contract
from jaxsv.contracts.vanilla import Vanilla
from jaxsv.dynamics import Dynamics, Noise
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.expiry_rows import Rows, group_expiries
from jaxsv.methods.mixed.controls import BOND_RATES, PathIntegrals, controlled_sums
from jaxsv.methods.mixed.regression import regress
from jaxsv.methods.path_method import Job, PathMethod, Plan, for_maturities
from jaxsv.models.base import Model
from jaxsv.numerics.safe import tiny
from jaxsv.simulation.loop import Chunk

_BLOCK_OPTIONS = 20
# The bonds more than halve the standard error. On fewer steps than these the bias would then stand
# outside the error bar, so only a search, which measures that bias, uses them there.
_STEPS_FOR_BONDS = 48


class Mixed(PathMethod):
    """Simulate the volatility alone, and average Black's formula over its paths.

    With I = ∫v dt and M = ρ∫√v dB the spot is lognormal on each path (Loeper and Pironneau, 2009):

        price = discount × E[Black(forward × exp(M − ρ²I/2), strike, variance (1 − ρ²)I)]

    One simulation prices all strikes and expiries of a `European` or `Digital`. Quantities with
    known means serve as control variates, so put-call parity holds exactly.

    Attributes:
        paths: The number of paths, rounded up to fill whole chunks.
        steps: The number of time steps to the last maturity. Every date of the contract is put on
            the grid. By default the model's own number, and twice that for several maturities.
        scheme: One of `jaxsv.schemes`. By default the model's own.
        sampler: "sobol" for scrambled Sobol points with a Brownian bridge, or "pseudo".
        tolerance: A root-mean-square error to reach, bias included. The method then chooses the
            paths and steps itself.
        budget: The most paths × steps that reaching `tolerance` may take.

    >>> model = sv.Heston(v0=0.04, kappa=0.5, theta=0.04, xi=1.0, rho=-0.9)
    >>> call = sv.price(model, sv.European(100, 1.0), sv.Market(100, rate=0.1), sv.Mixed())
    >>> bool(abs(call.value - 12.331475) < 4 * call.stderr < 0.03)
    True
    """

    contracts: ClassVar[tuple[type[Contract], ...]] = (Vanilla,)
    contracts_in_words: ClassVar[str] = "European and Digital contracts"

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        if not isinstance(contract, self.contracts):
            return f"it prices {self.contracts_in_words}, not {type(contract).__name__}"
        if model.steps_spot_itself(self.scheme):
            scheme, method = type(self.scheme).__name__, type(self).__name__
            return f"{scheme} steps the spot, which {method} does not simulate"
        return super().refusal(model, contract, market)

    def first_rungs(self, contract: Contract) -> list[int]:
        # Up to the bonds, so that the paths and steps found give the same price without a search.
        return [for_maturities(_STEPS_FOR_BONDS, contract) >> k for k in (3, 2, 1, 0)]

    def plan(self, model: Model, contract: Contract) -> Plan:
        is_fine = self.step_count(model, contract) >= for_maturities(_STEPS_FOR_BONDS, contract)
        plan = super().plan(model, contract)
        return plan._replace(
            expiries=group_expiries(contract.maturities()),
            bond_rates=BOND_RATES if is_fine or self.tolerance is not None else None,
        )

    def estimate(self, job: Job) -> Run:
        contract, market, dynamics = job.contract, job.market, self.dynamics(job)
        assert isinstance(contract, Vanilla)
        rows = Rows(job.plan.expiries, contract.maturity, contract.shape(market))
        forward = market.forward(contract.maturity)
        moneyness = contract.strike / forward
        strikes = rows.pack(moneyness)
        expiry, blocks = _in_blocks(rows.pack(job.plan.grid.expiry_of)[:, 0], strikes)

        def sample(chunk: Chunk) -> Any:
            totals = _totals_at_expiries(dynamics, chunk)

            def price(block: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, ...]:
                at, strike = block[0], block[1][:, None]
                own = PathIntegrals(*(lax.dynamic_slice_in_dim(total, at, 1) for total in totals))
                side = _out_of_the_money(strike)
                values = contract.lognormal_mean(own.log_growth, strike, own.residual, side)
                return controlled_sums(values, own, dynamics, chunk, job, at)

            # Without the checkpoint, reverse mode would store every option on every path.
            return lax.map(jax.checkpoint(price, prevent_cse=False), (expiry, blocks))

        plain, controlled = jax.vmap(regress, out_axes=1)(self.average(job, sample))
        units = _kept_positive(controlled, plain)
        units = units.reshape(len(units), len(strikes), -1)[..., : strikes.shape[1]]
        means = jax.vmap(rows.unpack)(units) * forward**contract.degree
        payoff = contract.from_side(means, _out_of_the_money(moneyness), forward)
        return Run(market.discount(contract.maturity) * payoff)


def _out_of_the_money(moneyness: jax.Array) -> jax.Array:
    """The side to simulate. The other follows by parity, with the same small error."""
    return jnp.where(moneyness >= 1, 1.0, -1.0)


def _in_blocks(expiry: jax.Array, strikes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rows of strikes, cut into blocks that fit the cache, and the expiry of each block."""
    columns = strikes.shape[1]
    pieces = -(-columns // _BLOCK_OPTIONS)
    padded = jnp.pad(strikes, ((0, 0), (0, -columns % pieces)), constant_values=1.0)
    return jnp.repeat(expiry, pieces), padded.reshape(len(strikes) * pieces, -1)


def _totals_at_expiries(dynamics: Dynamics, chunk: Chunk) -> PathIntegrals:
    """The totals, with shape (expiry, path), or (expiry, 1) where all paths agree."""
    chunk, log_weight = chunk.widened(dynamics.noises)
    grid, expiries = chunk.grid, len(chunk.grid.expiry_nodes)

    def advance(carry: Any, time_step: Any, noise: Noise) -> tuple[Any, None]:
        (factors, running, stored), (row, constants) = carry, time_step

        def store(rows: jax.Array, total: jax.Array) -> jax.Array:
            rows = jnp.broadcast_to(rows, (expiries, jnp.size(total)))
            return lax.dynamic_update_index_in_dim(rows, jnp.ravel(total), row, 0)

        factors, step = dynamics.step(factors, constants, noise)
        running = running.plus(step)
        return (factors, running, jax.tree.map(store, stored, running) if stored else None), None

    # Each step writes to the row of the next expiry, so the one that ends there writes last.
    ends = jnp.minimum(jnp.arange(1, grid.steps + 1), grid.live)
    time_steps = (jnp.sum(grid.expiry_nodes < ends[:, None], axis=1), dynamics.constants)
    start = (
        chunk.spread(dynamics.initial),
        PathIntegrals(),
        PathIntegrals() if expiries > 1 else None,
    )
    (_, running, stored), _ = chunk.walk(advance, start, time_steps, dynamics.noises)
    totals = stored or jax.tree.map(lambda total: total.reshape(1, -1), running)
    totals = totals._replace(log_weight=totals.log_weight + log_weight)
    if (rho := dynamics.correlation) is None:
        return totals
    # Two sums fewer in the loop: the compiler drops those that are replaced here.
    growth = rho * totals.driver - rho**2 / 2 * totals.variance
    return totals._replace(log_growth=growth, residual=(1 - rho**2) * totals.variance)


def _kept_positive(controlled: jax.Array, plain: jax.Array) -> jax.Array:
    """Where a few paths carry a price, controls can overshoot: bend them below half of it."""
    mean, half = controlled.mean(axis=0), plain.mean(axis=0) / 2
    overshoots = (mean < half) & (half > tiny())
    bent = half / (2 - jnp.where(overshoots, mean, 0.0) / jnp.where(overshoots, half, 1.0))
    return jnp.where(half > tiny(), controlled + jnp.where(overshoots, bent - mean, 0.0), plain)
