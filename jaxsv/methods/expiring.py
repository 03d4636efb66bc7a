"""A simulation's prices of the contracts that expire today, for which it takes no step."""

import jax
import jax.numpy as jnp

from jaxsv.contracts.expiry import settled
from jaxsv.methods.base import Run
from jaxsv.methods.job import Job
from jaxsv.process import Path, per_path
from jaxsv.times import DAYS_A_YEAR, is_today


def with_expiring(run: Run, job: Job) -> Run:
    """The run, with each such contract's own value in all of its replicates."""
    if not job.plan.expires_today:
        return run

    def variance() -> jax.Array:
        process = job.model.spot_process(job.market, jnp.array([0.0, 1 / DAYS_A_YEAR]), None)
        start = Path(jax.tree.map(per_path, process.initial), jnp.zeros(1))
        return jnp.mean(jnp.atleast_1d(process.variance(start)), axis=-1)  # for each spot

    expires = is_today(job.contract.maturities())
    replicates = settled(run.replicates, expires, job.contract, job.market, variance)
    return run._replace(replicates=replicates)
