import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest
from support import ROOT

import jaxsv as sv
from jaxsv import limits, times
from jaxsv.contracts import average
from jaxsv.methods.longstaff_schwartz.terms import Terms
from jaxsv.programs import memory

HESTON, MARKET = sv.Heston(0.04, 2, 0.05, 0.6, -0.7), sv.Market(100, 0.03)
CALL, BARRIER = sv.European(100, 1), sv.Barrier(100, 1, lower=80)


def dates(count):
    return np.arange(1, count + 1) / count


def square(side):
    """Strikes and maturities that broadcast to side² prices."""
    return 100 * dates(side), dates(side)[:, None]


def priced(contract, method=None, market=MARKET):
    return sv.price(HESTON, contract, market, method)


REFUSALS = {
    r"Mixed\.steps must be at most 2\*\*24": lambda: sv.Mixed(steps=10**9),
    r"LongstaffSchwartz\.paths .* 2\*\*32": lambda: sv.LongstaffSchwartz(10**10),
    r"MixedPDE\.grid must be at most 2\*\*13": lambda: sv.MixedPDE(grid=10**6),
    r"FiniteDifference\.steps .* 2\*\*20": lambda: sv.FiniteDifference(steps=10**9),
    r"fields broadcast to .* 2\*\*28": lambda: sv.European(*square(10**5)),
    r"spots\) must be at most 2\*\*28": lambda: priced(
        sv.European(dates(10**5), 1), market=sv.Market(dates(10**5)[:, None])
    ),
    r"for Mixed, .*strikes.* 2\*\*21": lambda: priced(sv.European(*square(3163)), sv.Mixed()),
    r"for MonteCarlo, .*strikes": lambda: sv.greeks(HESTON, sv.Asian(*square(3163)), MARKET),
    r"for LongstaffSchwartz, .* 2\*\*16": lambda: priced(
        sv.American(*square(300), "put"), sv.LongstaffSchwartz()
    ),
    r"FiniteDifference solves .* 2\*\*16": lambda: priced(sv.American(100, dates(10**5), "put")),
    r"fixings or dates .* 2\*\*20": lambda: priced(sv.Bermudan(100, dates(2**20 + 1), "put")),
    r"100,000,000 prices .* 16\.0 GB": lambda: priced(sv.European(*square(10**4))),
    r"16,777,216 steps .* 4\.3 GB": lambda: priced(CALL, sv.Mixed(steps=2**24)),
    r"8,192 nodes .* 4\.3 GB": lambda: priced(BARRIER, sv.MixedPDE(grid=2**13)),
    r"1,000,000 steps of MixedPDE": lambda: priced(BARRIER, sv.MixedPDE(steps=10**6)),
    r"maturities and 100,000 fixings": lambda: sv.Asian(100, dates(10**5), fixings=dates(10**5)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_too_large_an_input_is_named_before_memory_is_taken(message, monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 4e9)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            REFUSALS[message]()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_a_program_that_cannot_fit_under_a_ulimit_is_refused_compiled_or_loaded(tmp_path):
    script = f"""
import resource, jax, jax.numpy as jnp, jaxsv as sv, pytest
from jaxsv.programs.jit import program

resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
sv.setup(cache={str(tmp_path)!r})
table = program(lambda x: x[:, None] * x, label="a table")
for _ in range(2):
    with pytest.raises(ValueError, match=r"a table would need 7.2 GB of memory, and [0-4]\\.. GB"):
        table(jnp.ones(30_000))
    jax.clear_caches()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_docs_state_every_limit():
    stated = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    known = [limit for limit in vars(limits).values() if isinstance(limit, limits.Limit)]
    assert [limit for limit in known if f"{limit.most:,}" not in stated] == []


SCHEDULED = {
    "asian": lambda dates: (sv.Asian(100, 1, fixings=dates), None),
    "mixed-pde": lambda dates: (sv.Barrier(100, 1, lower=80, fixings=dates), sv.MixedPDE()),
    "barrier": lambda dates: (sv.Barrier(100, 1, lower=80, fixings=dates), None),
    "bermudan": lambda dates: (sv.Bermudan(100, dates, "put"), None),
    "policy": lambda dates: (sv.Bermudan(100, dates, "put"), sv.LongstaffSchwartz()),
    "path-payoff": lambda dates: (sv.PathPayoff(lambda path: path.mean(), dates), None),
    "expiries": lambda dates: (sv.European(100, dates), sv.Mixed(64)),
}


def largest_array(jaxpr):
    own = (getattr(x.aval, "size", 0) for equation in jaxpr.eqns for x in equation.outvars)
    return max([0, *own, *map(largest_array, jax.extend.core.subjaxprs(jaxpr))])


@pytest.mark.parametrize("name", SCHEDULED)
def test_no_array_grows_as_the_square_of_the_dates(name):
    count = 30_000
    contract, method = SCHEDULED[name](dates(count))
    traced = jax.make_jaxpr(lambda: priced(contract, method))()
    # A chunk of 2,048 paths may keep a few numbers for each date.
    assert count <= largest_array(traced.jaxpr) < count**2 / 4


def test_a_search_counts_the_dates_that_comparisons_count():
    schedule = np.concatenate([[0.0], dates(400), np.ones(9)])
    moments = np.concatenate([schedule + shift for shift in (0, -5e-10, -5e-9, 1e-3)])
    expected = times.reached(moments[:, None], schedule).sum(axis=1)
    np.testing.assert_array_equal(times.count_reached(moments, schedule), expected)


def test_a_long_schedule_has_the_exposure_that_comparisons_give(monkeypatch):
    asian = sv.Asian(100, [0.5, 1], fixings=dates(300), weights=1 + dates(300))
    knots = np.linspace(0, 1, 41)
    searched = jax.jit(lambda: asian.exposure(MARKET, knots).share)()
    monkeypatch.setattr(average, "FEW_DATES", 300)
    compared = jax.jit(lambda: asian.exposure(MARKET, knots).share)()
    np.testing.assert_allclose(searched, compared, atol=1e-14)


@pytest.mark.parametrize("count", [3, 300])
def test_exercise_is_open_on_its_dates_alone(count):
    nodes, put = np.linspace(0, 1, 2 * count + 1), sv.Bermudan(100, dates(count), "put")
    terms = jax.jit(lambda nodes: Terms.along(nodes, put, MARKET))(nodes)
    np.testing.assert_array_equal(np.flatnonzero(terms.is_open), np.arange(2, 2 * count, 2))
    np.testing.assert_allclose(terms.next.strike, 100 * np.exp(-0.03 * dates(count).repeat(2)))
