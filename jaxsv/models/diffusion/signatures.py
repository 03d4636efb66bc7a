"""What a user's methods ask for, read off their signatures."""

import functools
import inspect
import warnings

from jaxsv.programs.callers import level_of_caller

EQUATIONS = ("drift", "diffusion", "variance", "spot_correlation")


@functools.lru_cache(maxsize=1024)
def takes_time(kind: type, name: str) -> bool:
    """Only by keyword: a positional `time` is a factor."""
    found = _parameters(getattr(kind, name)).get("time")
    return found is not None and found.kind is found.KEYWORD_ONLY


def defines_leverage(kind: type) -> bool:
    """Whether its `leverage` is a function of the spot and the time.

    A class may also use that name for a parameter, or for a helper that reads the factors.
    """
    method = getattr(kind, "leverage", None)
    if not callable(method):
        return False
    arguments = _arguments(method)
    if not arguments or arguments in (_arguments(getattr(kind, name)) for name in EQUATIONS):
        return False
    if arguments[0] != "spot" and arguments[-1].lower() not in ("time", "t"):
        warnings.warn(
            f"{kind.__name__}.leverage({', '.join(arguments)}) is taken for a helper of its own. "
            "To multiply the spot's volatility, its arguments must be named spot and time.",
            stacklevel=level_of_caller(),
        )
        return False
    if len(arguments) != 2:
        raise TypeError(
            f"{kind.__name__}.leverage must take (self, spot, time), got ({', '.join(arguments)})"
        )
    return True


def _arguments(method: object) -> list[str]:
    return [name for name in _parameters(method) if name != "self"]


def _parameters(method: object) -> dict[str, inspect.Parameter]:
    return dict(inspect.signature(method).parameters) if callable(method) else {}
