"""The price against the log spot on each path, from maturity back to today.

Each step takes the expectation of the spline through the next one's values. The spline is linear
in them and has the same nodes on all paths, so its mean is the spline of their mean. The nodes
therefore need only resolve the price, which is smooth, and not the rough solution of any one path.
Paths are on the last axis, which XLA vectorises whatever the number of nodes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsv.methods.mixed_pde import splines
from jaxsv.methods.mixed_pde.kernel import (
    Expectation,
    Gaussian,
    Wall,
    by_quadrature,
    by_three_points,
)
from jaxsv.methods.mixed_pde.mesh import Mesh
from jaxsv.methods.mixed_pde.mesh_planning import plan_meshes
from jaxsv.methods.mixed_pde.problem import ConditionalSteps, Problem
from jaxsv.numerics.safe import safe_divide, safe_sqrt, tiny
from jaxsv.transforms.fusion import computed_once

# The points of a dense step: with many paths, where each point is paid for on all of them, and
# with one path of a single step, where no sampling error hides that of the quadrature.
_DENSE, _THOROUGH = 24, 512
# The thorough count falls with a step's deviation, as the root of the steps, up to this many.
_THOROUGH_STEPS = 64
# Up to this many steps are too long for three points, so all are dense.
_FEW_STEPS = 8
# The last steps are dense: three points would never smooth a kink, as in a trinomial tree.
_LAST_STEPS = 2
# A distance in the log spot that no step covers. An infinite one would give NaN.
_OUT_OF_REACH = 1e3
# Half of y + y′ in deviations, as a line in y: see `_bridge_variance`. A touch from beyond three
# deviations has a chance below 0.3 %, so the line stops there.
_DETOUR, _DETOUR_SLOPE, _FURTHEST_DETOUR = 0.8, 0.32, 3.0
# The share of a step's variance that is left where the variance falls to zero at the barrier.
_LEAST_VARIANCE_SHARE = 0.25
# q(a + cq)/(1 + q(b + cq)) is within 0.035 of q(φ(q)/Φ(−q) − q), the mean time of a Brownian motion
# that touches q by time 1. With a = √(2/π) it has the right slope at zero, and it tends to 1.
_TOUCH_A, _TOUCH_B, _TOUCH_C = 0.7979, 0.6625, 0.1652
# Nothing touches from further than this many deviations. The cap keeps q² finite.
_FURTHEST_TOUCH = 10.0


class _ValueFunction(NamedTuple):
    """Each path's value against the spot: a spline on the mesh, and the slopes beyond it."""

    spline: jax.Array
    slopes: jax.Array


def thorough_points(steps: int) -> int:
    return round(_THOROUGH / math.sqrt(min(steps, _THOROUGH_STEPS)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Solver:
    """How to solve.

    Attributes:
        nodes: The number of nodes.
        bridge: The treatment of touches within a step.
        thorough: The points of a quadrature that every step is to take, or None to economise.
    """

    nodes: int
    bridge: str
    thorough: int | None

    def solve(
        self, problem: Problem, moves: ConditionalSteps, spots: jax.Array, interpolation: jax.Array
    ) -> jax.Array:
        """Today's value at a column of log spots that are still alive, with shape (spot, path).

        The `interpolation` takes each step's values at the nodes to a spline.
        """
        meshes = plan_meshes(problem, moves, spots, self.nodes, self.bridge)
        positions = _rows(meshes, (slice(None), None)).nodes(self.nodes)
        dense = functools.partial(by_quadrature, count=self.thorough or _DENSE)
        # Under the other bridges the price has a layer at the barrier that is thinner than a step.
        all_dense = self.thorough or (self.bridge != "exact" and moves.fixing is None)
        rules: list[Any] = [dense] if all_dense else [dense, by_three_points]
        rules = [functools.partial(self._expectation, problem, rule) for rule in rules]
        kinds = jnp.where(_needs_dense(moves), 0, 1)

        @jax.checkpoint
        def step(later: _ValueFunction, time_step: tuple[Any, ...]) -> _ValueFunction:
            kind, nodes, mesh, move = time_step
            values = lax.switch(kind, rules, later, nodes, mesh, move)
            slopes = _end_slopes(mesh, problem, nodes, values)
            spline = splines.interpolate(values / problem.size(nodes), interpolation)
            return _ValueFunction(spline, slopes)

        def step_if_live(
            later: _ValueFunction, time_step: tuple[Any, ...]
        ) -> tuple[_ValueFunction, None]:
            *_, move = time_step
            return lax.cond(move.live, step, lambda same, _: same, later, time_step), None

        terminal = self._terminal(problem, _rows(meshes, -1), positions[-1])
        terminal = jax.tree.map(lambda x: jnp.repeat(x, moves.mean.shape[1], axis=0), terminal)
        time_steps = (kinds, positions[:-1, :, None], _rows(meshes, slice(1, None)), moves)
        today, _ = lax.scan(step_if_live, terminal, time_steps, reverse=True)
        return self._evaluate(problem, today, _rows(meshes, 0), spots)

    def _terminal(self, problem: Problem, mesh: Mesh, nodes: jax.Array) -> _ValueFunction:
        places = splines.sample_places(self.nodes)
        x = mesh.refine(splines.sample_lines(lax.stop_gradient(nodes)), places)
        # Blurred over the gap between samples, a kink has a second derivative in the strike.
        blur = lax.stop_gradient(splines.SAMPLES * mesh.slope(x)) ** -2
        values = problem.payoff(x, blur)
        coarse = slice(splines.SAMPLES // 2, None, splines.SAMPLES)
        slopes = _end_slopes(mesh, problem, x[coarse, None], values[coarse, None])
        return _ValueFunction(splines.project(values / problem.size(x))[None], slopes)

    def _expectation(
        self,
        problem: Problem,
        rule: Callable[..., Expectation],
        later: _ValueFunction,
        nodes: jax.Array,
        later_mesh: Mesh,
        move: ConditionalSteps,
    ) -> jax.Array:
        start = nodes if move.jump is None else nodes + move.jump
        walls = self._walls(problem, start, move)
        step = Gaussian(start, move.mean, move.residual, move.variance)
        price = functools.partial(self._evaluate, problem, later, later_mesh)
        value, survival = rule(price, step, walls)
        if problem.rebate is None:
            return value
        return value + problem.rebate * _touch_discount(start, move, walls) * (1 - survival)

    def _evaluate(
        self, problem: Problem, value: _ValueFunction, mesh: Mesh, x: jax.Array
    ) -> jax.Array:
        places = computed_once(mesh.place(jnp.clip(x, mesh.low, mesh.high)))
        spot = jnp.exp(x)
        within = jnp.clip(spot, jnp.exp(mesh.low), jnp.exp(mesh.high))
        line = (spot - within) * jnp.where(spot < within, value.slopes[:, 0], value.slopes[:, 1])
        return problem.size_at(within) * splines.evaluate(value.spline, places) + line

    def _walls(self, problem: Problem, start: jax.Array, move: ConditionalSteps) -> list[Wall]:
        if move.fixing is not None:
            # Between fixings the barriers stand out of any step's reach.
            away = jnp.where(move.fixing, 0.0, _OUT_OF_REACH)
            return [Wall(level - side * away, side) for level, side in problem.barriers()]
        if self.bridge == "exact":
            return [
                Wall(level, side, _bridge_variance(side * (start - level), side, move))
                for level, side in problem.barriers()
            ]
        shift = safe_sqrt((move.variance - move.residual) / 2) if self.bridge == "shift" else 0.0
        return [
            Wall(level + side * shift, side, move.residual) for level, side in problem.barriers()
        ]


def _bridge_variance(distance: jax.Array, side: int, move: ConditionalSteps) -> jax.Array:
    """The integrated variance of a step that goes by way of the barrier.

    If the variance moves by β for each unit of the log spot, then between distances y and y′ the
    way by the barrier has βΔt(y + y′)/4 less than the straight one. Without this term the bias is
    of first order in Δt. Over the steps on which it bears, y + y′ averages 1.6√I + 0.64y.
    """
    deviations = jnp.clip(distance * lax.rsqrt(move.variance + tiny()), 0.0, _FURTHEST_DETOUR)
    loss = side * move.leverage * (_DETOUR + _DETOUR_SLOPE * deviations)
    return move.variance * jnp.maximum(1 - loss, _LEAST_VARIANCE_SHARE)


def _needs_dense(moves: ConditionalSteps) -> jax.Array:
    """Whether each step reads a price that is not yet smooth over its length."""
    to_go = lax.cumsum(moves.live.astype(int), reverse=True)
    dense = (to_go <= _LAST_STEPS) | (to_go[0] <= _FEW_STEPS)
    if moves.fixing is None:
        return dense
    # A step that itself ends on a fixing cuts off most of the bend that the next one left.
    return dense | (jnp.roll(moves.fixing, -1) & ~moves.fixing)


def _end_slopes(mesh: Mesh, problem: Problem, x: jax.Array, values: jax.Array) -> jax.Array:
    """The slopes in the spot over the first and the last cell, or zero at a barrier."""
    ends, inner = np.array([0, -1]), np.array([1, -2])
    run = jnp.exp(x[ends]) * jnp.expm1(x[inner] - x[ends])
    sides = ((mesh.low, problem.lower), (mesh.high, problem.upper))
    at_barrier = jnp.array([[level is not None and edge == level] for edge, level in sides])
    return jnp.where(at_barrier, 0.0, safe_divide(values[inner] - values[ends], run)).T


def _rows(meshes: Mesh, index: Any) -> Mesh:
    return jax.tree.map(lambda field: field[index], meshes)


def _touch_discount(start: jax.Array, move: ConditionalSteps, walls: list[Wall]) -> jax.Array:
    """The discount factor at the mean time of a touch within the step."""
    if move.fixing is not None:
        return move.end_discount
    nearest = walls[0].side * (start - walls[0].level)
    for wall in walls[1:]:
        nearest = jnp.minimum(nearest, wall.side * (start - wall.level))
    q = jnp.clip(nearest * lax.rsqrt(move.variance + tiny()), 0.0, _FURTHEST_TOUCH)
    elapsed = q * (_TOUCH_A + _TOUCH_C * q) / (1 + q * (_TOUCH_B + _TOUCH_C * q))
    return move.start_discount + elapsed * (move.end_discount - move.start_discount)
