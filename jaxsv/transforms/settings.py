"""The settings of JAX that our code is written for, whatever the caller has chosen for theirs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")


def with_own_settings(function: Function) -> Function:
    """The function with NumPy's broadcasting and promotion, and with products in full precision.

    Unasked, a GPU multiplies float32 matrices in TF32, which has three digits.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_rank_promotion("allow"),
            jax.numpy_dtype_promotion("standard"),
        ):
            return function(*arguments, **keywords)

    return cast(Function, call)


class custom_jvp(jax.custom_jvp[Result]):
    """JAX may trace a rule long after our call has returned, so the rule needs the settings too."""

    def defjvp(self, jvp: Any, symbolic_zeros: bool = False) -> Any:
        super().defjvp(with_own_settings(jvp), symbolic_zeros)
        return jvp
