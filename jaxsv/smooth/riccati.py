"""Newton's equations for all expiries at once, in a time that is linear in their number.

An expiry passes only its time values and its parameters on to the next. So the equations are those
of a linear-quadratic control problem in that state, which Riccati's recursion solves.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from jaxsv.smooth.layout import Roughness

# For the parameters that no quote sees.
_RIDGE = 1e-6


class Stage(NamedTuple):
    """An expiry, to second order in its inputs: the state of the last one, then its parameters.

    Attributes:
        quotes: Its own among all.
        log_prices: Their derivatives, a row each.
        state: The derivatives of the state that it passes on.
        second: The steps' share of the loss's second derivatives, a row for each parameter.
    """

    quotes: slice
    log_prices: np.ndarray
    state: np.ndarray
    second: np.ndarray


class Riccati:
    """The factors of the loss's Hessian.

    Args:
        stages: The expiries.
        weights: The loss's curvature in each quote's log price.
        roughness: The penalty.
        share: How much of the steps' second derivatives to count.

    Raises:
        LinAlgError: If the Hessian is not positive definite.
    """

    def __init__(
        self, stages: list[Stage], weights: np.ndarray, roughness: Roughness, share: float
    ) -> None:
        count, self.stages = len(roughness.within), stages
        past, own, unit = slice(-count), slice(-count, None), np.eye(count)
        self._inverses: list[np.ndarray] = []
        self._rules: list[np.ndarray] = []
        # The least loss from here on, as a form in the state and the parameters just before.
        ahead = np.zeros((len(stages[-1].state) + count,) * 2)
        for stage, weight in zip(stages[::-1], roughness.links[::-1], strict=True):
            form = stage.log_prices.T * weights[stage.quotes] @ stage.log_prices
            passed = ahead[:, past] @ stage.state
            passed[:, own] += ahead[:, own]
            form += stage.state.T @ passed[past]
            form[own] += passed[own] + share * stage.second
            link = weight * roughness.between
            stiffness = form[own, own] + roughness.within + link + _RIDGE * unit
            _, inverse, failure = dposv(stiffness, unit)
            if failure:
                raise np.linalg.LinAlgError("the loss has a direction of no positive curvature")
            coupling = np.hstack([form[own, past], -link])
            self._inverses.insert(0, inverse)
            self._rules.insert(0, -inverse @ coupling)
            ahead = coupling.T @ self._rules[0]
            ahead[past, past] += form[past, past]
            ahead[own, own] += link

    def move(self, slopes: np.ndarray) -> np.ndarray:
        """Newton's step in the parameters."""
        return np.array([inputs[-slopes.shape[1] :] for inputs in self.solve(slopes)])

    def solve(self, slopes: np.ndarray) -> list[np.ndarray]:
        """The inputs of each stage where the loss is least, given its slopes in the parameters.

        A last axis of `slopes` holds separate problems.
        """
        count, shifts = slopes.shape[1], []
        ahead = np.zeros((len(self.stages[-1].state) + count, *slopes.shape[2:]))
        for i in reversed(range(len(slopes))):
            passed = self.stages[i].state.T @ ahead[:-count]
            own = passed[-count:] + ahead[-count:] + slopes[i]
            shifts.append(-self._inverses[i] @ own)
            ahead = self._rules[i].T @ own
            ahead[:-count] += passed[:-count]
        before, inputs = np.zeros_like(ahead), []
        for stage, rule, shift in zip(self.stages, self._rules, shifts[::-1], strict=True):
            move = rule @ before + shift
            inputs.append(np.concatenate([before[:-count], move]))
            before = np.concatenate([stage.state @ inputs[-1], move])
        return inputs
