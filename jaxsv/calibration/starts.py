"""Other starts for a fit, scattered around the guess."""

import numpy as np

from jaxsv.calibration.objective import Objective

# Alone, a coordinate moves the vols by up to this share of their level. So those that the guess
# reads off the surface stay close to it, and those that it cannot see range widely.
_SHIFT_IN_VOL = 0.15
# From a third more to twenty times as much: a jump every five years, to four a year.
_LEAST_REACH, _MOST_REACH = 0.3, 3.0
# Near zero a parameter loses its effect, and a descent never brings it back. So go less far down.
_DOWNWARD = 0.4
# The reach of an unbounded parameter is its own size, or this where the guess is about zero.
_LEAST_SIZE = 0.1


def scattered_starts(objective: Objective, count: int) -> np.ndarray:
    """A Latin hypercube of vectors around the guess, the same at every call."""
    guess, ends = objective.coordinates.start(), objective.coordinates.finite_ends()
    with np.errstate(all="ignore"):  # a guess that cannot be priced gets the widest reach
        slope = np.sqrt(np.diag(objective(guess).curvature))
        reach = np.fmin(_SHIFT_IN_VOL * np.median(objective.vols) / slope, _MOST_REACH)
    size = np.maximum(np.abs(guess), _LEAST_SIZE)
    reach = np.where(ends == 0, np.minimum(reach, size), np.maximum(reach, _LEAST_REACH))

    shuffler = np.random.RandomState(0)  # whose stream NumPy keeps from release to release
    offsets = np.zeros((count, len(guess)))
    for index in np.flatnonzero(objective.moving()):
        offsets[:, index] = shuffler.permutation(np.linspace(-1, 1, count))
    offsets *= np.where((offsets < 0) & (ends == 1), _DOWNWARD, 1.0)
    return (guess + offsets * reach).astype(guess.dtype)
