"""Black's formula for code that runs once, and would wait longer for a program than for it."""

import math

import numpy as np

# Stands for a deviation of zero, far below any that a tick shows.
_LEAST_DEVIATION = 1e-12
# Importing SciPy's takes longer than this does on any chain.
_erfc = np.vectorize(math.erfc, otypes=[float])


def unit_call(moneyness: np.ndarray, maturity: np.ndarray, vol: np.ndarray) -> np.ndarray:
    """Black's call on a forward of 1. In NumPy, which has nothing to compile."""
    deviation = np.maximum(vol * np.sqrt(maturity), _LEAST_DEVIATION)
    d1 = deviation / 2 - np.log(moneyness) / deviation
    return (_erfc(-d1 / 2**0.5) - moneyness * _erfc((deviation - d1) / 2**0.5)) / 2
