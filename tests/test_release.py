"""Code and command lines that were written for the release keep working."""

import hashlib
import io
import os
import pickle
import shutil
import subprocess
import sys
import zipfile

import jax
import numpy as np
import pytest
from release_record import broken_calls, broken_flags, broken_names, flags
from support import ROOT

import jaxsv as sv

# The record describes a commit, so it never changes. A later release gets a record of its own.
COMMIT = "338975fb549b561b5f02de8871944f1b42a5e580"
DIGEST = "2cb87516fcd8de414f6b7739c6d78824cb70981d0f2809e1b2fa61759cbe4e89"
RECORD = (ROOT / "tests" / "fixtures" / f"release-{COMMIT[:7]}.txt").read_text(encoding="utf-8")


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)


def test_released_names_and_import_paths_take_the_same_calls():
    assert list(broken_names(RECORD.splitlines())) == []


def test_released_commands_take_the_same_flags():
    assert list(broken_flags(RECORD.splitlines(), flags())) == []


def test_the_record_is_that_of_the_release(tmp_path):
    """By its digest, and also by the release's own code wherever the clone has that commit."""
    assert hashlib.sha256(RECORD.encode()).hexdigest() == DIGEST
    if shutil.which("git") and git("cat-file", "-e", COMMIT).returncode == 0:
        archive = git("archive", "--format=zip", COMMIT, "jaxsv", "tools").stdout
        zipfile.ZipFile(io.BytesIO(archive)).extractall(tmp_path)
        printed = subprocess.check_output(
            [sys.executable, ROOT / "tests" / "release_record.py"],
            env=os.environ | {"PYTHONPATH": str(tmp_path)},
            text=True,
        )
        assert printed == RECORD


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ("(a, b=1, *, c=F(x=0), new=None)", None),
        ("(a, b=1, new=None, *, c=F(x=0))", None),
        ("(a=0, b=1, c=F(x=0, y=1))", None),
        ("(a, b=1)", "c is no longer a keyword"),
        ("(a, /, b=1, *, c=F(x=0))", "a is no longer a keyword"),
        ("(a, new=None, b=1, *, c=F(x=0))", "positional"),
        ("(a, *, b=1, c=F(x=0))", "positional"),
        ("(a, b=2, *, c=F(x=0))", "b no longer defaults to 1"),
        ("(a, b, *, c=F(x=0))", "b no longer defaults to 1"),
        ("(a, b=1, *, c=F(x=1))", "c no longer defaults"),
        ("(a, b=1, *, c=F(x=0), new)", "new is new and required"),
        ("", "property"),
    ],
)
def test_a_signature_may_only_grow(now, fault):
    faults = list(broken_calls("(a, b=1, *, c=F(x=0))", now))
    assert [fault in found for found in faults] == ([True] if fault else [])


@pytest.mark.parametrize(
    ("now", "fault"),
    [
        ({"jaxsv x --a": {"choices": [1, 2, 3]}, "jaxsv x --new": {}}, None),
        ({"jaxsv x --a": {"count": "+"}, "jaxsv new #1": {"required": True}}, None),
        ({"jaxsv y --a": {}}, "is gone"),
        ({"jaxsv x --a": {"choices": [1]}}, "fewer choices"),
        ({"jaxsv x --a": {"default": 1}}, "default was None"),
        ({"jaxsv x --a": {"count": 2}}, "number of values"),
        ({"jaxsv x --a": {"required": True}}, "--a has become required"),
        ({"jaxsv x --a": {}, "jaxsv x --new": {"required": True}}, "--new has become required"),
    ],
)
def test_a_command_may_only_grow(now, fault):
    faults = list(broken_flags(['jaxsv x --a {"choices": [1, 2]}'], now))
    assert [fault in found for found in faults] == ([True] if fault else [])


def test_a_pickled_market_of_the_release_has_no_cash_dividends():
    stored = pickle.loads((ROOT / "tests" / "fixtures" / "objects-338975f.pickle").read_bytes())
    old = stored["fit"].surface.market
    new = sv.Market(old.spot, old.rate, old.dividend)
    assert vars(old) == vars(new) and jax.tree.structure(old) == jax.tree.structure(new)

    def value(market):
        return sv.price(sv.BlackScholes(0.2), sv.European(100, 1.0), market).value

    assert value(jax.tree.map(lambda x: x, old)) == value(old) == value(new)


@pytest.mark.slow
def test_pickles_of_the_release_open():
    stored = pickle.loads((ROOT / "tests" / "fixtures" / "objects-338975f.pickle").read_bytes())
    assert stored["geometric"] == sv.MonteCarlo(control=sv.GeometricControl())
    assert stored["martingale"].control == sv.MartingaleControl()
    assert stored["simulated_fit"].method == sv.Mixed(paths=1024, steps=8)
    # The release itself worked out this risk, from the same fit.
    risk = sv.quote_risk(stored["fit"], sv.European(100, 1.0))
    np.testing.assert_allclose(risk.value, stored["risk"], atol=1e-6)
