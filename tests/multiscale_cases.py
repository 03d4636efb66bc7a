"""The cases of Fouque's "Variance Reduction for Monte Carlo Methods" (IMA workshop, 2004)."""

import jaxsv as sv

EUROPEAN_ROWS = [(100, 0.01), (50, 0.05), (20, 0.1), (5, 1)]
ASIAN_ROWS = [(100, 0.05), (75, 0.1), (50, 0.5), (25, 1)]

CALL, CALL_MARKET = sv.European(50, 1.0), sv.Market(55, 0.1)
GEOMETRIC, ASIAN_MARKET = sv.Asian(110, 1.0, average="geometric"), sv.Market(100, 0.1)


def european_model(alpha, delta, **changes):
    levels = {"y0": -1, "z0": -1, "m_f": -0.8, "m_s": -0.8, "nu_f": 0.5, "nu_s": 0.8}
    correlations = {"rho1": -0.2, "rho2": -0.2, "rho12": 0}
    return sv.Multiscale(alpha=alpha, delta=delta, **levels | correlations | changes)


def asian_model(alpha, delta):
    return european_model(alpha, delta, z0=-0.5, m_s=-0.6, nu_f=0.7, nu_s=1)
