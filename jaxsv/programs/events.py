"""A record of each executable that enters memory, for logs, tests and benchmarks."""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias

from jax.stages import Compiled

from jaxsv.programs.progress import LOGGER

Source: TypeAlias = Literal["compiled", "traced", "loaded"]

_PHRASES = {"compiled": "compiled", "traced": "traced and loaded", "loaded": "loaded"}


class Event(NamedTuple):
    """`source` is "traced" where the executable was on disk, but it took tracing to find it."""

    label: str
    source: Source
    seconds: float
    compiled: Compiled


_watchers: dict[int, list[Event]] = {}


@contextlib.contextmanager
def watch() -> Iterator[list[Event]]:
    """A list that collects the events of all threads. `event.compiled.as_text()` is the code."""
    events: list[Event] = []
    _watchers[id(events)] = events
    try:
        yield events
    finally:
        del _watchers[id(events)]


def announce(event: Event) -> None:
    # The record does not hold the executable, which a handler that keeps records would keep alive.
    extra = {"program": event.label, "source": event.source}
    LOGGER.debug("%s %s in %.2f s", _PHRASES[event.source], event.label, event.seconds, extra=extra)
    for events in list(_watchers.values()):
        events.append(event)
