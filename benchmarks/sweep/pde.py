"""Finite differences for a linear PDE in a state x and Heston's variance v.

The generator is a sum of fixed matrices, whose coefficients carry the inputs. So one adjoint pass
on the same LU factors gives the price's derivative in every input, on a frozen grid.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from benchmarks.sweep.bumps import Inputs, Pricer, differences
from benchmarks.sweep.cases import Case, Truth

_PRICE_TOLERANCE, _GREEK_TOLERANCE = 3e-4, 4e-3


class Variance(NamedTuple):
    """dv = (inflow − κv)dt + ξ√v dB. Under the share measure κ may be negative."""

    v0: float
    inflow: float
    kappa: float
    xi: float
    rho: float

    @classmethod
    def of(cls, at: Inputs, share_measure: bool) -> "Variance":
        """Under the share measure, ρ is the correlation with the reciprocal of the spot."""
        if hasattr(at, "sigma"):
            return cls(at.sigma**2, 0.0, 0.0, 0.0, 0.0)
        kappa, rho = (at.kappa - at.rho * at.xi, -at.rho) if share_measure else (at.kappa, at.rho)
        return cls(at.v0, at.kappa * at.theta, kappa, at.xi, rho)

    def memory(self, maturity: float) -> float:
        """∫exp(−κt)dt, with its growth at a negative κ cut short."""
        decay = max(self.kappa * maturity, -5.0)
        return maturity * (-np.expm1(-decay) / decay if decay else 1.0)

    def typical(self, maturity: float) -> float:
        """A level for scaling grids, from today's variance and what flows in."""
        memory = min(self.memory(maturity), maturity)
        return self.v0 * memory / maturity + self.inflow * memory * (1 - memory / maturity / 2)

    def grid(self, maturity: float, cells: int) -> np.ndarray:
        if self.xi == 0:
            return self.v0 * np.linspace(0.99, 1.01, 7)
        level, tail = max(self.v0, self.typical(maturity)), self.xi**2 * self.memory(maturity) / 2
        # From a variance of many ξ the spot is sure to collapse, and the value has levelled off.
        top = 4 * level + min(12 * tail + 8 * np.sqrt(level * tail), 25 * self.xi)
        # The further the Feller condition fails, the more of the mass lies close to zero.
        width = min(self.v0, self.typical(maturity)) * np.clip(level / tail / 4, 0.02, 1.0)
        return crowded(0.0, top, [(0.0, width)], cells)

    def terms(self, v: np.ndarray) -> list[sparse.csr_array]:
        """The variance's own generator, in parts that `coefficients` weights."""
        first, times_v = derivative(v, 1), sparse.diags_array(v)
        if self.kappa < 0:
            # The drift leaves the grid at the top, where the value is flat.
            first = sparse.diags_array(1.0 * (v < v[-1])) @ first
        return [first, times_v @ first, times_v @ derivative(v, 2)]

    def coefficients(self) -> list[float]:
        return [self.inflow, -self.kappa, self.xi**2 / 2]


class Problem(NamedTuple):
    """∂u/∂s = Σ coefficient × term × u, where s is the share of the maturity left to go.

    Attributes:
        x: The state's grid. At both of its ends u keeps the payoff's value.
        v: The variance's grid.
        payoff: u at s = 0, on the state's grid.
        terms: Pairs of operators, along x and along v.
        coefficients: From the inputs and s to a number for each term.
        point: From the inputs to today's x and v.
        price: From the inputs, and u at that point and s = 1, to the price.
        steps: The number of time steps.
    """

    x: np.ndarray
    v: np.ndarray
    payoff: np.ndarray
    terms: list[tuple[sparse.csr_array, sparse.csr_array]]
    coefficients: Callable[[Inputs, float], np.ndarray]
    point: Callable[[Inputs], tuple[float, float]]
    price: Callable[[Inputs, float], float]
    steps: int


def crowded(low: float, high: float, foci: Sequence[tuple[float, float]], cells: int) -> np.ndarray:
    """A smooth grid, whose cells grow with the distance from each focus beyond its width."""

    def rank(x: np.ndarray | float) -> np.ndarray:
        return sum(np.arcsinh((x - centre) / width) for centre, width in foci)

    wanted = np.linspace(rank(low), rank(high), cells + 1)
    below, above = np.full(cells + 1, low), np.full(cells + 1, high)
    for _ in range(70):
        middle = (below + above) / 2
        is_low = rank(middle) < wanted
        below, above = np.where(is_low, middle, below), np.where(is_low, above, middle)
    return np.concatenate([[low], below[1:-1], [high]])


def cell_means(payoff: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Averaged over each cell, a payoff keeps the second order wherever its kink falls."""
    widths = np.gradient(x)
    widths[[0, -1]] = 0.0
    return payoff(x[:, None] + widths[:, None] * (np.arange(256) - 127.5) / 256).mean(axis=1)


def _stencil(nodes: np.ndarray, at: float, order: int) -> np.ndarray:
    """The weights of a polynomial's value, or its first or second derivative."""
    scale = np.ptp(nodes)
    powers = np.vander((nodes - at) / scale, increasing=True).T
    return np.linalg.solve(powers, np.eye(len(nodes))[order]) * max(order, 1) / scale**order


def derivative(x: np.ndarray, order: int, upwind: int = 0) -> sparse.csr_array:
    """Central differences, with one more node on the side `upwind`.

    At the ends the first derivative is one-sided, and the second is zero.
    """
    matrix, last = np.zeros((len(x), len(x))), len(x) - 1
    for i in range(order - 1, last + 2 - order):
        start, stop = max(i - 1 + min(upwind, 0), 0), max(i + 2 + max(upwind, 0), 3)
        matrix[i, start:stop] = _stencil(x[start:stop], x[i], order)
    return sparse.csr_array(matrix)


def _interpolation(x: np.ndarray, at: float, near: float) -> np.ndarray:
    """Weights on the six nodes about `near`, so that a bump of `at` stays on one polynomial."""
    start, weights = np.clip(np.searchsorted(x, near) - 3, 0, len(x) - 6), np.zeros(len(x))
    weights[start : start + 6] = _stencil(x[start : start + 6], at, 0)
    return weights


def linearised(problem: Problem, base: Inputs) -> Pricer:
    """The price by BDF2, as a function of the inputs that is exact to first order about `base`."""
    x, v, steps = problem.x, problem.v, problem.steps
    inner = sparse.diags_array(np.pad(np.ones(len(x) - 2), 1))
    terms = [sparse.kron(inner @ along_x, along_v, "csr") for along_x, along_v in problem.terms]
    times = np.append(0.5, np.arange(2, steps + 1)) / steps

    def weights(at: Inputs) -> np.ndarray:
        return np.array([problem.coefficients(at, s) for s in times]) * 2 / (3 * steps)

    def reading(at: Inputs) -> np.ndarray:
        axes = zip((x, v), problem.point(at), problem.point(base), strict=True)
        return np.kron(*(_interpolation(*axis) for axis in axes))

    frozen, factors, solvers = weights(base), {}, []
    for row in map(tuple, frozen):
        if row not in factors:
            generator = sum(weight * term for weight, term in zip(row, terms, strict=True))
            implicit = sparse.eye_array(generator.shape[0]) - generator
            factors[row] = splu(implicit.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0)
        solvers.append(factors[row].solve)

    # The first step extrapolates an implicit one of two thirds, which has BDF2's own matrix.
    before = np.repeat(problem.payoff, len(v))
    solved = [solvers[0](before)]
    values = 1.5 * solved[0] - 0.5 * before
    for solve in solvers[1:]:
        before, values = values, solve((4 * values - before) / 3)
        solved.append(values)

    slopes, adjoint, carried = np.zeros_like(frozen), reading(base), 0.0
    for n in reversed(range(steps)):
        pulled = solvers[n](adjoint if n else 1.5 * adjoint, "T")
        slopes[n] = [pulled @ (term @ solved[n]) for term in terms]
        adjoint, carried = 4 / 3 * pulled + carried, -pulled / 3

    return lambda at: problem.price(
        at, reading(at) @ values + np.sum(slopes * (weights(at) - frozen))
    )


def extrapolated(problem: Callable[[int], Problem], case: Case, sizes: Sequence[int]) -> Truth:
    """Richardson's limit over ever finer grids, until it settles or the sizes run out.

    The error is the change from the limit of the two grids before. It is at least a tenth of the
    last correction, since two limits may agree by chance.
    """
    base, grids, limits = Inputs.of(case), [], []
    for n, size in enumerate(sizes):
        greeks = differences(linearised(problem(size), base), case)
        grids.append(np.array([value for value, _ in greeks.values()]))
        if n >= 1:
            limits.append(grids[n] + (grids[n] - grids[n - 1]) / ((size / sizes[n - 1]) ** 2 - 1))
        if n >= 2:
            errors = np.maximum(abs(limits[-1] - limits[-2]), abs(limits[-1] - grids[n]) / 10)
            shares = errors / (abs(limits[-1]) + 1e-9)
            # One greek may be close to a change of sign, and then has no relative accuracy.
            if shares[0] < _PRICE_TOLERANCE and np.sum(shares > _GREEK_TOLERANCE) <= 1:
                break
    return dict(zip(greeks, zip(limits[-1], errors, strict=True), strict=True))
