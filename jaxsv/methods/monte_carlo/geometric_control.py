"""Arithmetic Asians in two steps, with the geometric Asian as a control variate."""

from typing import Any

from jaxsv.arrays import Real
from jaxsv.capabilities import keeps_definition
from jaxsv.contracts.asian import Asian
from jaxsv.contracts.base import PAYOFF, Fold
from jaxsv.fields import Checked, parameter
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.closed_form.method import ClosedForm
from jaxsv.methods.job import Job
from jaxsv.methods.monte_carlo.estimator import Estimator
from jaxsv.methods.monte_carlo.folds import side_by_side
from jaxsv.methods.monte_carlo.guides import guide_refusal
from jaxsv.methods.perturbation.method import Perturbation
from jaxsv.models.base import Model
from jaxsv.random.counter import fold_in

# Any number but that of the pilot's stream, so that all three sets of paths are independent.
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

    def refusal(self, model: Model, contract: Any) -> str | None:
        if not keeps_definition(contract, Asian, PAYOFF) or contract.average != "arithmetic":
            return "GeometricControl is for an arithmetic Asian"
        return guide_refusal(Perturbation(), model, contract)

    def hedge(self) -> None:
        return None

    def run(self, estimator: Estimator, job: Job) -> Run:
        def both(contract: Any, market: Market) -> Fold:
            return side_by_side(
                *(estimator.fold(x, market) for x in (contract, contract.geometric()))
            )

        moments = estimator.moments(job, both)
        effective = estimator.effective_paths(moments, job)
        model, twin, exact = job.model, job.contract.geometric(), ClosedForm()
        if exact.refusal(model, twin, job.market) is None:
            mean = exact.run(
                exact.plan(model, twin, job.market), model, twin, job.market, job.seeds
            )
        else:
            second = job._replace(contract=twin, seeds=fold_in(job.seeds, _SECOND_RUN_STREAM))
            steered = estimator._replace(importance=estimator.importance or Perturbation())
            mean = steered.run(second._replace(pilot=steered.pilot(second)))
            effective = mean.effective_paths if effective is None else effective
        coefficient = moments.coefficient() if self.coefficient is None else self.coefficient
        return Run(moments.payoff - coefficient * (moments.control - mean.replicates), effective)
