"""A model's implied vols at a surface's quotes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.vanilla import European
from jaxsv.fields import Real
from jaxsv.formulas.implied_vol import implied_deviation
from jaxsv.market import Market
from jaxsv.methods.base import Method, checked_run
from jaxsv.methods.path_method import Job, PathMethod
from jaxsv.models.base import Model
from jaxsv.surface import Surface

# A time value below this share of the forward is rounding, and is raised to it.
_PRICE_FLOOR = {"float64": 1e-12, "float32": 1e-6}
_NODES_PER_SMILE = 16


class Interpolation(NamedTuple):
    """For each quote, the four priced strikes around it and their cubic weights."""

    nodes: Real
    weights: Real


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quotes:
    """The options to price, and the way from their vols to those of all quotes."""

    method: Method
    plan: Any
    puts: European
    market: Market
    interpolation: Interpolation | None

    @classmethod
    def of(cls, surface: Surface, model: Model, method: Method, *, thin: bool) -> "Quotes":
        """With `thin`, a crowded smile is priced at some of its strikes and interpolated."""
        strike, maturity = np.asarray(surface.strike), np.asarray(surface.maturity)
        priced, interpolation = _thin(strike, maturity) if thin else (slice(None), None)
        puts = European(strike[priced], maturity[priced], "put")
        return cls(method, method.plan(model, puts), puts, surface.market, interpolation)

    def chunks(self, model: Model) -> int:
        """How many chunks of paths the method simulates."""
        if not isinstance(self.method, PathMethod):
            return 0
        return self.method.layout(Job(self.plan, model, self.puts, self.market, None)).chunks

    def on_first(self, chunks: int) -> "Quotes":
        return replace(self, plan=self.plan._replace(chunks=np.int32(chunks)))

    def vols(self, model: Model, key: jax.Array) -> jax.Array:
        strike, maturity = self.puts.strike, self.puts.maturity
        run = checked_run(self.method, self.plan, model, self.puts, self.market, key)
        forward = self.market.forward(maturity)
        put = run.replicates.mean(axis=0) / self.market.discount(maturity)
        time_value = put - jnp.maximum(strike - forward, 0.0)
        floor, ceiling = _PRICE_FLOOR[put.dtype.name] * forward, jnp.minimum(strike, forward)
        time_value = jnp.clip(time_value, floor, ceiling - floor)
        side = jnp.where(strike > forward, 1.0, -1.0)
        vols = implied_deviation(time_value, forward, strike, side) / jnp.sqrt(maturity)
        if self.interpolation is None:
            return vols
        return jnp.sum(vols[self.interpolation.nodes] * self.interpolation.weights, axis=1)


def _thin(strike: np.ndarray, maturity: np.ndarray) -> tuple[Any, Interpolation | None]:
    """The quotes to price, and the interpolation from them to all."""
    expiries, counts = np.unique(maturity, return_counts=True)
    if np.minimum(counts, _NODES_PER_SMILE).sum() > len(strike) / 2:
        return slice(None), None
    priced: list[int] = []
    nodes, weights = np.zeros((len(strike), 4), dtype=int), np.zeros((len(strike), 4))
    for expiry in expiries:
        (quotes,) = np.nonzero(maturity == expiry)
        x = np.log(strike[quotes])
        distinct, first = np.unique(x, return_index=True)
        # Half by rank and half by distance: quotes crowd near the money, and thin out in the wings.
        place = np.linspace(0, 1, len(distinct)) + (distinct - distinct[0]) / (np.ptp(x) or 1)
        chosen = np.arange(len(distinct))
        if len(distinct) > _NODES_PER_SMILE:
            targets = np.linspace(0, 2, _NODES_PER_SMILE)
            chosen = np.unique(np.abs(place - targets[:, None]).argmin(axis=1))
        knots, order = distinct[chosen], min(len(chosen), 4)
        start = np.clip(np.searchsorted(knots, x) - 2, 0, len(knots) - order)
        around = start[:, None] + np.arange(order)
        nodes[quotes, :order] = len(priced) + around
        weights[quotes, :order] = _lagrange(knots[around], x)
        priced.extend(quotes[first[chosen]])
    return np.array(priced), Interpolation(nodes, weights)


def _lagrange(knots: np.ndarray, x: np.ndarray) -> np.ndarray:
    own = np.eye(knots.shape[1], dtype=bool)
    gaps = np.where(own, 1.0, knots[:, :, None] - knots[:, None, :])
    return np.where(own, 1.0, (x[:, None] - knots)[:, None, :] / gaps).prod(axis=2)
