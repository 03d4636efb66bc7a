"""Regenerate truths.json: `python -m benchmarks.sweep.truths [PATTERN ...]`.

With patterns, such as 'Heston-barrier-*', only the cases whose names match are solved again.
"""

import argparse
import json
import time
from collections.abc import Callable
from fnmatch import fnmatch
from typing import Any

import jaxsv as sv
from benchmarks.sweep import (
    affine,
    asian_pde,
    barrier_formula,
    barrier_pde,
    conditional_mc,
    library_fourier,
    three_halves,
)
from benchmarks.sweep.cases import TRUTHS, Case, Truth, all_cases, fingerprint

# A greek known no better than this share of itself could not judge an error bar.
_WORST_GREEK = 0.05


def _solver(case: Case) -> Callable[[Case], Truth]:
    if case.product == "asian":
        is_geometric = case.contract.average == "geometric"
        return affine.geometric_asian if is_geometric else asian_pde.arithmetic_asian
    if case.product == "barrier":
        has_formula = case.model_name == "BlackScholes"
        return barrier_formula.knock_out if has_formula else barrier_pde.knock_out
    if case.product == "cliquet":
        return affine.cliquet
    if case.model_name in ("RoughBergomi", "Multiscale"):
        return conditional_mc.european
    return three_halves.vanilla if case.model_name == "ThreeHalves" else library_fourier.vanilla


def _entry(case: Case) -> dict[str, Any]:
    entry: dict[str, Any] = {"inputs": fingerprint(case)}
    for name, (value, error) in _solver(case)(case).items():
        if name == "price" or error < _WORST_GREEK * abs(value):
            stored = float(f"{value:.7g}")
            entry[name] = [stored, float(f"{error + 5e-7 * abs(value):.2g}")]
    return entry


def _write(entries: dict[str, Any], cases: list[Case]) -> None:
    lines = [
        f'"{case.name}":' + json.dumps(entries[case.name], separators=(",", ":"), allow_nan=False)
        for case in cases
        if case.name in entries
    ]
    TRUTHS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"])
    patterns = parser.parse_args().patterns
    sv.setup(devices=1)
    cases, entries = all_cases(), json.loads(TRUTHS.read_text()) if TRUTHS.exists() else {}
    for case in cases:
        if any(fnmatch(case.name, pattern) for pattern in patterns):
            start = time.process_time()
            entries[case.name] = _entry(case)
            _write(entries, cases)
            (value, error), seconds = entries[case.name]["price"], time.process_time() - start
            print(f"{case.name:28} {value:12.7g} ± {error:<8.2g} {seconds:5.1f} s", flush=True)


if __name__ == "__main__":
    main()
