"""`price`: check the inputs, choose a method, and run it compiled."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax

from jaxsv.contracts.base import Contract
from jaxsv.contracts.terminal_payoff import TerminalPayoff
from jaxsv.estimate import Estimate
from jaxsv.fields import is_traced
from jaxsv.market import Market
from jaxsv.methods.base import Method, checked_run
from jaxsv.methods.closed_form.method import ClosedForm
from jaxsv.methods.fourier.method import Fourier
from jaxsv.methods.mixed.method import Mixed
from jaxsv.methods.mixed_pde.method import MixedPDE
from jaxsv.methods.monte_carlo.method import best_monte_carlo
from jaxsv.methods.tolerance import fixed_at, has_tolerance, to_tolerance
from jaxsv.models.base import Model
from jaxsv.programs.jit import tuned_jit
from jaxsv.random.keys import checked_key
from jaxsv.runtime import warn_if_float32

_WITHOUT_SPOT_PATHS = (ClosedForm(), Fourier(), Mixed())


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
    method, key = checked_method(model, contract, market, method), checked_key(key)
    inputs = (model, contract, market, key)
    if not has_tolerance(method):
        estimate = _estimate(method, method.plan(model, contract), *inputs)
    else:
        estimate = to_tolerance(method, *inputs)
        if is_traced(inputs):
            again = price(model, contract, market, fixed_at(method, estimate), key=key)
            estimate = replace(again, bias=estimate.bias)
    method.review(estimate)
    return estimate


@tuned_jit
def _estimate(method: Method, plan: Any, *inputs: Any) -> Estimate:
    return checked_run(method, plan, *inputs).estimate()


def checked_method(
    model: Model, contract: Contract, market: Market, method: Method | None
) -> Method:
    """The method to use, once it and the three inputs are known to be sound and to fit."""
    given = {Model: model, Contract: contract, Market: market, Method: method}
    for kind, value in given.items():
        if not isinstance(value, kind) and not (kind is Method and value is None):
            name = kind.__name__.lower()
            raise TypeError(f"{name} must be an instance of a jaxsv {name}, got {value!r}")
    for part in (model, contract, market):
        part.check()
    model.require_scalars()
    market.require_scalars("spot")
    if 0 in contract.shape(market):
        raise ValueError(f"there is nothing to price: the shape is {contract.shape(market)}")
    warn_if_float32()

    if method is not None and (reason := method.refusal(model, contract, market)) is None:
        return method
    able = (
        m for m in _best_first(model, contract, market) if not m.refusal(model, contract, market)
    )
    if method is None:
        return next(able)
    names = " or ".join(type(other).__name__ for other in able)
    job = f"{type(contract).__name__} under {type(model).__name__}"
    raise ValueError(f"{type(method).__name__} cannot price {job}: {reason}. Use {names}.")


def _best_first(model: Model, contract: Contract, market: Market) -> Iterator[Method]:
    yield from _WITHOUT_SPOT_PATHS
    others = [best_monte_carlo(model, contract, market), MixedPDE()]
    # Only the PDE has derivatives for a user's terminal payoff.
    yield from reversed(others) if isinstance(contract, TerminalPayoff) else others
