"""Saving and loading."""

import dataclasses
import json
import os

import equinox as eqx
import jax
import pytest
from market_samples import CLEAN, read
from support import ROOT

import jaxsv as sv
from jaxsv.io.model_names import MODELS, model_named

VERSION_1 = ROOT / "tests" / "fixtures" / "heston-v1.json"
VERSION_2 = VERSION_1.with_name("heston-v2.json")


def test_a_version_1_file_still_loads(tmp_path):
    model, market = sv.load(VERSION_1)
    assert eqx.tree_equal(model, sv.Heston(0.02, 2.5, 0.05, 1.1, -0.72))
    assert eqx.tree_equal(market, sv.Market(100, sv.Curve([0.5, 1], [0.01, 0.02])))
    sv.save(path := tmp_path / "again.json", model, market)
    assert eqx.tree_equal(sv.load(path), (model, market))


def test_a_version_2_file_loads_and_is_what_is_written(tmp_path):
    model, market = sv.load(VERSION_2)
    assert eqx.tree_equal(model, sv.Heston(0.02, 2.5, 0.05, 1.1, -0.72))
    curve, cash = sv.Curve([0.5, 1], [0.01, 0.02]), sv.Dividends([0.25, 0.75], [1.5, 2])
    assert eqx.tree_equal(market, sv.Market(100, curve, cash_dividends=cash))
    sv.save(path := tmp_path / "again.json", model, market)
    assert json.loads(path.read_text()) == json.loads(VERSION_2.read_text())


@pytest.mark.parametrize("name", MODELS)
def test_every_model_comes_back_to_the_last_digit(name, tmp_path):
    surface = read(CLEAN)
    saved = MODELS[name].guess(surface), surface.market
    sv.save(path := tmp_path / "model.json", *saved)
    loaded = sv.load(path)
    assert jax.tree.structure(loaded) == jax.tree.structure(saved)
    assert all(jax.tree.leaves(jax.tree.map(lambda a, b: (a == b).all(), loaded, saved)))


def test_names_of_models():
    for name in ("black-scholes", "black_scholes", "blackscholes", "BlackScholes"):
        assert model_named(name) is sv.BlackScholes
    assert model_named("3/2") is model_named("three-halves") is sv.ThreeHalves
    with pytest.raises(ValueError, match=r"'sabre'.*heston"):
        model_named("sabre")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("{", "\x80", "not JSON"),
        ('"jaxsv"', '"other"', "not a saved model"),
        ('"version": 1', '"version": 3', "version 3"),
        ('"heston"', '"os.system"', "unknown model"),
        ('"xi"', '"sigma"', "unknown fields: sigma"),
        ('"xi": 1.1,', "", "lacks fields: xi"),
        ("-0.72", "-1.5", r"rho.*-1\.5"),
        ("-0.72", "NaN", "rho"),
        ("-0.72", '"low"', "rho"),
        ("-0.72", "1" + 400 * "0", "rho"),
        ("-0.72", '{"times": [1], "rates": [0.1]}', "rho"),
        ("[0.5, 1.0]", "[1.0, 0.5]", "times must increase"),
        ('"market"', '"markets"', "no fields for its Market"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(old, new, cause, tmp_path):
    (path := tmp_path / "bad.json").write_text(VERSION_1.read_text().replace(old, new, 1), "utf-8")
    with pytest.raises(ValueError, match=cause):
        sv.load(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"Heston"', '"os.system"', r"Model must be one of Heston.*os\.system"),
        ('"Heston"', '"Market"', "Model must be one of Heston"),
        ('"Market"', '["Market"]', "Market must be one of Market"),
        ('"type": "Curve",', "", r"Market\.rate must be one of .*got None"),
        ('"Dividends"', '"Curve"', "Curve has unknown fields: amounts"),
        ("-0.72", '{"type": "BlackScholes", "sigma": 0.2}', "rho must be a number"),
        ('"dividend": 0.0', '"dividend": {"type": "Market", "spot": 1}', "dividend must be a"),
        ("[1.5, 2.0]", "[1.5, -2.0]", "amounts must be"),
        ("[1.5, 2.0]", "[1.5]", "lists of one length"),
        pytest.param("-0.72", 20 * '{"a":' + "0" + 20 * "}", "16 levels", id="deep"),
        pytest.param("-0.72", 10**5 * "[" + 10**5 * "]", "16 levels", id="past-recursion"),
    ],
)
def test_a_bad_nested_object_is_refused_with_its_cause(old, new, cause, tmp_path):
    (path := tmp_path / "bad.json").write_text(VERSION_2.read_text().replace(old, new, 1), "utf-8")
    with pytest.raises(ValueError, match=cause):
        sv.load(path)


def test_a_market_is_not_saved_without_its_own_carry(tmp_path):
    class Lent(sv.Market):
        def carry(self, time):
            return -0.05 * time

    with pytest.raises(ValueError, match=r"Lent\.carry is a function"):
        sv.save(tmp_path / "model.json", sv.BlackScholes(0.2), Lent(100))


def test_a_subclass_is_not_saved_as_its_parent(tmp_path):
    class Mine(sv.BlackScholes):
        pass

    with pytest.raises(ValueError, match=r"built-in.*Mine"):
        sv.save(tmp_path / "model.json", Mine(0.2), sv.Market(100))


def test_a_function_is_neither_saved_nor_loaded(tmp_path):
    surface, path = read(CLEAN), tmp_path / "model.json"
    model = sv.Multiscale.guess(surface)
    with pytest.raises(ValueError, match=r"Multiscale\.vol is a function"):
        sv.save(path, dataclasses.replace(model, vol=lambda y, z: y * z), surface.market)
    assert not path.exists()
    sv.save(path, model, surface.market)
    path.write_text(path.read_text().replace('"y0"', '"vol": "exp", "y0"'))
    with pytest.raises(ValueError, match="unknown fields: vol"):
        sv.load(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"No space.*model\.json"):
        sv.save(path, *sv.load(VERSION_1))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
