"""What must hold for any model under any method, on seeded random contracts and markets."""

import itertools
import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from model_zoo import MODELS

import jaxsv as sv

PATHS, STEPS = 2048, 16
METHODS = {
    "closed-form": sv.ClosedForm(),
    "fourier": sv.Fourier(),
    "mixed": sv.Mixed(PATHS, STEPS),
    "monte-carlo": sv.MonteCarlo(PATHS, STEPS),
    "mixed-pde": sv.MixedPDE(256, STEPS),
    "grid": sv.FiniteDifference(),
    "perturbation": sv.Perturbation(0),
}
MONEYNESS = np.array([0.3, 0.7, 0.9, 1.0, 1.1, 1.4, 3.0])


def contract_for(method, strike, maturity, kind, spot):
    """A European, or for the PDE a barrier too far away to matter."""
    if isinstance(method, sv.MixedPDE):
        return sv.Barrier(strike, maturity, kind, lower=spot * 1e-6)
    return sv.European(strike, maturity, kind)


def marks(model, method):
    if model == "heston" and method not in ("grid", "mixed-pde"):
        return []
    is_costly = method in ("grid", "mixed-pde") and model not in ("heston", "bates")
    return [pytest.mark.slow] + [pytest.mark.exhaustive] * is_costly


PAIRS = [
    pytest.param(model, method, id=f"{a}-{b}", marks=marks(a, b))
    for a, model in MODELS.items()
    for b, method in METHODS.items()
    if not method.refusal(model, contract_for(method, 1, 1, "call", 1), sv.Market(1))
]


@pytest.mark.parametrize(("model", "method"), PAIRS)
@settings(max_examples=15)
@given(
    spot=st.floats(1e-2, 1e4),
    rate=st.floats(-0.02, 0.1),
    dividend=st.floats(0, 0.06),
    maturity=st.floats(1 / 365, 2),
    shrink=st.floats(0.5, 1),
)
def test_prices_are_free_of_arbitrage(model, method, spot, rate, dividend, maturity, shrink):
    # Toward zero, every parameter of every model stays in its domain.
    model = model.with_numbers(**{name: shrink * model.numbers(name) for name in model.domains()})

    def price(kind, scale=1.0):
        contract = contract_for(method, scale * spot * MONEYNESS, maturity, kind, scale * spot)
        return jax.device_get(
            sv.price(model, contract, sv.Market(scale * spot, rate, dividend), method)
        )

    call, put = price("call"), price("put")
    asset, cash = spot * np.exp(-dividend * maturity), spot * MONEYNESS * np.exp(-rate * maturity)
    # Time steps leave a bias in the forward, which only the mixed method's parity removes.
    exact = not isinstance(method, sv.MonteCarlo | sv.MixedPDE)
    slack = spot * (1e-5 if isinstance(method, sv.FiniteDifference) else 1e-10 if exact else 2e-3)
    noise = slack + 5 * (call.stderr + put.stderr)

    assert np.all(np.abs(call.value - put.value - asset + cash) <= (slack if exact else noise))
    for option, intrinsic, bound in ((call, asset - cash, asset), (put, cash - asset, cash)):
        assert np.all(option.value >= np.maximum(intrinsic, 0) - (slack if exact else noise))
        assert np.all(option.value <= bound + noise)
    assert np.all(np.diff(call.value) <= noise[1:] + noise[:-1])
    assert np.all(np.diff(put.value) >= -noise[1:] - noise[:-1])
    np.testing.assert_allclose(price("put", 7.0).value, 7 * put.value, rtol=1e-6, atol=1e-8 * spot)


WILD = (0.0, 1e-300, 1e-8, 1.0, -1.0, 4.3, 50.0, np.nan, np.inf)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("model", "method"), PAIRS)
def test_any_input_gives_a_finite_price_or_a_clear_error(model, method):
    ordinary, priced = {"spot": 100.0, "rate": 0.02, "strike": 100.0, "maturity": 1.0}, 0
    for name, value in itertools.product([*ordinary, *model.domains()], WILD):
        terms, changed = ordinary | {name: value}, model
        if name not in ordinary:
            changed = model.with_numbers(**{name: np.full_like(model.numbers(name), value)})
        try:
            market = sv.Market(terms["spot"], terms["rate"])
            put = contract_for(method, terms["strike"] * MONEYNESS, terms["maturity"], "put", 100)
            estimate = sv.price(changed, put, market, method)
        except ValueError as error:
            assert re.search(f"{name}|not finite|rates|correlation", str(error)), (name, value)
        else:
            assert np.isfinite([estimate.value, estimate.stderr]).all(), (name, value)
            priced += 1
    assert priced > 3 * (len(ordinary) + len(model.domains()))
