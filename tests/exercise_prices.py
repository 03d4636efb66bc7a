"""Reference prices with early exercise or cash dividends.

Black-Scholes Americans with one boundary are from QuantLib 1.44's QdFpAmericanEngine at (129, 32,
64), and those with one dividend, but for the put, from Haug, Haug and Lewis's (2003) integral. The
others are from finite differences that share no code with this library, on 4,000 and 8,000 nodes or
on 400 × 200 × 400 and twice that, extrapolated. The cases are those of Andersen, Lake and
Offengenden (2016), Longstaff and Schwartz (2001), Clarke and Parrott (1999), Fang and Oosterlee
(2011), and Vellekoop and Nieuwenhuis (2006), among others.
"""

import numpy as np
from reference_prices import Reference

import jaxsv as sv


def evenly(maturity, count):
    return maturity * np.arange(1, count + 1) / count


flat = sv.BlackScholes
clarke = sv.Heston(0.25, 5, 0.16, 0.9, 0.1)
fang = sv.Heston(0.0348, 1.15, 0.0348, 0.39, -0.64)
skewed = sv.Heston(0.04, 2.5, 0.04, 0.66, -0.8)
jumpy = sv.Bates(0.04, 2, 0.04, 0.25, -0.5, 0.2, -0.5, 0.4)
yearly = sv.Dividends(0.9 + np.arange(7), [6, 6.5, 7, 7.5, 8, 8, 8])
quarterly = sv.Dividends([0.2, 0.45, 0.7, 0.95], [1.5] * 4)

# fmt: off
_ROWS = [
    ("bs-american-alo-r5", flat(0.25), sv.American(100, 1, "put"),
     sv.Market(100, 0.05, 0.05), 9.569445299, 1e-07),
    ("bs-american-itm", flat(0.3), sv.American(100, 0.75, "put"),
     sv.Market(80, 0.04), 21.086126046, 1e-07),
    ("bs-american-call-yield", flat(0.2), sv.American(100, 2, "call"),
     sv.Market(110, 0.03, 0.07), 13.56893439, 1e-06),
    ("bs-american-week", flat(0.2), sv.American(102, 0.02, "put"),
     sv.Market(100, 0.05), 2.348871347, 1e-07),
    ("bs-american-negative-rate", flat(0.15), sv.American(100, 2, "call"),
     sv.Market(110, -0.02), 12.98519376, 1e-06),
    ("bs-american-two-boundaries-1", flat(0.2), sv.American(100, 5, "put"),
     sv.Market(80, -0.005, -0.05), 21.8948477, 3e-05),
    ("bs-american-two-boundaries-2", flat(0.2), sv.American(100, 5, "put"),
     sv.Market(10, -0.005, -0.05), 90.138959, 0.0001),
    ("bs-bermudan-50", flat(0.2), sv.Bermudan(40, evenly(1, 50), "put"),
     sv.Market(36, 0.06), 4.47781107, 3e-06),
    ("heston-american-clarke-S8", clarke, sv.American(10, 0.25, "put"),
     sv.Market(8, 0.1), 2.0783763, 5e-05),
    ("heston-american-clarke-S10", clarke, sv.American(10, 0.25, "put"),
     sv.Market(10, 0.1), 0.7959863, 5e-05),
    ("heston-american-clarke-S12", clarke, sv.American(10, 0.25, "put"),
     sv.Market(12, 0.1), 0.2428085, 5e-05),
    ("heston-american-feller-S100", fang, sv.American(100, 0.25, "put"),
     sv.Market(100, 0.04), 3.209096, 0.00015),
    ("heston-american-xi1.1-put", sv.Heston(0.02, 2.5, 0.05, 1.1, -0.72),
     sv.American(100, 1, "put"),
     sv.Market(100, 0.02), 5.603407, 0.0005),
    ("heston-american-10y", sv.Heston(0.04, 0.5, 0.04, 1, -0.9), sv.American(100, 10, "put"),
     sv.Market(100, 0.05), 8.14582, 0.0015),
    ("heston-bermudan-20-S90", fang, sv.Bermudan(100, evenly(0.25, 20), "put"),
     sv.Market(90, 0.04), 9.97826, 0.0001),
    ("heston-bermudan-20-S100", fang, sv.Bermudan(100, evenly(0.25, 20), "put"),
     sv.Market(100, 0.04), 3.203838, 0.0001),
    ("heston-bermudan-60-S100", fang, sv.Bermudan(100, evenly(0.25, 60), "put"),
     sv.Market(100, 0.04), 3.207302, 0.0001),
    ("bates-american-S90", jumpy, sv.American(100, 0.5, "put"),
     sv.Market(90, 0.03), 11.620076, 0.0003),
    ("bates-american-S100", jumpy, sv.American(100, 0.5, "put"),
     sv.Market(100, 0.03), 6.714362, 0.0003),
    ("bs-dividend-european-K100", flat(0.3), sv.European(100, 1, "call"),
     sv.Market(100, 0.06, cash_dividends=sv.Dividends([0.5], [7])), 11.106242463, 3e-07),
    ("bs-dividend-european-K150", flat(0.3), sv.European(150, 1, "call"),
     sv.Market(100, 0.06, cash_dividends=sv.Dividends([0.5], [7])), 1.470711594, 3e-07),
    ("bs-dividend-american-call-K100", flat(0.3), sv.American(100, 1, "call"),
     sv.Market(100, 0.06, cash_dividends=sv.Dividends([0.5], [7])), 11.65644895, 3e-06),
    ("bs-dividend-american-put", flat(0.3), sv.American(100, 1, "put"),
     sv.Market(100, 0.06, cash_dividends=sv.Dividends([0.5], [7])), 12.902679, 3e-05),
    ("bs-dividend-7-european", flat(0.25), sv.European(100, 7, "call"),
     sv.Market(100, 0.06, cash_dividends=yearly), 19.4822952, 2e-05),
    ("bs-dividend-7-american-call", flat(0.25), sv.American(100, 7, "call"),
     sv.Market(100, 0.06, cash_dividends=yearly), 21.8612658, 2e-05),
    ("bs-dividend-4-american-call", flat(0.25), sv.American(95, 1, "call"),
     sv.Market(100, 0.04, cash_dividends=quarterly), 11.71526802, 5e-06),
    ("heston-dividend-european-call", skewed, sv.European(100, 1, "call"),
     sv.Market(100, 0.05, cash_dividends=sv.Dividends([0.5], [5])), 6.771266, 0.0002),
    ("heston-dividend-american-put", skewed, sv.American(100, 1, "put"),
     sv.Market(100, 0.05, cash_dividends=sv.Dividends([0.5], [5])), 7.407392, 0.0004),
]
# fmt: on
EXERCISE_REFERENCES = [Reference(*row) for row in _ROWS]
