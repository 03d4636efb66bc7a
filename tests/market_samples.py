"""One known market, written out in the layouts that exchanges, brokers and people use."""

import csv
import datetime
import io
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

import jaxsv as sv

TODAY = datetime.date(2024, 3, 13)
SPOT, RATE, DIVIDEND = 4000.0, 0.04, 0.015
# Third Fridays, so that a month names each of them.
EXPIRIES = [datetime.date(2024, *day) for day in ((4, 19), (6, 21), (9, 20), (12, 20))]
STRIKES = list(range(3600, 4401, 100))
TENORS = {"1M": 1 / 12, "3M": 0.25, "6M": 0.5, "1Y": 1.0, "18M": 1.5}


def true_forward(maturity):
    return SPOT * np.exp((RATE - DIVIDEND) * maturity)


def true_vol(strike, maturity):
    log = np.log(strike / SPOT)
    return 0.2 + 0.01 * maturity - 0.3 * log + 0.4 * log**2


class Quote(NamedTuple):
    """An option. Its properties are the cells that a file might hold."""

    expiry: datetime.date
    strike: float
    kind: str = "C"

    @property
    def days(self):
        return (self.expiry - TODAY).days

    @property
    def years(self):
        return self.days / 365

    @property
    def forward(self):
        return float(true_forward(self.years))

    @property
    def vol(self):
        return float(true_vol(self.strike, self.years))

    @property
    def mid(self):
        sign, deviation = (1 if self.kind == "C" else -1), self.vol * math.sqrt(self.years)
        d = math.log(self.forward / self.strike) / deviation + deviation / 2
        value = self.forward * ndtr(sign * d) - self.strike * ndtr(sign * (d - deviation))
        return round(float(sign * value) * math.exp(-RATE * self.years), 4)

    @property
    def bid(self):
        return round(self.mid - 0.5, 4)

    @property
    def ask(self):
        return round(self.mid + 0.5, 4)

    @property
    def word(self):
        return "call" if self.kind == "C" else "put"

    @property
    def occ(self):
        return f"SPX{self.expiry:%y%m%d}{self.kind}{round(1000 * self.strike):08d}"


CALLS = [Quote(*terms) for terms in itertools.product(EXPIRIES, STRIKES)]
PAIRS = [(call, call._replace(kind="P")) for call in CALLS]
QUOTES = [quote for pair in PAIRS for quote in pair]


def rows_of(header, line, quotes=QUOTES):
    """Rows from a header and a template of a line, both parted by "|"; `q` is the quote."""
    return [header.split("|"), *(line.format(q=quote).split("|") for quote in quotes)]


def sides_of(header, line, pairs=PAIRS):
    """As `rows_of`, with `c` the call and `p` the put."""
    return [header.split("|"), *(line.format(c=c, p=p).split("|") for c, p in pairs)]


def as_text(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def read(rows, **options):
    return sv.read_surface(io.StringIO(rows if isinstance(rows, str) else as_text(rows)), **options)


def assert_true_market(surface, count=None, tolerance=2e-5, forwards=True):
    """The surface has the vols that were written, and the forwards behind them."""
    assert len(surface) == (count or len(CALLS))
    expected = true_vol(surface.strike, surface.maturity)
    np.testing.assert_allclose(surface.vol, expected, atol=tolerance)
    if forwards:
        np.testing.assert_allclose(surface.forward, true_forward(surface.maturity), rtol=tolerance)


CLEAN = [
    ["Quote date", str(TODAY)],
    ["Spot", str(SPOT)],
    *rows_of("expiry|strike|type|bid|ask", "{q.expiry}|{q.strike}|{q.word}|{q.bid}|{q.ask}"),
]
