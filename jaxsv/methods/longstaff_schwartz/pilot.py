"""The backward regression that fits a policy, on paths that are then thrown away."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from jaxsv.arrays import PerPath, Scalar
from jaxsv.methods.longstaff_schwartz.policy import (
    POWERS,
    SHAPES,
    Boundary,
    Forecast,
    Rule,
    View,
    features,
    shocks,
)
from jaxsv.methods.longstaff_schwartz.regression import least_squares
from jaxsv.methods.longstaff_schwartz.terms import Terms
from jaxsv.methods.longstaff_schwartz.walk import Position, Simulation, without_weight
from jaxsv.numerics.elementary import fast_log
from jaxsv.numerics.safe import safe_divide, tiny
from jaxsv.transforms.loops import entry

# The steps that are stored at once. A longer grid is simulated again from today for each such
# segment, which bounds the memory, and at 512 steps takes two and a half times the draws.
_SEGMENT = 128
# The near forecast weighs the coming steps with a memory of this share of those that are left.
_NEAR_SHARE = 0.15
# Each step halves the index of a path that should be exercised. Three leave a loss of 2 % of the
# premium, and beyond six nothing changes.
_FITS = 6
# Time values are told apart down to the usual gain, but not below this share of their own mean.
_LEAST_LEVEL = 0.01
# The square bends over this share of that level. Anything from 0.05 to 0.25 does as well.
_SOFTNESS = 0.16
# Added to a variance before its log is taken, as a share of the mean. A path whose variance stays
# at zero would otherwise rule the regression.
_VARIANCE_SHIFT = 0.05
# A coordinate that varies by less is taken for a constant, and not blown up from its rounding.
_LEAST_DEVIATION = 1e-3


class Policy(NamedTuple):
    """What the pilot has learnt.

    Attributes:
        rules: The rule of each step, on a first axis.
        loading: The slope of the option's hedged payoff in that of its European.
        levels: The mean of each of those two.
        noise: The standard error of the first mean, which shows how much the regressions saw.
    """

    rules: Rule
    loading: Scalar
    levels: tuple[Scalar, Scalar]
    noise: Scalar


class _Record(NamedTuple):
    """What is stored of one step: the state at its start, and then what it drew."""

    log_spot: PerPath
    cum_dividend: PerPath | None
    features: PerPath
    shocks: PerPath
    variance: PerPath


class _Future(NamedTuple):
    """What each path goes on to, from a node. The payoffs are hedged, and in today's money.

    Attributes:
        own: The option's payoff under the rules fitted so far.
        european: The European's, with the option's hedge until exercise and its own after it.
        plain: The European's, with its own hedge throughout.
        variances: The near and the far variance that were realised.
    """

    own: PerPath
    european: PerPath
    plain: PerPath
    variances: PerPath


def fit_policy(simulation: Simulation, steps: jax.Array, seed: jax.Array, paths: int) -> Policy:
    """The policy for a grid whose first `steps` steps have a length."""
    steps, start = jnp.asarray(steps, jnp.int32), simulation.start(paths)
    take = jax.jit(functools.partial(_recorded_step, simulation, seed))  # so it is traced once
    shapes = jax.eval_shape(take, steps, start)[1]

    def forward(node: jax.Array, state: tuple[Position, _Record]) -> tuple[Position, _Record]:
        position, record = take(node, state[0])
        return position, _written(state[1], record, node % _SEGMENT)

    def segment(turn: jax.Array, carry: tuple[_Record, _Future, Rule]) -> PyTree:
        records, future, rules = carry
        end = steps - turn * _SEGMENT
        position, records = lax.fori_loop(0, end, forward, (start, records))

        def backward(back: jax.Array, state: tuple[_Future, Rule]) -> tuple[_Future, Rule]:
            node = end - 1 - back
            record = jax.tree.map(lambda x: x.astype(float), entry(records, node % _SEGMENT))
            terms, time_step = entry((simulation.terms, simulation.process.time_steps), node)
            future = _with_variance(state[0], record, time_step.end - time_step.start, steps - node)
            future, rule = _fit_step(future, record, terms)
            return future, _written(state[1], rule, node)

        own, european = simulation.payoffs(position)
        last = _Future(own, european, european, future.variances)
        future = jax.tree.map(lambda *x: jnp.where(turn == 0, *x), last, future)
        return records, *lax.fori_loop(0, jnp.minimum(end, _SEGMENT), backward, (future, rules))

    records = jax.tree.map(lambda x: jnp.zeros((_SEGMENT, *x.shape), x.dtype), shapes)
    zero = jnp.zeros(paths)
    future = _Future(zero, zero, zero, jnp.zeros((2, paths)))
    rules = _blank_rules(len(simulation.terms.sign), len(shapes.features), len(shapes.shocks))
    _, future, rules = lax.fori_loop(0, -(-steps // _SEGMENT), segment, (records, future, rules))
    return _summary(rules, future.own, future.european)


def _recorded_step(
    simulation: Simulation, seed: jax.Array, node: jax.Array, position: Position
) -> tuple[Position, _Record]:
    """Single precision halves the memory, and its rounding is far below a regression's noise."""
    time_step, paths = entry(simulation.process.time_steps, node), len(position.path.log_spot)
    noise = simulation.noise(seed, node, paths)
    following, move = simulation.move(position, time_step, noise)
    state = features(simulation.process, position.path, time_step.start)
    drawn = shocks(time_step, move, noise), jnp.broadcast_to(move.variance, (paths,))
    record = _Record(position.path.log_spot, position.cum_dividend, state, *drawn)
    return without_weight(following), jax.tree.map(lambda x: x.astype(jnp.float32), record)


def _summary(rules: Rule, own: PerPath, european: PerPath) -> Policy:
    levels = own.mean(), european.mean()
    control = european - levels[1]
    # Written about 1, which is right where no path is exercised early, or none pays.
    loading = 1 + safe_divide(control @ (own - european), control @ control)
    return Policy(rules, jnp.clip(loading, 0.0, 1.0), levels, own.std() / len(own) ** 0.5)


def _written(rows: PyTree, row: PyTree, index: jax.Array) -> PyTree:
    index = index.astype(jnp.uint32)
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0), rows, row)


def _blank_rules(steps: int, features: int, risks: int) -> Rule:
    def zeros(*shape: int) -> jax.Array:
        return jnp.zeros((steps, *shape))

    forecast = Forecast(zeros(2, features), zeros(2), zeros(2))
    return Rule(
        forecast, Boundary(zeros(3), zeros(3), zeros(len(POWERS)), zeros()), zeros(risks, SHAPES)
    )


def _with_variance(future: _Future, record: _Record, length: Scalar, left: jax.Array) -> _Future:
    near, far = future.variances
    near += (record.variance / length - near) / jnp.maximum(_NEAR_SHARE * left, 1.0)
    return future._replace(variances=jnp.stack([near, far + record.variance]))


def _fit_step(future: _Future, record: _Record, terms: Terms) -> tuple[_Future, Rule]:
    """From the end of a step back to its start."""
    forecast = _fit_forecast(record.features, future.variances)
    spot = terms.spot * jnp.exp(record.log_spot)
    view = View.of(terms, spot, forecast.of(record.features))
    earned = view.european_shares(terms) * spot * record.shocks[0]
    plain = future.plain - earned
    hedge, more = _fit_hedge(view, terms, record.shocks, future.own - earned)
    own, european = future.own - earned - more, future.european - earned - more

    value = terms.exercise_value(spot, record.cum_dividend)
    gain = terms.gain(spot, value)
    boundary, exercises = _fit_boundary(view, gain, own - terms.floor(spot))
    own, european = jnp.where(exercises, value, own), jnp.where(exercises, plain, european)
    return _Future(own, european, plain, future.variances), Rule(forecast, boundary, hedge)


def _fit_forecast(features: PerPath, variances: PerPath) -> Forecast:
    logs = fast_log(variances + _VARIANCE_SHIFT * variances.mean(axis=1, keepdims=True) + tiny())
    return Forecast(least_squares(features, logs), logs.min(axis=1), logs.max(axis=1))


def _fit_hedge(
    view: View, terms: Terms, shocks: PerPath, payoff: PerPath
) -> tuple[jax.Array, PerPath]:
    """The positions that best explain the payoff, and what they earn."""
    shapes = view.shapes()
    gains = [shape * risk for risk in view.risks(shocks) for shape in shapes]
    # The payoff's own level is fitted with them, or it would be noise in their coefficients.
    intrinsic = jnp.maximum(terms.sign * (terms.last.of(view.spot) - terms.last.strike), 0.0)
    width = view.spot * view.deviation
    levels = [jnp.ones_like(width), intrinsic, width * jnp.exp(-abs(view.distance))]
    rows = jnp.stack([*gains, *levels, *(width * shape for shape in shapes)])
    hedge = least_squares(rows, payoff[None])[0, : len(gains)]
    return hedge.reshape(-1, SHAPES), hedge @ rows[: len(gains)]


def _fit_boundary(view: View, gain: PerPath, time_value: PerPath) -> tuple[Boundary, PerPath]:
    """The rule, and the paths that it exercises. Only those that could gain are regressed.

    Gauss-Newton steps fit it, with a variance in proportion to the fitted value. That weighs the
    paths near the boundary far above those at the money, whose payoffs are the noisiest.
    """
    coordinates = jnp.stack(view.coordinates)
    shares = safe_divide((gain > 0).astype(float), jnp.sum(gain > 0, dtype=float))
    centre = coordinates @ shares
    inverse_scale = 1 / (jnp.sqrt((coordinates - centre[:, None]) ** 2 @ shares) + _LEAST_DEVIATION)
    usual = abs(time_value) @ shares
    level = gain @ shares + _LEAST_LEVEL * usual + tiny()
    boundary = Boundary(centre, inverse_scale, jnp.zeros(len(POWERS)), _SOFTNESS * level)
    basis = jnp.stack(boundary.basis(view))

    def fit(_: jax.Array, coefficients: jax.Array) -> jax.Array:
        index = coefficients @ basis
        fitted, slope = jax.jvp(boundary.time_value, (index,), (jnp.ones_like(index),))
        target = index + safe_divide(time_value - fitted, slope)
        return least_squares(basis, target[None], shares * slope**2 / (fitted + level))[0]

    flat = boundary.coefficients.at[0].set(jnp.sqrt(usual + level))
    coefficients = lax.fori_loop(0, jnp.where(shares.any(), _FITS, 0), fit, flat)
    exercises = gain > boundary.time_value(coefficients @ basis)
    return boundary._replace(coefficients=coefficients), exercises
