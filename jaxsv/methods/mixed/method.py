"""The mixed Monte Carlo / Black-Scholes method."""

from jaxsv.capabilities import lack_of
from jaxsv.contracts.base import Contract
from jaxsv.contracts.capabilities import LognormalMean
from jaxsv.market import Market
from jaxsv.methods.base import Run
from jaxsv.methods.job import Job
from jaxsv.methods.mixed.conditional import ConditionalMethod
from jaxsv.methods.mixed.vanillas import VanillaOptions, pack_vanillas, price_vanillas
from jaxsv.methods.packing import Packed, Room
from jaxsv.models.base import Model
from jaxsv.models.discretise import discretise


class Mixed(ConditionalMethod):
    """Simulate the volatility alone, and average Black's formula over its paths.

    With I = ∫v dt and M = ρ∫√v dB the spot is lognormal on each path (Loeper and Pironneau, 2009):

        price = discount × E[Black(forward × exp(M − ρ²I/2), strike, variance (1 − ρ²)I)]

    One simulation prices all strikes and expiries of a `European` or `Digital`. Quantities with
    known means serve as control variates, so put-call parity holds exactly.

    Attributes:
        paths: The number of paths, rounded up to fill whole chunks.
        steps: The number of time steps to the last maturity. Every date of the contract is put on
            the grid. By default as many as the model and the contract need, and then the
            estimate has a `bias`.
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
        need = f"it prices European and Digital contracts, not {type(contract).__name__}"
        return lack_of(contract, LognormalMean, need) or super().refusal(model, contract, market)

    def options(
        self, model: Model, contract: Contract, market: Market, *, padded: bool
    ) -> VanillaOptions:
        return VanillaOptions.of(self.controls(model, contract, market), contract, padded=padded)

    def pack(self, contract: Contract, market: Market, room: Room) -> Packed:
        return pack_vanillas(contract, market, room)

    def estimate(self, job: Job, *, smooth: bool) -> Run:
        return price_vanillas(job, discretise(job.model, job.times(), self.scheme))
