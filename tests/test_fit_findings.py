"""A fit says when it is exact, what the quotes leave open, and which start it kept."""

import json
import re
import warnings
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxsv as sv
from jaxsv import cli
from jaxsv.programs.events import watch

# A warning that a test does not expect fails it.
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*like percents")

MARKET = sv.Market(100)
HESTON = sv.Heston(0.05, 1.7, 0.08, 0.7, -0.55)
# From the guess, a descent ends in a local minimum with rare jumps of one size.
BATES = sv.Bates(0.135, 0.55, 0.023, 0.43, 0.06, 6.0, 0.043, 0.08)
EXPIRIES = (0.08, 0.25, 0.5, 1.0)


def surface_of(model, expiries=EXPIRIES, strikes=9, width=1.4):
    maturity = np.array(expiries)[:, None]
    strike = 100 * np.exp(np.linspace(-width, width, strikes) * np.sqrt(model.v0 * maturity))
    calls = sv.price(model, sv.European(strike, maturity), MARKET).value
    vols = sv.implied_vol(calls, 100, strike, maturity)
    return sv.Surface.from_vols(strike, maturity, vols, MARKET)


def rising_variance():
    """It grows in a straight line, which Heston reaches only as κ → 0 and θ → ∞."""
    return surface_of(sv.Heston(0.04, 1e-7, 4e5, 0.5, -0.6))


def warned(*arguments, **options):
    with pytest.warns(RuntimeWarning) as seen:
        fit = sv.calibrate(*arguments, **options)
    assert tuple(str(warning.message) for warning in seen) == fit.findings
    assert {warning.filename for warning in seen} == {__file__}
    return fit


def advice(fit):
    return json.loads(re.search(r"fixed=(.*) \(on the command line", fit.findings[-1])[1])


def test_a_fit_that_is_as_good_as_exact_has_converged():
    surface, start = surface_of(HESTON), replace(HESTON, xi=0.7002)
    stopped = sv.calibrate(start, surface, max_iterations=1)
    assert 1e-9 < stopped.rmse < 1e-5 and stopped.converged
    early = sv.calibrate(replace(HESTON, xi=0.9), surface, max_iterations=1)
    assert 3e-5 < early.rmse < 3e-3 and not early.converged


def test_jumps_that_a_flat_surface_lacks_are_named_and_the_fit_has_converged():
    flat = sv.Surface.from_vols([85, 95, 100, 105, 115], [[0.3], [0.8], [1.5]], 0.31, MARKET)
    fit = warned(sv.Bates, flat)
    assert fit.converged and fit.rmse < 1e-6
    assert re.search("xi ran off.*jump_mean", fit.findings[0])


@pytest.mark.parametrize(
    ("vols", "message"),
    [
        ([31, 27, 25], "The vols look like percents: 27 means 2,700%"),
        ([4.6, 4.2, 4.4], "The vols look like percents"),
        ([[0.31, 0.27, 0.25], [29, 27, 26]], "3 of the 6 vols look like percents"),
        ([[0.31, 27, 0.25], [0.29, 0.27, 0.26]], "1 of the 6 vols looks like"),
    ],
)
def test_percents_bring_a_warning_by_every_way_in(vols, message):
    strike, maturity = [90, 100, 110], [[0.25], [1]]
    with pytest.warns(UserWarning, match=message) as seen:
        surface = sv.Surface.from_vols(strike, maturity, vols, MARKET)
        sv.Surface(surface.strike, surface.maturity, surface.vol, MARKET)
        replace(surface, notes=("a copy",))
    assert [warning.filename for warning in seen] == [__file__] * 3
    assert message in warned(sv.Heston, surface).findings[0]


def test_a_regression_on_percents_warns_too():
    surface = surface_of(HESTON)
    with pytest.warns(RuntimeWarning, match="like percents"):
        sv.fit_groups(eqx.tree_at(lambda s: s.vol, surface, np.full(len(surface), 24.0)))


def test_high_vols_that_are_real_and_traced_vols_bring_none():
    vols = [[7.0, 3.4, 2.5, 3.1, 5.5], [2.8, 2.5, 2.4, 2.5, 2.9]]
    sv.Surface.from_vols([50, 80, 100, 120, 200], [[2 / 365], [1]], vols, MARKET)
    jax.eval_shape(lambda vol: sv.Surface.from_vols([90, 110], 1, vol, MARKET).vol, 0.2)


@pytest.mark.parametrize(
    "shape", [{"expiries": [0.1]}, {"expiries": [2.0], "strikes": 60, "width": 3.5}]
)
def test_one_expiry_warns_until_the_advice_is_followed(shape):
    surface = surface_of(HESTON, **shape)
    fit = warned(sv.Heston, surface)
    assert fit.converged
    assert re.search("one expiry.*kappa.*theta.*undetermined.*more expiries", fit.findings[0])
    assert "findings" in repr(fit)
    assert sv.calibrate(sv.Heston, surface, fixed=advice(fit)).findings == ()


def test_expiries_with_no_weight_do_not_count():
    surface = surface_of(HESTON)
    fit = warned(HESTON, surface, weights=1.0 * (surface.maturity == 1))
    assert "one expiry" in fit.findings[0]


def test_one_strike_an_expiry_does_not_determine_the_correlation():
    surface = surface_of(HESTON, np.linspace(0.2, 3, 12), strikes=1, width=0)
    assert re.search(r": [^.]*rho", warned(sv.Heston, surface).findings[0])


def test_parameters_that_run_off_are_named_and_the_others_are_not():
    fit = warned(sv.Heston, rising_variance())
    assert re.search(r"Heston: kappa ran off to \S+ and theta ran off to \S+\. Fit", *fit.findings)
    assert advice(fit) == ["kappa"]
    again = sv.calibrate(sv.Heston, fit.surface, fixed=advice(fit))
    assert f"about {100 * again.rmse:.2f} vol points" in fit.findings[0]


def test_the_advice_keeps_what_was_already_fixed():
    flat = replace(surface_of(HESTON), vol=np.full(36, 0.25))
    assert advice(warned(sv.Heston, flat, fixed=["kappa"])) == ["kappa", "xi"]
    fit = warned(sv.Heston, flat, fixed={"kappa": 1.5})
    assert fit.model.kappa == 1.5
    assert advice(fit) == {"kappa": 1.5, "xi": sv.Heston.guess(flat).xi}
    assert "--fix kappa=1.5,xi)" in fit.findings[0]


@pytest.mark.parametrize(
    ("fixed", "message"),
    [({"rho": 2}, "rho must be"), ({"nu": 1}, "cannot fix 'nu'"), ({"xi": [1, 2]}, "shape")],
)
def test_bad_values_to_fix_are_refused(fixed, message):
    with pytest.raises(ValueError, match=message):
        sv.calibrate(sv.Heston, surface_of(HESTON), fixed=fixed)


def test_noisy_quotes_and_an_early_stop_bring_no_warning():
    surface = surface_of(HESTON)
    noise = 0.003 * np.random.default_rng(0).normal(size=len(surface))
    assert sv.calibrate(sv.Heston, replace(surface, vol=surface.vol + noise)).findings == ()
    assert (
        sv.calibrate(sv.Heston(0.01, 0.4, 0.01, 0.2, 0), surface, max_iterations=2).findings == ()
    )


def test_a_class_tries_several_starts_on_one_program_and_a_given_start_is_kept():
    surface, seen = surface_of(BATES), []
    with warnings.catch_warnings(action="ignore"):
        local = sv.calibrate(sv.Bates.guess(surface), surface)
    with watch() as compiled:
        fit = sv.calibrate(sv.Bates, surface, progress=lambda *step: seen.append(step))
    assert not compiled
    assert fit.converged and fit.rmse < 1e-8 and local.rmse > 1e-4
    np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(BATES), rtol=1e-4)
    assert seen == list(enumerate(fit.history))[1:]
    assert np.all(np.diff(fit.history) <= 0)
    assert sv.calibrate(sv.Bates, surface).model == fit.model

    with warnings.catch_warnings(action="ignore"):
        short = sv.calibrate(sv.Bates, surface, max_iterations=2)
    assert short.iterations == 2 and "max_iterations=2" in short.message


def test_a_parameter_that_every_start_loses_is_put_back():
    assert (
        sv.calibrate(sv.Bates, surface_of(sv.Bates(0.2, 6, 0.35, 1.8, -0.2, 8, -0.04, 0.07))).rmse
        < 1e-8
    )


def test_a_descent_follows_the_curved_valley_of_many_small_jumps():
    surface = surface_of(sv.Bates(0.08, 4.3, 0.17, 1.6, 0.05, 6.5, 0.015, 0.02))
    with warnings.catch_warnings(action="ignore"):
        assert sv.calibrate(sv.Bates.guess(surface), surface, max_iterations=50).rmse < 1e-8


def test_the_command_shows_findings_everywhere_and_its_flag_ends_them(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "prepare_process", lambda: None)
    smile = surface_of(HESTON, [1.0])
    rows = (f"365,{strike},{vol}" for strike, vol in zip(smile.strike, smile.vol, strict=True))
    (tmp_path / "smile.csv").write_text("\n".join(["days,strike,implied_vol", *rows]))

    def run(options):
        line = f"calibrate smile.csv --spot 100 --rate 0 --method fourier {options}"
        assert cli.main(line.split()) == 0
        return capsys.readouterr()

    table, log = run("--report fit.html")
    assert re.search(r"Converged +with a warning", table)
    assert re.search(r"Warning +The quotes of one expiry", table)
    assert log.count("warning: ") == 1 and "fixed=" not in table + log
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "Warning: The quotes of one expiry" in page and "<td>yes</td>" not in page
    (finding,) = json.loads(run("--json").out)["findings"]
    table, log = run(re.search(r"--fix \S+\w", finding)[0])
    assert re.search(r"Converged +yes\n", table) and "warning" not in log


@pytest.mark.slow
def test_a_simulated_fit_warns_until_the_advice_is_followed():
    surface, method = surface_of(HESTON, [0.5]), sv.Mixed(2**12, 16)
    fit = warned(sv.Heston, surface, method)
    assert fit.converged
    assert sv.calibrate(sv.Heston, surface, method, fixed=advice(fit)).findings == ()
