"""Choose paths and steps."""

from typing import Any


def settled(method: Any, *inputs: Any) -> Any:
    return method
