"""The mixed Monte Carlo / Black-Scholes method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxsv.contracts.base import Contract
from jaxsv.contracts.vanilla import Vanilla
from jaxsv.dynamics import Dynamics, Noise
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.controls import Totals, path_controls
from jaxsv.methods.regression import control_loadings
from jaxsv.methods.simulation import Job, Simulation
from jaxsv.models.base import Model
from jaxsv.numerics.safe import tiny
from jaxsv.simulation.loop import Chunk


class Mixed(Simulation):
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

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        if not isinstance(contract, Vanilla):
            return f"it prices European and Digital contracts, not {type(contract).__name__}"
        if model.steps_spot_itself(self.scheme):
            return f"{type(self.scheme).__name__} steps the spot, which Mixed does not simulate"
        return super().refusal(model, contract, market)

    def estimate(self, job: Job) -> Run:
        contract, market, grid = job.contract, job.market, job.plan.grid
        assert isinstance(contract, Vanilla)
        dynamics, shape = self.dynamics(job), contract.shape(market)
        forward = market.forward(contract.maturity)
        side = jnp.where(contract.strike >= forward, 1.0, -1.0)
        options = tuple(
            jnp.broadcast_to(x, shape).ravel()
            for x in (grid.expiry_of, contract.strike, jnp.log(forward), side)
        )

        def sample(chunk: Chunk) -> tuple[jax.Array, ...]:
            totals = _totals_at_expiries(dynamics, chunk)
            weight, controls = totals.weight(), path_controls(totals, dynamics, chunk)

            def price(option: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
                expiry, strike, log_forward, side = option
                values = contract.lognormal_mean(
                    log_forward + totals.log_growth[expiry], strike, totals.residual[expiry], side
                )
                values = values if weight is None else values * weight[expiry]
                values = jnp.broadcast_to(values, chunk.layout.width)
                return chunk.layout.by_replicate(values), controls[expiry] @ values / len(values)

            products = controls @ jnp.swapaxes(controls, 1, 2) / chunk.layout.width
            return *lax.map(price, options), chunk.layout.by_replicate(controls), products

        plain, cross, means, products = self.average(job, sample)
        means, expiry = jnp.moveaxis(means, 0, -1), options[0]
        covariance = cross - plain.mean(axis=1, keepdims=True) * means.mean(axis=-1)[expiry]
        loadings = control_loadings(means, products)[expiry]
        corrected = plain - jnp.einsum("oc,ocr->or", covariance, loadings)
        otm = _kept_positive(corrected, plain).T.reshape(-1, *shape)
        return Run(market.discount(contract.maturity) * contract.from_side(otm, side, forward))


def _totals_at_expiries(dynamics: Dynamics, chunk: Chunk) -> Totals:
    """The totals, with shape (expiry, path), or (expiry, 1) where all paths agree."""
    grid = chunk.grid
    expiries = len(grid.expiry_nodes)

    def advance(carry: Any, tick: Any, noise: Noise) -> tuple[Any, None]:
        (factors, running, stored), (row, constants) = carry, tick

        def store(rows: jax.Array, total: jax.Array) -> jax.Array:
            rows = jnp.broadcast_to(rows, (expiries, jnp.size(total)))
            return lax.dynamic_update_index_in_dim(rows, jnp.ravel(total), row, 0)

        factors, step = dynamics.step(factors, constants, noise)
        running = running.plus(step)
        return (factors, running, jax.tree.map(store, stored, running) if stored else None), None

    # Each step writes to the row of the next expiry, so the one that ends there writes last.
    ends = jnp.minimum(jnp.arange(1, grid.steps + 1), grid.live)
    ticks = (jnp.sum(grid.expiry_nodes < ends[:, None], axis=1), dynamics.constants)
    start = (chunk.spread(dynamics.initial), Totals(), Totals() if expiries > 1 else None)
    (_, running, stored), _ = chunk.walk(advance, start, ticks, dynamics.noises)
    totals = stored or jax.tree.map(lambda total: total.reshape(1, -1), running)
    if (rho := dynamics.correlation) is None:
        return totals
    # Two sums fewer in the loop: the compiler drops those that are replaced here.
    growth = rho * totals.driver - rho**2 / 2 * totals.variance
    return totals._replace(log_growth=growth, residual=(1 - rho**2) * totals.variance)


def _kept_positive(corrected: jax.Array, plain: jax.Array) -> jax.Array:
    """Where a few paths carry a price, controls can overshoot: bend them below half of it."""
    mean, half = (x.mean(axis=1, keepdims=True) for x in (corrected, plain / 2))
    overshoots = (mean < half) & (half > tiny())
    safe_half = jnp.where(overshoots, half, 1.0)
    bent = half / (2 - jnp.where(overshoots, mean, 0.0) / safe_half)
    return jnp.where(half > tiny(), corrected + jnp.where(overshoots, bent - mean, 0.0), plain)
