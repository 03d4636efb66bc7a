"""A sample of the sweep whose whole table is in docs/errors.md."""

import pytest

from benchmarks.coverage import coverage, farthest, outcomes
from benchmarks.sweep.cases import PRODUCTS, all_cases, truth

CASES = all_cases()
HESTON = [case for case in CASES if case.model_name == "Heston"]


def test_the_sweep_is_broad_and_has_a_truth_for_every_case():
    assert len(HESTON) >= 300
    assert all("price" in truth(case) for case in CASES)
    ratios = [float(case.model.feller_ratio) for case in HESTON]
    assert min(ratios) < 0.025 and max(ratios) > 4


@pytest.mark.slow
def test_prices_under_heston():
    found = list(outcomes(HESTON[::2], greeks=False))
    assert coverage(found) >= 0.93
    assert farthest(found) < 5
    for product in PRODUCTS:
        assert coverage([x for x in found if x.case.product == product]) >= 0.85, product


@pytest.mark.slow
def test_greeks_under_heston():
    cases = [case for case in HESTON[3::5] if case.product in ("digital", "barrier", "cliquet")]
    found = list(outcomes(cases, greeks=True))
    assert coverage(found) >= 0.93
    assert farthest(found) < 5


@pytest.mark.slow
def test_prices_under_the_other_models():
    cases = [case for case in CASES if case.model_name != "Heston" and case.product == "european"]
    found = list(outcomes(cases[1::2], greeks=False))
    assert coverage(found) >= 0.93
    assert farthest(found) < 5


@pytest.mark.slow
def test_prices_on_a_grid():
    found = list(outcomes(HESTON, greeks=False, on_grid=True))
    assert len(found) > 150
    assert coverage(found) >= 0.93
    assert farthest(found) < 5
