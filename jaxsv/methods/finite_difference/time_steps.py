"""The time steps of a solve, counted back from the maturity.

Every date is the end of a step. A date may leave a kink or a jump in the value, so the steps back
from it start short and lengthen. That damps the kink, and keeps the second order for an American.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxsv.arrays import Real, namespace
from jaxsv.numerics.safe import safe_divide, safe_sqrt
from jaxsv.times import is_today, reached

_SHORTEST = 1e-12
# Of a step. Equal periods then get equal steps, although their lengths differ by rounding.
_ROUNDING = 1e-3


class Periods(NamedTuple):
    """The spans between the distinct dates of a solve. Those left over as padding have no steps.

    Attributes:
        order: For each of their ends, from today on, its place in what `all_dates` gives.
        before: For each end, the coarsest grid's steps between today and it.
    """

    order: Real
    before: Real

    @classmethod
    def of(cls, dates: Real, steps: Real) -> Self:
        """Each period gets the `steps`, times the root of its share of the whole."""
        xp = namespace(dates, steps)
        if len(dates) == 2:
            last = xp.where(is_today(dates[1]), 0, xp.ceil(steps - _ROUNDING))
            return cls(np.arange(2, dtype=np.int32), xp.asarray([0, last]).astype(np.int32))
        order = xp.argsort(dates, stable=True)
        is_repeat = xp.append(False, reached(dates[order[:-1]], dates[order[1:]]))
        distinct = xp.argsort(is_repeat, stable=True)
        order = xp.where(is_repeat[distinct], 1, order[distinct])
        times = dates[order]
        shares = xp.maximum(xp.diff(times), 0.0) / xp.maximum(times[-1], _SHORTEST)
        counts = xp.ceil(steps * xp.sqrt(shares) - _ROUNDING).astype(np.int32)
        counts = xp.maximum(counts, ~reached(times[:-1], times[1:]))
        return cls(order.astype(np.int32), xp.append(0, xp.cumsum(counts)).astype(np.int32))

    def time(
        self, dates: jax.Array, step: Any, refinement: Any, grading: float, in_roots: bool
    ) -> jax.Array:
        """The time after so many steps from today, with `refinement` for each of the coarsest.

        A `grading` of 0 gives even steps, and one of 1 steps that start from nothing. With
        `in_roots` that is in the root of time, since a local vol changes fastest near today.
        """
        before = self.before * refinement
        period = jnp.clip(jnp.sum(before < step) - 1, 0, len(before) - 2)
        start, end = dates[self.order[period]], dates[self.order[period + 1]]
        count = before[period + 1] - before[period]
        left = jnp.clip((before[period + 1] - step) / jnp.maximum(count, 1), 0.0, 1.0)
        is_graded = (count > refinement) | (before[period + 1] == before[-1])
        share = jnp.where(is_graded, left * (1 - grading + grading * left), left)
        share = share.astype(end.dtype)
        if in_roots:
            ratio = safe_sqrt(safe_divide(start, end))
            share *= (2 - share * (1 - ratio)) / (1 + ratio)
        return end + share * (start - end)


def all_dates(maturity: Real, *lists: Real | None) -> Real:
    """Today, the maturity, and the other dates. Those after the maturity are moved to it."""
    xp = namespace(maturity, lists)
    others = [xp.where(reached(x, maturity), maturity, x) for x in lists if x is not None]
    return xp.concatenate([xp.asarray([0.0, maturity]), *others])


def most_steps(steps: int, dates: int) -> int:
    """A bound on the steps that `Periods` gives."""
    return int(steps * (dates - 1) ** 0.5) + dates - 1
