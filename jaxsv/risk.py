"""`greeks`: the derivatives of a method's replicates, and so each with its own standard error."""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.contracts.base import Contract, per_path
from jaxsv.estimate import Estimate, pool
from jaxsv.fields import Nodes, require_option
from jaxsv.market import Market
from jaxsv.methods.base import Method, checked_run
from jaxsv.methods.path_method import PathMethod
from jaxsv.methods.tolerance import settled
from jaxsv.models.base import Model
from jaxsv.numerics.safe import safe_divide, safe_sqrt
from jaxsv.pricing import checked_method
from jaxsv.programs.jit import tuned_jit
from jaxsv.random.keys import checked_key

# Volga's differences scale the typical vol by e to these powers. A price is far smoother in the
# log of the vol than in the vol.
_LOG_BUMPS = 0.2 * np.arange(-3.0, 4.0)


class Greeks(eqx.Module):
    """A price and its derivatives, each an `Estimate` in the contract's shape.

    All are per unit: of spot, of vol (1.0 is 100 points), of rate, and per year.

    Attributes:
        price: The price.
        delta: ∂/∂spot.
        vega: The derivative in a parallel rise of the model's volatility.
        theta: The change as time passes and every date of the contract draws nearer.
        rho: The derivative in a parallel rise of the interest rate.
        dividend_rho: The same for the dividend yield.
        parameters: The derivative in each model parameter, by name. A curve's nodes are on a last
            axis.
        curves: The derivative in each node of the market's "rate" and "dividend", where they are
            curves, on a last axis.
        gamma: ∂²/∂spot². Like `vanna` and `volga`, it is None for `order=1`.
        vanna: The derivative of vega in the spot.
        volga: The derivative of vega in the volatility.
    """

    price: Estimate
    delta: Estimate
    vega: Estimate
    theta: Estimate
    rho: Estimate
    dividend_rho: Estimate
    parameters: dict[str, Estimate]
    curves: dict[str, Estimate]
    gamma: Estimate | None = None
    vanna: Estimate | None = None
    volga: Estimate | None = None

    def __repr__(self) -> str:
        shown = (f"  {name}={value},\n" for name, value in vars(self).items() if value)
        return f"Greeks(\n{''.join(shown)})"


def greeks(
    model: Model,
    contract: Contract,
    market: Market,
    method: Method | None = None,
    *,
    key: jax.Array | None = None,
    order: int = 2,
) -> Greeks:
    """A price with its sensitivities, by automatic differentiation on the same paths.

    Args:
        model: As for `price`, and so are `contract`, `market`, `method` and `key`.
        order: 1 leaves out gamma, vanna and volga, which is several times quicker.

    >>> risk = sv.greeks(sv.BlackScholes(0.2), sv.European(100, 1.0), sv.Market(100))
    >>> print(f"{risk.delta.value:.4f} {risk.gamma.value:.5f} {risk.vega.value:.3f}")
    0.5398 0.01985 39.695
    """
    require_option("order", order, (1, 2))
    method, key = checked_method(model, contract, market, method), checked_key(key)
    method = settled(method, model, contract, market, key)
    position = _Position(method, method.plan(model, contract), model, contract, market, key)
    risk = _first_order(position)
    method.review(risk.price)
    if order == 1:
        return risk
    gamma, vanna, volga = _second_order(position)
    if isinstance(method, PathMethod):
        volga = _calmer_volga(position, volga)
    return replace(risk, gamma=gamma, vanna=vanna, volga=volga)


class _Position(NamedTuple):
    method: Method
    plan: Any
    model: Model
    contract: Contract
    market: Market
    key: jax.Array

    def replicates(self, **changes: Any) -> jax.Array:
        return checked_run(*self._replace(**changes)).replicates

    def market_moved(self, moves: dict[str, jax.Array]) -> Market:
        moved = {name: self.market.numbers(name) + move for name, move in moves.items()}
        return self.market.with_numbers(**moved)


@tuned_jit
def _first_order(position: _Position) -> Greeks:
    _, _, model, contract, market, _ = position
    parameters = {name: model.numbers(name) for name in model.domains()}
    moves = {name: jnp.zeros_like(market.numbers(name)) for name in ("rate", "dividend")}

    def in_market(moves: dict[str, jax.Array]) -> tuple[jax.Array, Any]:
        def replicates(parameters: dict[str, jax.Array], delay: jax.Array) -> tuple[jax.Array, Any]:
            changed = position._replace(
                model=model.with_numbers(**parameters),
                contract=contract.delayed(delay),
                market=position.market_moved(moves),
            )
            run = checked_run(*changed)
            return run.replicates, run

        slopes, run = jax.jacfwd(replicates, (0, 1), has_aux=True)(parameters, jnp.zeros(()))
        return run.replicates, (run, slopes)

    # Nested, the market's tangents skip the volatility's paths, which are simulated just once.
    by_market, (run, (by_parameter, by_delay)) = jax.jacfwd(in_market, has_aux=True)(
        {**moves, "spot": jnp.zeros(())}
    )
    shape = run.replicates.shape

    def total(slopes: jax.Array) -> jax.Array:
        return slopes.reshape(*shape, -1).sum(axis=-1)

    direction = jax.jacfwd(model.bump_vol)(jnp.zeros(()))
    vega = sum(total(by_parameter[name] * direction.numbers(name)) for name in parameters)
    curves = [name for name in moves if isinstance(getattr(market, name), Nodes)]
    return Greeks(
        price=run.estimate(),
        delta=pool(by_market["spot"]),
        vega=pool(jnp.asarray(vega)),
        theta=pool(-by_delay),
        rho=pool(total(by_market["rate"])),
        dividend_rho=pool(total(by_market["dividend"])),
        parameters={name: pool(slopes) for name, slopes in by_parameter.items()},
        curves={name: pool(by_market[name]) for name in curves},
    )


@tuned_jit
def _second_order(position: _Position) -> tuple[Estimate, ...]:
    """Gamma, vanna and volga."""

    def replicates(bumps: jax.Array) -> jax.Array:
        market = position.market_moved({"spot": bumps[0]})
        return position.replicates(market=market, model=position.model.bump_vol(bumps[1]))

    def along(first: jax.Array, second: jax.Array) -> jax.Array:
        def slope(bumps: jax.Array) -> jax.Array:
            return jax.jvp(replicates, (bumps,), (first,))[1]

        return jax.jvp(slope, (jnp.zeros(2),), (second,))[1]

    return tuple(map(pool, jax.vmap(along)(*jnp.eye(2)[np.array([[0, 0, 1], [0, 1, 1]])])))


@tuned_jit
def _calmer_volga(position: _Position, pathwise: Estimate) -> Estimate:
    """For each contract the better of the pathwise volga and a difference of seven prices.

    Where the variance visits zero, its second derivative along a path has very heavy tails.
    """
    model = position.model
    vol = _typical_vol(model, jnp.max(position.contract.maturities()))
    prices = jax.lax.map(
        lambda bump: position.replicates(model=model.bump_vol(bump)), vol * np.expm1(_LOG_BUMPS)
    )
    seven, five = (
        pool(jnp.tensordot(_volga_weights(_LOG_BUMPS[part]), prices[part], 1) / vol**2)
        for part in (slice(None), slice(1, -1))
    )
    differenced = Estimate(seven.value, jnp.hypot(seven.stderr, seven.value - five.value))
    calmer = differenced.stderr < pathwise.stderr
    return jax.tree.map(lambda new, old: jnp.where(calmer, new, old), differenced, pathwise)


def _volga_weights(nodes: np.ndarray) -> np.ndarray:
    """The weights that give f″ − f′ at zero, which for f(log σ) is σ² ∂²f/∂σ²."""
    powers = np.eye(len(nodes))
    return np.linalg.solve(np.vander(nodes, increasing=True).T, 2 * powers[2] - powers[1])


def _typical_vol(model: Model, horizon: jax.Array) -> jax.Array:
    dynamics = model.dynamics(jnp.linspace(0.0, horizon, 9), None)
    if dynamics.mean_variance is not None:
        return safe_sqrt(safe_divide(jnp.sum(dynamics.mean_variance), horizon))
    one_path = jax.tree.map(per_path, dynamics.initial)
    return safe_sqrt(jnp.mean(dynamics.variance(one_path)))
