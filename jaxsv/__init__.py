"""Price, differentiate and calibrate options under stochastic volatility, on JAX."""

from importlib import import_module
from typing import Any

_HOMES = {
    "setup": "runtime",
    "parameter": "fields",
    "Curve": "market",
    "Market": "market",
    "Surface": "surface",
    "Estimate": "estimate",
    "black": "numerics.black",
    "implied_vol": "numerics.implied",
    "BlackScholes": "models.black_scholes",
    "Heston": "models.heston",
    "SquareRoot": "models.square_root",
    "Bates": "models.bates",
    "PiecewiseHeston": "models.piecewise_heston",
    "SchobelZhu": "models.schobel_zhu",
    "ThreeHalves": "models.three_halves",
    "RoughBergomi": "models.rough_bergomi",
    "Diffusion": "models.diffusion",
    "Multiscale": "models.multiscale",
    "European": "contracts.vanilla",
    "Digital": "contracts.vanilla",
    "Asian": "contracts.asian",
    "Barrier": "contracts.barrier",
    "PathPayoff": "contracts.path_payoff",
    "smooth_step": "contracts.path_payoff",
    "smooth_max": "contracts.path_payoff",
    "TerminalPayoff": "contracts.terminal_payoff",
    "ClosedForm": "methods.closed_form",
    "Fourier": "methods.fourier",
    "Mixed": "methods.mixed",
    "MonteCarlo": "methods.monte_carlo",
    "MixedPDE": "methods.mixed_pde",
    "Perturbation": "methods.perturbation",
    "MartingaleControl": "methods.martingale_control",
    "GeometricControl": "methods.geometric_control",
    "simulate": "simulation.paths",
    "price": "pricing",
    "greeks": "risk",
    "calibrate": "calibration.fit",
    "Fit": "calibration.fit",
    "fit_groups": "calibration.groups",
    "quote_risk": "calibration.quote_risk",
    "read_surface": "io",
    "save": "io",
    "load": "io",
}


def __getattr__(name: str) -> Any:
    if name in ("schemes", "report"):
        return import_module(f"jaxsv.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxsv' has no attribute {name!r}")
    return getattr(import_module(f"jaxsv.{_HOMES[name]}"), name)
