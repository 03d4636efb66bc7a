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


def test_a_version_1_file_still_loads_and_is_still_what_is_written(tmp_path):
    model, market = sv.load(VERSION_1)
    assert eqx.tree_equal(model, sv.Heston(0.02, 2.5, 0.05, 1.1, -0.72))
    assert eqx.tree_equal(market, sv.Market(100, sv.Curve([0.5, 1], [0.01, 0.02])))
    sv.save(path := tmp_path / "again.json", model, market)
    assert json.loads(path.read_text()) == json.loads(VERSION_1.read_text())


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
    with pytest.raises(ValueError, match=r"'sabr'.*heston"):
        model_named("sabr")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("{", "\x80", "not JSON"),
        ('"jaxsv"', '"other"', "not a saved model"),
        ('"version": 1', '"version": 2', "version 2"),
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
