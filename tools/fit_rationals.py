"""Fit the rational functions of the path loop, and write them to jaxsv/numerics/rationals.py.

Run as `python tools/fit_rationals.py`. The tests hold the results against SciPy.
"""

import math
from pathlib import Path

import numpy as np
from scipy import special

MAX_SPREAD = 1e3
NODES = (1 - np.cos(np.pi * (np.arange(300) + 0.5) / 300)) / 2


def fit(x: np.ndarray, values: np.ndarray, degree: int) -> np.ndarray:
    """Numerators for the rows of `values` and their one denominator, by reweighted fits."""
    powers, denominator, rows = np.vander(x, degree + 1), (1 + x) ** degree, len(values)
    design = np.hstack(
        [np.kron(np.eye(rows), powers), -(values[..., None] * powers).reshape(rows * len(x), -1)]
    )
    for _ in range(8):
        weighted = design / np.tile(denominator, rows)[:, None]
        scale = np.linalg.norm(weighted[:, :-1], axis=0)
        free = np.linalg.lstsq(weighted[:, :-1] / scale, -weighted[:, -1], rcond=1e-15)[0] / scale
        coefficients = np.append(free, 1).reshape(rows + 1, -1)
        denominator = powers @ coefficients[-1]
    print("largest error", np.abs(coefficients[:-1] @ powers.T / denominator - values).max())
    return coefficients / np.sqrt(denominator.max())  # centred in the range of float32


def truncated_moments(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of max(r + Z, 0)²."""
    tail = -np.abs(r)
    density, mass = np.exp(-r * r / 2) / math.sqrt(2 * math.pi), special.ndtr(tail)
    second = (r**2 + 1) * mass + tail * density
    fourth = (r**4 + 6 * r**2 + 3) * mass + (r**2 + 5) * tail * density
    # For r > 0, the untruncated moments less those of the far side, which avoids cancellation.
    above = 4 * r**2 + 2 - fourth + second * (2 * (r**2 + 1) - second)
    return np.where(r > 0, r**2 + 1 - second, second), np.where(r > 0, above, fourth - second**2)


def squared_gaussian() -> np.ndarray:
    spread = np.expm1(NODES * math.log1p(MAX_SPREAD))
    low, high = np.full_like(spread, -8.0), 4 / spread + 1
    for _ in range(70):
        r = (low + high) / 2
        mean, variance = truncated_moments(r)
        too_wide = variance > (spread * mean) ** 2
        low, high = np.where(too_wide, r, low), np.where(too_wide, high, r)
    return fit(spread, np.array([r / np.sqrt(mean) - 1, 1 / np.sqrt(mean)]) / spread, 12)


def normal_quantile() -> np.ndarray:
    w = NODES * 31 * math.log(2)
    centred = np.sqrt(-np.expm1(-w))
    return fit(w, -special.ndtri(np.exp(-w) / (2 + 2 * centred))[None] / centred, 8)


def table(name: str, coefficients: np.ndarray) -> str:
    rows = "".join(f"    ({', '.join(map(repr, row))}),\n" for row in coefficients.T.tolist())
    return f"_{name} = (\n{rows})\n{name} = tuple(zip(*_{name}, strict=True))\n"


if __name__ == "__main__":
    (Path(__file__).parents[1] / "jaxsv" / "numerics" / "rationals.py").write_text(
        '"""Rational approximations, written by tools/fit_rationals.py.\n\n'
        'Each is its numerators and then their denominator, highest power first.\n"""\n\n'
        "# The normal quantile of u over 2u − 1, in w = −log 4u(1 − u), to 2e-10.\n"
        + table("NORMAL_QUANTILE", normal_quantile())
        + "\n# The a and b that give max(1 + s(a + bZ), 0)² mean 1 and deviation s, to 2e-6.\n"
        + f"MAX_SPREAD = {MAX_SPREAD}\n"
        + table("SQUARED_GAUSSIAN", squared_gaussian())
    )
