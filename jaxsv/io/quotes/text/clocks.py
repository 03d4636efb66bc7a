"""Times of day and their zones, as they follow a date or stand alone."""

import re
from typing import NamedTuple

from jaxsv.io.quotes.text.cells import Cell, text
from jaxsv.io.quotes.text.dates import SECONDS_A_DAY, serial_time

_CLOCK = re.compile(
    r"(?:(?<![\d:+-])|(?<=\d{4}:))(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)"
    r"(?::(?P<second>[0-5]\d)(?:[.,]\d+)?)?(?!\d)"
    r" ?(?i:(?P<half>[ap])\.?m\b\.?)? ?(?P<zone>Z|UTC|[A-Z]{1,3}T)?"
    r"(?: ?(?P<east>[-+])(?P<hours>[01]?\d):?(?P<minutes>[0-5]\d)?(?!\d))?"
)
# Hours east of Greenwich. CST and IST each name several zones, and ET depends on the season.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "HKT": 8, "SGT": 8, "JST": 9}
_ZONES |= {"KST": 9, "EST": -5, "EDT": -4, "CDT": -5, "PST": -8, "PDT": -7}
# Longer than any title, and a bound on the time that the pattern takes.
_LONGEST_LINE = 500


class Clock(NamedTuple):
    """Seconds since midnight, and the zone: seconds east of Greenwich, a bare name, or none."""

    seconds: int
    zone: int | str | None


def read_clock(cell: Cell) -> Clock | None:
    """The time of day in a cell. Midnight is none, since that is how programs store a date."""
    written = text(cell)[:_LONGEST_LINE]
    clock = None
    if serial := serial_time(written):
        seconds = round(serial.days % 1 * SECONDS_A_DAY)
        clock = Clock(seconds, 0 if serial.is_unix else None)
    elif match := _CLOCK.search(written):
        hour = int(match["hour"])
        if half := match["half"] or ("p" if "下午" in written else ""):
            hour = hour % 12 + 12 * (half.lower() == "p")
        seconds = 3600 * hour + 60 * int(match["minute"]) + int(match["second"] or 0)
        clock = Clock(seconds, _zone(match))
    return clock if clock and clock.seconds else None


def _zone(match: re.Match[str]) -> int | str | None:
    if match["east"]:
        seconds = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        return seconds if match["east"] == "+" else -seconds
    return 3600 * _ZONES[match["zone"]] if match["zone"] in _ZONES else match["zone"]


def is_clock(cell: Cell) -> bool:
    """Whether a cell is a time of day with no date."""
    return bool(_CLOCK.fullmatch(text(cell)))
