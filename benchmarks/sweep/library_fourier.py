"""Europeans and digitals by the library's `Fourier`, which shares nothing with its simulations."""

import numpy as np

import jaxsv as sv
from benchmarks.sweep.bumps import quantity_of
from benchmarks.sweep.cases import Case, Truth

# Well above the quadrature's error, which it does not report.
_ERROR = 1e-9


def vanilla(case: Case) -> Truth:
    risk = sv.greeks(case.model, case.contract, case.market, sv.Fourier(), order=1)
    estimates = {name: getattr(risk, name) for name in ("price", "delta", "vega", "theta")}
    estimates["rate"] = risk.rho
    estimates |= {quantity_of(name): x for name, x in risk.parameters.items()}
    return {name: (float(x.value), _ERROR) for name, x in estimates.items() if not np.ndim(x.value)}
