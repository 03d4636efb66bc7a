"""Arithmetic Asians in two steps, with the geometric Asian as a control variate."""

import copy

import jax
import jax.numpy as jnp

from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import Contract, Fold, Move
from jaxsv.fields import Checked, Real, parameter
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.closed_form.method import ClosedForm
from jaxsv.methods.monte_carlo.estimator import Sampler
from jaxsv.methods.path_method import Job
from jaxsv.methods.perturbation.method import Perturbation
from jaxsv.random.counter import fold_in

_SECOND_RUN_STREAM = 2


class GeometricControl(Checked):
    """Prices an arithmetic `Asian` as A − λ(G − Ḡ), with G its geometric twin on the same paths.

    The twin's price Ḡ is the closed form under `BlackScholes`. Under any other model it comes from
    a second, independent run of as many paths, importance-sampled with the method's `importance`
    or else with `Perturbation()`. The standard error counts the noise of both runs.

    Attributes:
        coefficient: λ. By default it is fitted to the paths.

    >>> method = sv.MonteCarlo(control=sv.GeometricControl())
    >>> call = sv.price(sv.BlackScholes(0.3), sv.Asian(2, 1.0), sv.Market(2, 0.18), method)
    >>> print(f"{call.value:.4f}")
    0.2184
    """

    coefficient: Real | None = parameter(default=None)

    def check_structure(self) -> None:
        self.require_scalars()

    def refusal(self, contract: Contract) -> str | None:
        if isinstance(contract, Asian) and contract.average == "arithmetic":
            return None
        return "GeometricControl is for an arithmetic Asian"

    def run(self, sampler: Sampler, job: Job) -> Run:
        def both(contract: Contract, market: Market) -> Fold:
            return _side_by_side(*(sampler.fold(x, market) for x in (contract, _twin(contract))))

        sums = sampler.sums(job, both)
        effective = sampler.effective_paths(sums, job)
        model, twin, exact = job.model, _twin(job.contract), ClosedForm()
        if exact.refusal(model, twin, job.market) is None:
            mean = exact.run(exact.plan(model, twin), model, twin, job.market, job.seeds)
        else:
            second = job._replace(contract=twin, seeds=fold_in(job.seeds, _SECOND_RUN_STREAM))
            mean = sampler._replace(importance=sampler.importance or Perturbation()).run(second)
            effective = mean.effective_paths if effective is None else effective
        coefficient = sums.coefficient() if self.coefficient is None else self.coefficient
        return Run(sums.payoff - coefficient * (sums.control - mean.replicates), effective)


def _twin(contract: Contract) -> Contract:
    """The geometric Asian on the same terms, made without checking them again."""
    twin = copy.copy(contract)
    object.__setattr__(twin, "average", "geometric")
    return twin


def _side_by_side(first: Fold, second: Fold) -> Fold:
    def update(state: tuple[Real, Real], move: Move) -> tuple[Real, Real]:
        return first.update(state[0], move), second.update(state[1], move)

    def value(state: tuple[Real, Real]) -> jax.Array:
        return jnp.stack(jnp.broadcast_arrays(first.value(state[0]), second.value(state[1])))

    return Fold((first.initial, second.initial), update, value)
