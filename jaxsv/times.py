"""Times in years, and when two of them are the same date."""

import jax.numpy as jnp

from jaxsv.arrays import Real

DAYS_A_YEAR = 365.0
# In years, 0.03 seconds: far above the rounding of a sum of steps, and below any gap that is meant.
_SAME_DATE = 1e-9
# Float32 needs a relative term too: a time on a grid has been rounded a few times.
_ROUNDINGS = 4


def date_slack(date: Real) -> Real:
    """How far a time may lie from a date, and still be that date."""
    return _SAME_DATE + _ROUNDINGS * float(jnp.finfo(jnp.result_type(float)).eps) * abs(date)


def reached(time: Real, date: Real) -> Real:
    """Whether a time is on or after a date."""
    return time >= date - date_slack(date)


def is_today(date: Real) -> Real:
    return reached(0.0, date)


def postponed(dates: Real, delay: Real) -> Real:
    """The dates, later by `delay`. Today's stays, since its spot is already known."""
    return dates + jnp.where(is_today(dates), 0.0, delay)
