"""Why a price has no implied vol."""

import enum
from typing import Any

import numpy as np

from jaxsv.arrays import Real, is_traced, namespace
from jaxsv.frozen import Frozen

_WORDS = (
    "",
    "the price is NaN",
    "the forward, strike or maturity is invalid",
    "the price is below the intrinsic value",
    "the price is at or above its upper bound: the forward of a call, the strike of a put",
    "the price has time value, but the maturity is zero",
    "the spot, strike, maturity, rate or dividend is invalid",
    "the price is below the value at a vol of zero, with exercise at the best time",
    "the price is at or above its upper bound: the spot of a call or the strike of a put, or their "
    "present value if that is more",
    "the price is too near its upper bound for its vol to be found",
)


class Reason(enum.IntEnum):
    """The numbers of those reasons that an American option can have."""

    NAN_PRICE = 1
    BELOW_INTRINSIC = 3
    EXPIRED = 5
    INVALID_AMERICAN = 6
    BELOW_ZERO_VOL = 7
    ABOVE_AMERICAN_BOUND = 8
    OUT_OF_REACH = 9


class NanReasons(Frozen):
    """The reason for each NaN, which reads as an array of sentences, empty where there is a vol.

    Attributes:
        code: 0 where there is a vol, and otherwise the number of the reason. It passes through
            `jit` and `vmap`, as text could not.
    """

    code: Real

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(np.array(_WORDS)[np.asarray(self.code)])

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else str(np.asarray(self))

    def __repr__(self) -> str:
        return f"NanReasons({self.code if is_traced(self) else np.asarray(self).tolist()!r})"


def nan_reasons(
    vol: Real, price: Real, forward: Real, strike: Real, maturity: Real, sign: Real
) -> NanReasons:
    xp = namespace(vol)
    is_valid = (forward > 0) & (strike >= 0) & (maturity >= 0)
    causes = [
        ~xp.isnan(vol),
        xp.isnan(price),
        ~(is_valid & xp.isfinite(forward + strike + maturity)),
        price < xp.maximum(sign * (forward - strike), 0.0),
        (maturity > 0) | (price >= xp.where(sign > 0, forward, strike)),
    ]
    return NanReasons(
        xp.select(xp.broadcast_arrays(*causes), list(range(len(causes))), len(causes))
    )
