"""What every method provides."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.base import Contract
from jaxsv.estimate import Estimate, pool
from jaxsv.fields import Checked, concrete
from jaxsv.market import Market
from jaxsv.models.base import Model


class Run(eqx.Module):
    """What a method computed.

    Attributes:
        replicates: Independent estimates of the price along the first axis; just one for a method
            that draws nothing. Their derivatives are replicates of the greeks.
        effective_paths: The effective sample size, where paths carry weights.
        paths: The number of paths simulated.
        steps: The number of time steps.
    """

    replicates: jax.Array
    effective_paths: jax.Array | None = None
    paths: int | None = eqx.field(static=True, default=None)
    steps: int | None = eqx.field(static=True, default=None)

    def estimate(self) -> Estimate:
        pooled = pool(self.replicates)
        return replace(
            pooled, effective_paths=self.effective_paths, paths=self.paths, steps=self.steps
        )


class Method(Checked):
    """A way to price. `plan` runs on the host, before `run` is compiled."""

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        """Why the method cannot price this contract under this model, or None if it can."""
        raise NotImplementedError

    def plan(self, model: Model, contract: Contract) -> Any:
        """A pytree for `run` whose shapes may depend on the values of the contract's dates."""
        return None

    def run(
        self, plan: Any, model: Model, contract: Contract, market: Market, key: jax.Array
    ) -> Run:
        """Price, as a pure function that JAX can compile and differentiate twice."""
        raise NotImplementedError

    def review(self, estimate: Estimate) -> None:
        """Check a finished estimate, on the host. It may be traced, and then unreadable."""
        known = [concrete(x) for x in (estimate.value, estimate.stderr)]
        if any(x is not None and not np.isfinite(x).all() for x in known):
            raise ValueError(
                f"{type(self).__name__} gave a price that is not finite: a number overflows, the "
                "payoff is NaN, or the model leaves its domain on some path"
            )


def checked_run(
    method: Method, plan: Any, model: Model, contract: Contract, market: Market, key: jax.Array
) -> Run:
    """The method's run, with NaN for its values and derivatives if any input is invalid."""
    run = method.run(plan, model, contract, market, key)
    valid = model.valid() & contract.valid() & market.valid()
    return replace(run, replicates=run.replicates * jnp.where(valid, 1.0, jnp.nan))
