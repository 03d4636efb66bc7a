"""Telling a user who is waiting what for."""

import contextlib
import logging
import sys
import threading
from collections.abc import Iterator

LOGGER = logging.getLogger("jaxsv")

# A shorter wait passes unnoticed. After a longer one, a user starts to suspect a hang.
_PATIENCE_SECONDS = 2.0

# Taken for good by the first compilation that is slow.
_first_wait = threading.Lock()


def say(message: str) -> None:
    """Log at INFO. Where logging is not configured, a terminal is shown the message even so."""
    if LOGGER.hasHandlers():
        LOGGER.info("%s", message)
    elif _is_terminal() and not _is_silenced():
        # A handler left on the logger would repeat each line once the user configured logging.
        handler = logging.StreamHandler(sys.stderr)
        handler.setFormatter(logging.Formatter("%(name)s: %(message)s"))
        record = LOGGER.makeRecord(LOGGER.name, logging.INFO, __file__, 0, message, (), None)
        if LOGGER.filter(record):
            handler.handle(record)


def _is_terminal() -> bool:
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # there is none, or it is closed
        return False


def _is_silenced() -> bool:
    return LOGGER.disabled or LOGGER.level > logging.INFO or LOGGER.manager.disable >= logging.INFO


@contextlib.contextmanager
def noting_a_wait(label: str, *, kept: bool) -> Iterator[None]:
    """Say that the block is compiling, while it still is, if it is the first to take long."""
    timer = threading.Timer(_PATIENCE_SECONDS, _note_the_wait, (label, kept))
    timer.daemon = True
    if not _first_wait.locked():
        with contextlib.suppress(RuntimeError):  # no more threads can be started
            timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _note_the_wait(label: str, kept: bool) -> None:
    if _first_wait.acquire(blocking=False):
        say(f"compiling {label}; later {'calls and runs' if kept else 'calls'} will reuse it")
