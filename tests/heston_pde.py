"""A knock-out option under Heston by two-dimensional finite differences, as an independent value.

Central differences on stretched grids, and BDF2 in time. It shares no code with the library.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import RectBivariateSpline
from scipy.sparse.linalg import splu


def derivatives(x):
    """Matrices for the first and second derivative. The second is zero at both ends."""
    gaps, inner = np.diff(x), np.arange(1, len(x) - 1)
    first, second = sparse.lil_matrix((len(x),) * 2), sparse.lil_matrix((len(x),) * 2)
    a, b = gaps[:-1], gaps[1:]
    for offset, slope, scale in ((-1, -b, a * (a + b)), (0, a - b, -a * b), (1, a, b * (a + b))):
        first[inner, inner + offset], second[inner, inner + offset] = slope / scale, 2 / scale
    a, b = gaps[:2]
    first[0, :3] = -(2 * a + b) / (a * (a + b)), (a + b) / (a * b), -a / (b * (a + b))
    first[-1, -2:] = -1 / gaps[-1], 1 / gaps[-1]
    return first.tocsr(), second.tocsr()


def stretched(length, width, cells):
    """From 0 to `length`, crowded within `width` of 0."""
    return width * np.sinh(np.linspace(0, np.arcsinh(length / width), cells + 1))


def log_spots(lower, upper, cells):
    """Crowded at the barriers. Where there is none, the grid ends where the option is worthless."""
    if lower is None:
        return np.log(upper) - stretched(3.5, 0.02, cells)[::-1]
    if upper is None:
        return np.log(lower) + stretched(3.5, 0.02, cells)
    return np.log(lower) + np.log(upper / lower) * np.sin(np.linspace(0, np.pi / 2, cells + 1)) ** 2


def knock_out(model, contract, market, cells):
    """An up-and-out call, a down-and-out put or a double knock-out. The error is of order two."""
    x, v = log_spots(contract.lower, contract.upper, 2 * cells), stretched(3.0, 0.002, cells)
    (dx, dxx), (dv, dvv), times = derivatives(x), derivatives(v), sparse.diags
    in_variance = times(model.xi**2 * v / 2) @ dvv + times(model.kappa * (model.theta - v)) @ dv
    generator = (
        sparse.kron(dxx, times(v / 2))
        + sparse.kron(dx, times(market.rate - v / 2) + times(model.rho * model.xi * v) @ dv)
        + sparse.kron(sparse.eye(len(x)), in_variance - market.rate * sparse.eye(len(v)))
    ).tocsc()[len(v) : -len(v), len(v) : -len(v)]

    # Averaged over each cell, the payoff keeps the second order wherever the strike falls.
    points = x[1:-1, None] + np.gradient(x)[1:-1, None] * np.linspace(-63, 63, 64) / 128
    payoff = np.maximum(contract.sign * (np.exp(points) - contract.strike), 0).mean(axis=1)
    implicit = sparse.eye(generator.shape[0]) - contract.maturity / (3 * cells) * generator
    solve = splu(implicit.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01).solve
    before = np.repeat(payoff, len(v))
    values = 1.5 * solve(before) - 0.5 * before
    for _ in range(2 * cells - 1):
        before, values = values, solve((4 * values - before) / 3)
    spline = RectBivariateSpline(x[1:-1], v, values.reshape(-1, len(v)))
    return spline(np.log(market.spot), model.v0)[0, 0]
