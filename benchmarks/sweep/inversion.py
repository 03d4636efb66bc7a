"""Lewis's Fourier inversion, for any positive variable X with known moments E[X^z]."""

from collections.abc import Callable

import numpy as np

# From complex powers z to log E[X^z].
LogMoment = Callable[[np.ndarray], np.ndarray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_EDGES = np.append(0.0, 2.0 ** np.arange(-1, 24))
_RADIANS_A_PANEL = 12.0
_TAIL = 1e-14


def _rule(log_moment: LogMoment, log_strikes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Gauss's rule on octaves up to where the tail is negligible, each split by its oscillation."""
    logs = log_moment(0.5 + 1j * _EDGES)
    is_felt = logs.real - logs[0].real > np.log(_TAIL * (1 + _EDGES))
    octaves = np.argmin(is_felt)
    if octaves == 0:
        raise ArithmeticError("the characteristic function decays too slowly to invert")
    turns = np.abs(np.diff(logs - 1j * np.outer(log_strikes, _EDGES))).max(axis=0)
    counts = np.ceil(turns[:octaves] / _RADIANS_A_PANEL).astype(int)
    edges = np.interp(
        np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), _EDGES[: octaves + 1]
    )
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()


def _integral(
    log_moment: LogMoment, strikes: np.ndarray, transform: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    u, weights = _rule(log_moment, np.log(strikes))
    z = 0.5 + 1j * u
    terms = np.exp(log_moment(z) - np.outer(np.log(strikes), z)) * transform(z)
    return terms.real @ weights / np.pi


def capped_means(log_moment: LogMoment, strikes: np.ndarray) -> np.ndarray:
    """E[min(X, K)] for each strike K."""
    return strikes * _integral(log_moment, strikes, lambda z: 1 / (z * (1 - z)))


def chances_above(log_moment: LogMoment, strikes: np.ndarray) -> np.ndarray:
    """P(X > K) for each strike K."""
    return _integral(log_moment, strikes, lambda z: 1 / z)
