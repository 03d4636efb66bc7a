"""The gains of a hedge, as a control variate."""

import equinox as eqx

from jaxsv.contracts.base import Contract
from jaxsv.fields import Checked
from jaxsv.methods.monte_carlo.guides import GuideChoice, guide_refusal, require_guide
from jaxsv.methods.perturbation.method import Perturbation
from jaxsv.models.base import Model


class MartingaleControl(Checked):
    """Takes from each path's payoff the gains ∫e^(−rt) ∇P·a dW of hedging it with a guide P.

    The gains have a mean of zero whatever the guide, and an exact guide leaves no variance. Near
    the money this beats importance sampling with the same guide. It is no help in a far tail,
    which its paths never visit.

    Attributes:
        guide: As for `MonteCarlo`'s `importance`.

    >>> method = sv.MonteCarlo(paths=2**12, control=sv.MartingaleControl(sv.Perturbation(0)))
    >>> call = sv.price(sv.BlackScholes(0.3), sv.European(5, 1.0), sv.Market(5, 0.06), method)
    >>> bool(abs(call.value - 0.735854) < 4 * call.stderr < 0.002)
    True
    """

    guide: GuideChoice = eqx.field(static=True, default=Perturbation(0))

    def check_structure(self) -> None:
        require_guide("MartingaleControl.guide", self.guide)

    def refusal(self, model: Model, contract: Contract) -> str | None:
        return guide_refusal(self.guide, model, contract)

    def hedge(self) -> GuideChoice:
        return self.guide
