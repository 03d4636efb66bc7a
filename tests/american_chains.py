"""Chains of American prices from QuantLib, with the vols of their European twins."""

import datetime
import functools
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from market_samples import TODAY

SPOT = 100.0
_DAY_COUNT = ql.Actual365Fixed()
_TODAY = ql.Date(TODAY.day, TODAY.month, TODAY.year)


class Case(NamedTuple):
    """A flat market under Black-Scholes. `cash` holds the days to each ex-date and its amount."""

    vol: float = 0.2
    rate: float = 0.05
    dividend: float = 0.01
    cash: tuple = ()
    days: tuple = (45, 200, 550)

    def forward(self, days):
        carry = (self.rate - self.dividend) / 365
        paid = sum(amount * np.exp(-carry * day) for day, amount in self.cash if day <= days)
        return (SPOT - paid) * np.exp(carry * days)

    def strikes(self, days):
        deviation = self.vol * np.sqrt(days / 365)
        return np.round(SPOT * np.exp(deviation * np.linspace(-1.6, 1.6, 9)), 1)

    def ex_dates(self):
        return {TODAY + datetime.timedelta(day): amount for day, amount in self.cash}

    def european_vol(self, days, strike):
        """Black's vol on the forward, which cash dividends lift above the spot's."""
        value = price(self, days, strike, 1, american=False)
        discount = np.exp(-self.rate * days / 365)
        terms = 1, strike, self.forward(days), value, discount, 0.0
        deviation = ql.blackFormulaImpliedStdDev(*terms, self.vol * np.sqrt(days / 365), 1e-12)
        return deviation / np.sqrt(days / 365)


@functools.cache
def price(case, days, strike, sign, american=True):
    ql.Settings.instance().evaluationDate = _TODAY
    curves = (
        ql.YieldTermStructureHandle(ql.FlatForward(_TODAY, rate, _DAY_COUNT))
        for rate in (case.dividend, case.rate)
    )
    vol = ql.BlackConstantVol(_TODAY, ql.NullCalendar(), case.vol, _DAY_COUNT)
    process = ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(SPOT)), *curves, ql.BlackVolTermStructureHandle(vol)
    )
    expiry = _TODAY + int(days)
    exercise = ql.AmericanExercise(_TODAY, expiry) if american else ql.EuropeanExercise(expiry)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(sign, float(strike)), exercise)
    if cash := [(_TODAY + day, amount) for day, amount in case.cash if day <= days]:
        dividends = ql.DividendVector(*zip(*cash, strict=True))
        engine = ql.FdBlackScholesVanillaEngine(process, dividends, 500, 250, 2)
    elif american:
        engine = ql.QdFpAmericanEngine(process)
    else:
        engine = ql.AnalyticEuropeanEngine(process)
    option.setPricingEngine(engine)
    return option.NPV()


def chain(case, signs=(1, -1), american=True, half_spread=0.01, without=()):
    """Rows of a file. A `half_spread` of None gives one settlement price."""
    sides = ["settlement"] if half_spread is None else ["bid", "ask"]
    rows = [["date", "spot", "expiry", "strike", "type", *sides]]
    for days in case.days:
        for strike in case.strikes(days):
            for sign in signs:
                mid = price(case, days, strike, sign, american)
                quotes = [mid] if half_spread is None else [mid - half_spread, mid + half_spread]
                terms = [TODAY + datetime.timedelta(days), strike, "C" if sign > 0 else "P"]
                rows.append([TODAY, SPOT, *terms, *np.round(quotes, 3)])
    return [
        [x for x, name in zip(row, rows[0], strict=True) if name not in without] for row in rows
    ]
