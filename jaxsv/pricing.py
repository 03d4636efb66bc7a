"""`price`: check the inputs, choose a method, and run it compiled."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jaxsv.arrays import KeyWords, is_traced
from jaxsv.capabilities import has
from jaxsv.contracts.base import Contract
from jaxsv.contracts.capabilities import SmoothPayoff
from jaxsv.estimate import Estimate
from jaxsv.market import Market
from jaxsv.methods.base import Method, Split
from jaxsv.methods.closed_form import ClosedForm
from jaxsv.methods.fourier import Fourier
from jaxsv.methods.mixed import Mixed
from jaxsv.methods.mixed_pde import MixedPDE
from jaxsv.methods.monte_carlo.method import best_monte_carlo
from jaxsv.methods.packing import Room
from jaxsv.methods.tolerance import has_tolerance, sized_as, to_tolerance
from jaxsv.models.base import Model
from jaxsv.programs.transfer import on_device
from jaxsv.random.keys import checked_key
from jaxsv.runtime import warn_if_float32

_WITHOUT_SPOT_PATHS = (ClosedForm(), Fourier(), Mixed())


class Valuation(NamedTuple):
    """The arguments of `price`, known to be sound and to fit together."""

    method: Method
    model: Model
    contract: Contract
    market: Market
    key: KeyWords

    def split(self, room: Room) -> Split:
        return Split.of(*self, room)

    def sizes(self) -> dict[str, Any]:
        return self.method.sizes(self.model, self.contract, self.market)

    def with_fixed_sizes(self) -> "Valuation":
        """With the paths and steps that meet the method's tolerance, if it has one."""
        if not has_tolerance(self.method):
            return self
        return self._replace(method=sized_as(self.method, to_tolerance(*self)))


def price(
    model: Model,
    contract: Contract,
    market: Market,
    method: Method | None = None,
    *,
    key: jax.Array | None = None,
) -> Estimate:
    """The value today of a contract, with its standard error.

    The call can be compiled, mapped and differentiated by JAX in the model, the contract and the
    market. Invalid input raises a ValueError, or gives NaN where it is traced.

    Args:
        model: The model, with scalar parameters. Use `jax.vmap` for several.
        contract: The contract. Its fields and the spot broadcast to the shape of the result.
        market: The spot and rates.
        method: How to price. By default the first that applies of `ClosedForm`, `Fourier`,
            `Mixed` and `MonteCarlo`, the last with a control variate where one pays.
        key: The JAX key of a simulation. By default `jax.random.key(0)`.

    >>> model = sv.Heston(v0=0.04, kappa=2.0, theta=0.05, xi=0.6, rho=-0.7)
    >>> call, market = sv.European(strike=100, maturity=1.0), sv.Market(spot=100, rate=0.05)
    >>> exact, mixed = sv.price(model, call, market), sv.price(model, call, market, sv.Mixed())
    >>> bool(abs(mixed.value - exact.value) < 4 * mixed.stderr)
    True
    """
    valuation = checked_valuation(model, contract, market, method, key)
    if not has_tolerance(valuation.method):
        estimate = _estimate(valuation)
    else:
        estimate = to_tolerance(*valuation)
        if is_traced(valuation):
            again = _estimate(valuation._replace(method=sized_as(valuation.method, estimate)))
            estimate = replace(again, bias=estimate.bias)
    valuation.method.review(estimate)
    return on_device(estimate)


def _estimate(valuation: Valuation) -> Estimate:
    split = valuation.split(Room())
    pooled = _traced_estimate if split.is_whole else _pooled_estimate
    return pooled(split, valuation.model, valuation.key).with_sizes(**valuation.sizes())


def _pooled_estimate(split: Split, model: Model, key: KeyWords) -> Estimate:
    return split.run(model, key).estimate()


_traced_estimate = jax.jit(_pooled_estimate)


def checked_valuation(
    model: Any, contract: Any, market: Any, method: Method | None, key: Any = None
) -> Valuation:
    """The arguments in their standard forms, with the best method if none is given."""
    given = {Model: model, Contract: contract, Market: market, Method: method}
    for kind, value in given.items():
        if not isinstance(value, kind) and not (kind is Method and value is None):
            name = kind.__name__.lower()
            raise TypeError(f"{name} must be an instance of a jaxsv {name}, got {value!r}")
    model, contract, market = model.checked(), contract.checked(), market.checked()
    model.require_scalars()
    market.require_scalars("spot")
    if 0 in contract.shape(market):
        raise ValueError(f"there is nothing to price: the shape is {contract.shape(market)}")
    warn_if_float32()
    method = _able_method(model, contract, market, method)
    return Valuation(method, model, contract, market, checked_key(key))


def _able_method(model: Model, contract: Contract, market: Market, method: Method | None) -> Method:
    if method is not None and method.refusal(model, contract, market) is None:
        return method
    able = (
        m for m in _best_first(model, contract, market) if not m.refusal(model, contract, market)
    )
    if method is None and (best := next(able, None)) is not None:
        return best
    method = method or best_monte_carlo(model, contract, market)
    job = f"{type(contract).__name__} under {type(model).__name__}"
    message = (
        f"{type(method).__name__} cannot price {job}: {method.refusal(model, contract, market)}"
    )
    names = " or ".join(type(other).__name__ for other in able)
    raise ValueError(f"{message}. Use {names}." if names else f"{message}. No other method can.")


def _best_first(model: Model, contract: Contract, market: Market) -> Iterator[Method]:
    yield from _WITHOUT_SPOT_PATHS
    others = [best_monte_carlo(model, contract, market), MixedPDE()]
    # Without a smooth payoff, only the PDE has derivatives.
    yield from others if has(contract, SmoothPayoff) else reversed(others)
