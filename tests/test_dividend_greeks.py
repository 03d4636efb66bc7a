"""Monte Carlo's derivatives in a market with cash dividends."""

import dataclasses

import dividend_quadrature as quadrature
import jax
import numpy as np
import pytest
from dividend_cases import BLACK, CASES, DATES, MARKET, SETTING, K, exact, market_of
from model_zoo import MODELS
from support import assert_within, exhaustive, exhaustive_but

import jaxsv as sv

METHOD = sv.MonteCarlo(paths=2**17, steps=4)
FEW = sv.MonteCarlo(paths=2**11, steps=4)


def assert_greeks(risk, expected, slack=2e-5):
    for name, value in expected.items():
        assert_within(getattr(risk, name), value, slack=slack * abs(getattr(value, "value", value)))


@pytest.mark.slow
@pytest.mark.parametrize("name", exhaustive_but(CASES, "put", "watched-at-maturity", "asian"))
def test_greeks_are_differences_of_the_quadrature(name):
    risk = sv.greeks(BLACK, CASES[name][0], MARKET, METHOD)
    assert_greeks(risk, quadrature.greeks(exact(name), SETTING))
    # So that no agreement is owed to a wide error.
    assert risk.delta.stderr < 0.01 * abs(risk.delta.value)
    assert risk.gamma.stderr < 0.03 * abs(risk.gamma.value)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sigma"),
    [("call", 3.0), pytest.param("asian-call", 1.5, marks=pytest.mark.exhaustive)],
)
def test_a_call_in_a_heavy_tail_has_its_greeks(name, sigma):
    wild = SETTING._replace(sigma=sigma)
    risk = sv.greeks(sv.BlackScholes(wild.sigma), CASES[name][0], MARKET, METHOD)
    assert_greeks(risk, quadrature.greeks(exact(name), wild), slack=1e-4)
    assert risk.price.stderr < 0.02 and risk.delta.stderr < 5e-3


def differences(payoffs, step=2.0):
    """Greeks from `payoffs(spot, bump of the vol, delay)`, all on the same draws."""

    def estimate(values):
        return sv.Estimate(values.mean(), values.std() / np.sqrt(len(values)))

    down, middle, up = (payoffs(100 + move, 0.0, 0.0) for move in (-step, 0.0, step))
    return {
        "price": estimate(middle),
        "delta": estimate((up - down) / (2 * step)),
        "gamma": estimate((up - 2 * middle + down) / step**2),
        "vega": estimate((payoffs(100, 0.01, 0.0) - payoffs(100, -0.01, 0.0)) / 0.02),
        "theta": estimate((payoffs(100, 0.0, -0.01) - payoffs(100, 0.0, 0.01)) / 0.02),
    }


@pytest.mark.slow
@pytest.mark.parametrize("average", exhaustive("arithmetic", "geometric"))
def test_a_continuous_asian_matches_a_simulation_in_numpy(average):
    normals = np.random.default_rng(1).standard_normal((2, 40, 2**17))
    mean = np.log if average == "geometric" else np.asarray

    def payoffs(spot, bump, delay):
        sigma, lengths = SETTING.sigma + bump, np.diff([0, *np.add(DATES, delay)])
        total = 0.0
        for length, draws, amount in zip(lengths, normals, SETTING.amounts, strict=True):
            dt = length / len(draws)
            for z in draws:
                after = spot * np.exp((0.05 - sigma**2 / 2) * dt + sigma * np.sqrt(dt) * z)
                with np.errstate(divide="ignore"):
                    total, spot = total + dt * (mean(spot) + mean(after)) / 2, after
            spot = np.maximum(spot - amount, 0.0)
        level = (np.exp if average == "geometric" else np.asarray)(total / lengths.sum())
        return np.exp(-0.05 * lengths.sum()) * np.maximum(80 - level, 0.0)

    asian = sv.Asian(80, 1.0, "put", average)
    risk = sv.greeks(BLACK, asian, MARKET, sv.MonteCarlo(paths=2**16, steps=32))
    assert_greeks(risk, differences(payoffs), slack=2e-3)


QUARTERS = np.array([0.25, 0.5, 0.75, 1.0])
ON_QUARTERS = {
    "european": (sv.European(90, 1.0, "put"), lambda spots: np.maximum(90 - spots[-1], 0)),
    "barrier": (
        sv.Barrier(90, 1.0, lower=80, fixings=QUARTERS),
        lambda spots: (spots.min(axis=0) > 80) * np.maximum(spots[-1] - 90, 0),
    ),
    "asian": (
        sv.Asian(95, 1.0, fixings=QUARTERS),
        lambda spots: np.maximum(spots.mean(axis=0) - 95, 0),
    ),
}


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        ("rough-bergomi", "european"),
        ("rough-bergomi", "barrier"),
        ("multiscale", "european"),
        ("bates", "asian"),
    ],
)
def test_greeks_under_a_random_volatility_match_dividends_taken_off_in_numpy(model, contract):
    model, (contract, payoff) = MODELS[model], ON_QUARTERS[contract]
    amounts = np.array([4.0, 0.0, 6.0, 0.0])

    def payoffs(spot, bump, delay):
        bumped = model.bump_vol(bump) if bump else model
        free = sv.simulate(bumped, sv.Market(1.0, 0.05), [0, *QUARTERS + delay], 2**18, 32).spot
        growths, spots = np.asarray(free[:, 1:] / free[:, :-1]).T, []
        for growth, amount in zip(growths, amounts, strict=True):
            spots.append(spot := np.maximum(spot * growth - amount, 0.0))
        return np.exp(-0.05 * (1 + delay)) * payoff(np.array(spots))

    market = sv.Market(100, 0.05, cash_dividends=sv.Dividends(QUARTERS, amounts))
    risk = sv.greeks(model, contract, market, sv.MonteCarlo(paths=2**16, steps=32))
    assert_greeks(risk, differences(payoffs), slack=3e-3)


@pytest.mark.slow
def test_reverse_mode_reaches_the_spot_the_amounts_and_the_ex_date():
    """Under jit, with two maturities, of which the first comes before both dividends."""
    digitals = sv.Digital([[100.0], [K]], [[0.5], [1.0]], "put", 2.0)

    def value(market):
        return sv.price(BLACK, digitals, market, FEW).value[1, 0]

    slopes, price = jax.jit(jax.grad(value))(MARKET), exact("digital")

    def slope(name, step):
        at = [SETTING._replace(**{name: np.add(getattr(SETTING, name), x)}) for x in (step, -step)]
        return (price(at[0]) - price(at[1])) / (2 * np.sum(step))

    assert slopes.spot == pytest.approx(slope("spot", 0.01), rel=2e-3)
    by_amount = [slope("amounts", step) for step in 0.01 * np.eye(2)]
    np.testing.assert_allclose(slopes.cash_dividends.amounts, by_amount, rtol=2e-3)
    assert slopes.cash_dividends.times[0] == pytest.approx(slope("first", 1e-4), abs=2e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["direct", "jit"])
def test_several_spots_and_maturities_have_their_own_greeks(wrap):
    puts, spots = sv.European(K, [0.5, 1.0], "put"), np.array([[80.0], [100.0]])
    risk = wrap(lambda market: sv.greeks(BLACK, puts, market, sv.MonteCarlo(), order=1))(
        market_of(SETTING._replace(spot=spots))
    )
    early = sv.greeks(BLACK, sv.European(K, 0.5, "put"), sv.Market(spots[:, 0], 0.05), order=1)
    late = [quadrature.greeks(exact("put"), SETTING._replace(spot=x)) for x in spots[:, 0]]
    for name in ("price", "delta", "vega", "theta", "rho"):
        expected = np.transpose([getattr(early, name).value, [each[name] for each in late]])
        assert_within(getattr(risk, name), expected, slack=1e-4)
        assert np.all(getattr(risk, name).bias < 0.02)


def of_amounts(contract):
    def value(amount):
        cash = sv.Dividends([0.6], amount[None])
        market = dataclasses.replace(MARKET, cash_dividends=cash)
        return sv.price(BLACK, contract, market, FEW).value

    return value


class OwnSmoothing(sv.Digital):
    """Its smooth fold takes the spot to be lognormal."""

    def payoff(self, spot):
        return super().payoff(spot)

    def smooth_fold(self, market):
        return super().smooth_fold(market)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("contract", "differentiate", "cause"),
    [
        (CASES["path"][0], jax.grad, r"no derivative .* in Dividends\.amounts"),
        (CASES["geometric"][0], jax.grad, r"no derivative .* in Dividends\.amounts"),
        (CASES["smooth-path"][0], jax.hessian, r"no second derivative .* in Dividends\.amounts"),
        (sv.TerminalPayoff(abs, 1.0), jax.grad, "pays cash dividends, so use FiniteDifference"),
        (OwnSmoothing(K, 1.0), jax.grad, "cannot differentiate a OwnSmoothing"),
    ],
    ids=["path", "geometric", "smooth-path", "terminal", "own"],
)
def test_a_derivative_that_is_not_valid_is_an_error(contract, differentiate, cause):
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(differentiate(of_amounts(contract)), 5.0)
