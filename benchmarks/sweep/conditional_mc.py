"""A European's price and delta under rough Bergomi or the multiscale model, by simulation.

The volatility is Gaussian in its log, and is drawn exactly on the grid. Given its path the spot is
lognormal. Left-point sums on three nested grids are extrapolated to steps of zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.signal import lfilter
from scipy.special import exprel, hyp2f1, ndtr

from benchmarks.sweep.bumps import Inputs
from benchmarks.sweep.cases import SEED, Case, Truth

_BATCH = 256
_STRIDES = (16, 4, 1)
# The variance budgets of the timer options, as multiples of the mean integrated variance.
_BUDGETS = (0.25, 0.5, 1.0, 2.0, 4.0, 12.0)


class _Law(NamedTuple):
    """The log of the vol at the start of each step, and the noise B that it shares with the spot.

    Attributes:
        mean: The log vol's mean.
        variance: Its variance.
        draw: A batch of its departures from that mean, and of the increments of B.
        rho: The spot's correlation with B.
        order: The power of the step at which the bias falls.
        pairs: How many antithetic pairs of paths to draw.
    """

    mean: np.ndarray
    variance: np.ndarray
    draw: Callable[[Generator], tuple[np.ndarray, np.ndarray]]
    rho: float
    order: float
    pairs: int


def _rough_bergomi(at: Inputs, maturity: float, steps: int = 512) -> _Law:
    hurst, step, power = at.hurst, maturity / steps, at.hurst + 0.5
    starts = step * np.arange(steps)
    early, late = np.minimum.outer(starts[1:], starts[1:]), np.maximum.outer(starts[1:], starts[1:])
    covariance = 2 * hurst / power * early**power * late ** (power - 1)
    covariance *= hyp2f1(1 - power, 1, 1 + power, early / late)
    lags = np.maximum(starts[1:, None] - step * np.arange(steps + 1), 0.0)
    on_shared = -np.diff(lags**power) * np.sqrt(2 * hurst / step) / power
    on_own = np.linalg.cholesky(covariance - on_shared @ on_shared.T)
    # Single precision halves the time, and its rounding is far below the noise.
    loadings = np.pad(at.eta / 2 * np.hstack([on_shared, on_own]).T, ((0, 0), (1, 0))).astype("f4")

    def draw(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        normals = rng.standard_normal((_BATCH, len(loadings)), "f4")
        return normals @ loadings, normals[:, :steps] * step**0.5

    variance = at.eta**2 / 4 * starts ** (2 * hurst)
    mean = np.log(at.forward_variance) / 2 - variance
    return _Law(mean, variance, draw, at.rho, order=min(3 * hurst + 0.5, 1.0), pairs=2**18)


def _multiscale(at: Inputs, maturity: float, steps: int = 1024) -> _Law:
    """For the default vol, exp(y + z). B is the spot's noise, projected on those of the factors."""
    step, starts = maturity / steps, maturity / steps * np.arange(steps)
    between = at.rho1 * at.rho2 + np.sqrt(1 - at.rho1**2) * at.rho12
    rho = np.sqrt((at.rho1**2 + at.rho2**2 - 2 * between * at.rho1 * at.rho2) / (1 - between**2))
    with_y, with_z = at.rho1 / rho, at.rho2 / rho
    correlation = np.array([[1, between, with_y], [between, 1, with_z], [with_y, with_z, 1]])
    speeds = np.array([at.alpha, at.delta, 0.0])
    scales = np.array([at.nu_f * np.sqrt(2 * at.alpha), at.nu_s * np.sqrt(2 * at.delta), 1.0])

    def covariance(t: float) -> np.ndarray:
        """Of Y, Z and B, a time t after they were known."""
        return (
            correlation * np.outer(scales, scales) * t * exprel(-np.add.outer(speeds, speeds) * t)
        )

    values, vectors = np.linalg.eigh(covariance(step))
    loadings = vectors * np.sqrt(np.maximum(values, 0.0))

    def draw(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        moves = (loadings @ rng.standard_normal((3, _BATCH * steps))).reshape(3, _BATCH, steps)
        y, z = (lfilter([0, 1], [1, -np.exp(-speeds[i] * step)], moves[i]) for i in (0, 1))
        return (y + z).astype("f4"), moves[2].astype("f4")

    mean = at.m_f + (at.y0 - at.m_f) * np.exp(-at.alpha * starts)
    mean += at.m_s + (at.z0 - at.m_s) * np.exp(-at.delta * starts)
    variance = np.array([covariance(t)[:2, :2].sum() for t in starts])
    return _Law(mean, variance, draw, float(rho), order=1.0, pairs=2**17)


def _put(log_forward: np.ndarray | float, variance: np.ndarray | float) -> np.ndarray:
    """Black's put at a strike of one, and its derivative in the log of the forward."""
    deviation = np.sqrt(variance)
    d1 = log_forward / deviation + deviation / 2
    slope = -np.exp(log_forward) * ndtr(-d1)
    return np.array([ndtr(deviation - d1) + slope, slope])


def _samples(
    law: _Law, vol: np.ndarray, noise: np.ndarray, step: float, log_forward: float, stride: int
) -> np.ndarray:
    """Rows of the put and its slope on one grid, and then of controls whose mean is zero."""
    vol, noise = vol[:, ::stride], sum(noise[:, i::stride] for i in range(stride))
    expected = np.exp(2 * (law.mean + law.variance))[::stride].sum() * step * stride
    clock, driven = (
        np.pad(moves.cumsum(axis=1), ((0, 0), (1, 0)))
        for moves in (vol**2 * (step * stride), vol * noise)
    )
    paths, shared = np.arange(len(vol)), law.rho**2

    def state(index: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
        used = clock[paths, index].astype(float)
        return log_forward + law.rho * driven[paths, index].astype(float) - shared * used / 2, used

    level, used = state(-1)
    rows = [_put(level, (1 - shared) * used)]
    for budget in expected * np.array(_BUDGETS):
        # A step's variance is known at its start, so a timer can stop before it overspends.
        level, used = state((clock[:, 1:] <= budget).sum(axis=1))
        total = shared * budget + (1 - shared) * min(budget, expected)
        rows.append(_put(level, total - shared * used) - _put(log_forward, total)[:, None])
    return np.concatenate(rows)


def european(case: Case) -> Truth:
    """The error joins the standard error with what the extrapolation may have left."""
    at, contract, rng = Inputs.of(case), case.contract, np.random.default_rng(SEED)
    strike, maturity = float(contract.strike), float(contract.maturity)
    law = {"RoughBergomi": _rough_bergomi, "Multiscale": _multiscale}[case.model_name](at, maturity)
    log_forward = float(np.log(at.spot / strike) + (at.rate - at.dividend) * maturity)
    step, batches = maturity / len(law.mean), law.pairs // _BATCH

    # Only the sums and the products of the rows are kept, which is all that a regression needs.
    sums, products = 0.0, 0.0
    for _ in range(batches):
        departure, noise = law.draw(rng)
        rows = 0.0
        for sign in (1, -1):
            vol, shared = np.exp(law.mean.astype("f4") + sign * departure), sign * noise
            grids = [_samples(law, vol, shared, step, log_forward, stride) for stride in _STRIDES]
            rows = rows + np.concatenate(grids) / 2
        sums, products = sums + rows.sum(axis=1), products + rows @ rows.T
    means = sums / law.pairs
    covariance = products / law.pairs - np.outer(means, means)

    index = np.arange(len(means)).reshape(len(_STRIDES), -1)
    controls, gain = index[:, 2:].ravel(), 1 / (4**law.order - 1)

    def limit(rows: np.ndarray) -> tuple[float, float]:
        """From a coarse grid's row and a fine one's, with the controls regressed out."""
        weights = np.zeros(len(means))
        weights[rows] = -gain, 1 + gain
        among = covariance[np.ix_(controls, controls)]
        weights[controls] = -np.linalg.lstsq(among, covariance[controls] @ weights, 1e-10)[0]
        return weights @ means, np.sqrt(weights @ covariance @ weights / law.pairs)

    # A put is bounded, so calls come from parity.
    forward, result = np.exp(log_forward), {}
    unit = strike * np.exp(-at.rate * maturity)
    quantities = {"price": (unit, forward - 1), "delta": (unit / at.spot, forward)}
    for row, (name, (scale, parity)) in enumerate(quantities.items()):
        (coarse, _), (fine, stderr) = limit(index[:2, row]), limit(index[1:, row])
        value = fine + parity * float(contract.sign > 0)
        result[name] = (scale * value, scale * np.hypot(stderr, gain * (fine - coarse)))
    return result
