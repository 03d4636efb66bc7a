"""What jaxsv takes from the machine and from SciPy's installation."""

import os

import numpy as np
import pytest

from jaxsv import runtime
from jaxsv.random import sobol

V1 = {"cpu,cpuacct/cpu.cfs_period_us": "100000\n"}
QUOTAS = {
    "version 2": ("0::/", {"cpu.max": "200000 100000\n"}, 2),
    "no quota": ("0::/", {"cpu.max": "max 100000\n"}, 64),
    "half a core": ("0::/", {"cpu.max": "50000 100000\n"}, 1),
    "more than there is": ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
    "a parent's": ("0::/a/b", {"a/cpu.max": "250000 100000", "a/b/cpu.max": "800000 100000"}, 3),
    "version 1": ("3:cpu,cpuacct:/docker/7", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "400000\n"}, 4),
    "none in version 1": ("3:cpu,cpuacct:/", V1 | {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 64),
    "unreadable": ("nonsense", {}, 64),
}


@pytest.mark.parametrize("name", QUOTAS)
def test_the_cores_are_those_of_a_containers_quota(name, tmp_path, monkeypatch):
    membership, files, cores = QUOTAS[name]
    for path, text in (files | {"membership": membership}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    monkeypatch.setattr(runtime, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(runtime, "_GROUPS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert runtime._usable_cores() == cores


@pytest.mark.parametrize("dimensions", [1, 2, 300])
def test_sobol_points_are_the_same_without_scipys_private_file(dimensions, tmp_path, monkeypatch):
    expected = sobol.direction_numbers(dimensions)
    monkeypatch.setattr(sobol, "resources", type("Moved", (), {"files": lambda _: tmp_path}))
    np.testing.assert_array_equal(sobol.direction_numbers.__wrapped__(dimensions), expected)
