"""American options under Black-Scholes, by the integral equation of the exercise boundary."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsv.arrays import KeyWords, Real, namespace
from jaxsv.capabilities import is_built_in, keeps_definition
from jaxsv.contracts.base import PAYOFF, Contract
from jaxsv.contracts.exercise import American
from jaxsv.estimate import Estimate
from jaxsv.formulas.american.dispatch import TILE, Sides
from jaxsv.formulas.american.grid import FINER, STANDARD, Grid
from jaxsv.formulas.american.value import Terms, american_value
from jaxsv.market import Market
from jaxsv.methods.base import Comparison, Method, Piece, Run, Split, as_data
from jaxsv.methods.packing import Room, in_a_list
from jaxsv.models.base import Model
from jaxsv.models.black_scholes import BlackScholes
from jaxsv.models.capabilities import LAW

_FLAT_MARKET = ("carry", "forward", "discount", "event_dates")
# The share of a figure by which both grids may err alike, from the last instants before expiry.
_LEAST_BIAS = 3e-8


class FixedPoint(Method):
    """An `American` under `BlackScholes` with constant rates, and the default for it.

    It solves the integral equation of the exercise boundary, as `american_price` does, and errs by
    about 1e-7 of the strike. Either rate may be negative. The bias is measured on a finer grid.

    >>> put, market = sv.American(100, 0.75, "put"), sv.Market(spot=80, rate=0.04)
    >>> print(f"{sv.price(sv.BlackScholes(0.3), put, market, sv.FixedPoint()).value:.4f}")
    21.0861
    """

    def refusal(self, model: Model, contract: Contract, market: Market) -> str | None:
        if not keeps_definition(contract, American, (*PAYOFF, "exercise_dates")):
            return "its equation is for an American call or put alone"
        if not keeps_definition(model, BlackScholes, LAW):
            return "its equation holds under BlackScholes alone"
        if market.curves():
            return "its equation needs a constant rate and dividend, not a Curve"
        if not keeps_definition(market, Market, _FLAT_MARKET):
            return "its equation needs the plain carry and discounting of a Market"
        return None

    def plan(self, model: Model, contract: Contract, market: Market) -> Grid:
        return Sides.needed(market.rate, market.dividend).grid()

    def split(self, model: Model, contract: Contract, market: Market, room: Room) -> Split:
        """In tiles of one size, and in the finer grid's shapes, so that one program does it all."""
        if not is_built_in(contract):
            return super().split(model, contract, market, room)
        size = math.prod(contract.shape(market))
        size += -size % TILE
        listed = in_a_list(*as_data(contract, market, room), size, keep_numbers=False)
        plan = Grid.of(STANDARD, self.plan(model, contract, market).sides, room=FINER)

        def piece(part: slice) -> Piece:
            tile = listed.market.with_numbers(spot=listed.market.spot[part])
            return Piece(self, plan, listed.contract.map_terms(lambda term: term[part]), tile)

        return Split([piece(np.s_[i : i + TILE]) for i in range(0, size, TILE)], listed.place)

    def run(self, plan: Grid, model: Any, contract: Any, market: Market, key: KeyWords) -> Run:
        rates = (market.rate, market.dividend)
        terms = Terms.of(market.spot, contract.strike, contract.maturity, *rates, contract.sign)
        return Run(american_value(terms, model.sigma, plan)[None])

    def comparison(
        self, split: Split, model: Model, contract: Contract, market: Market
    ) -> Comparison:
        """A finer grid, since the error falls too fast for a coarser one to say much about it."""
        finer = Grid.of(FINER, split.pieces[0].plan.sides)
        pieces = [replace(piece, plan=finer) for piece in split.pieces]
        return Comparison(split._replace(pieces=pieces), _bias)


def _bias(own: Estimate, finer: Estimate) -> Real:
    return namespace(own, finer).hypot(own.value - finer.value, _LEAST_BIAS * own.value)
