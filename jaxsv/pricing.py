"""`price`: check the inputs, choose a method, and run it compiled."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxsv as sv
from jaxsv.estimate import Estimate, pool


def price(model: Any, contract: Any, market: Any, method: Any = None, *, key: Any = None) -> Any:
    method = sv.Fourier() if method is None else method
    if reason := method.refusal(model, contract):
        raise ValueError(reason)
    key = jax.random.key(0) if key is None else key
    return _estimate(method, method.plan(model, contract), model, contract, market, key)


@jax.jit
def _estimate(method: Any, plan: Any, model: Any, contract: Any, market: Any, key: Any) -> Estimate:
    run = method.run(plan, model, contract, market, key)
    valid = model.valid() & contract.valid() & market.valid()
    return pool(run.replicates * jnp.where(valid, 1.0, jnp.nan))
