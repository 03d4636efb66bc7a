"""The adjoint of the smooth fit, against refits of bumped quotes."""

import functools

import numpy as np
import pytest
from support import SHARED, needs_shared

import jaxsv as sv
from jaxsv.smooth import splines
from jaxsv.smooth.misfit import Loss
from jaxsv.smooth.response import by_quote, fitted

pytestmark = pytest.mark.filterwarnings("error")

TOLERANCE = 5e-4


@functools.cache
def quotes(kind):
    """A noisy skew in no order, whose last two expiries share the later half of the time."""
    random = np.random.default_rng(3)
    maturity = random.permutation(np.repeat([0.3, 0.8, 1.0], 9))
    score = random.uniform(-2, 1.5, len(maturity))
    strike = 100 * np.exp(0.2 * score * np.sqrt(maturity))
    vol = 0.22 - 0.03 * score + 0.004 * score**2 + 4e-4 * random.standard_normal(len(score))
    if kind == "vols":
        return sv.Surface(strike, maturity, vol, sv.Market(100, 0.03))
    cash = sv.Dividends([0.2, 0.7, 1.2], [3.0, 3.0, 3.0]) if kind == "cash" else None
    strike[np.argmin(maturity)] = 2.0 if cash else 90.0  # in the escrow, or an outlier
    bid, ask = (vol + side * random.uniform(2e-4, 2e-3, len(vol)) for side in (-1, 1))
    return sv.Surface(strike, maturity, vol, sv.Market(100, 0.03, cash_dividends=cash), bid, ask)


def moved(surface, move):
    sides = (np.maximum(x + move, 0) for x in (surface.bid, surface.ask) if x is not None)
    return sv.Surface(surface.strike, surface.maturity, surface.vol + move, surface.market, *sides)


def options(smooth, points):
    """The slopes in `values` of time values, at a moneyness and the first slice past a time."""
    moneyness, times = np.transpose(points)
    slopes = np.zeros((len(points), *smooth.values.shape))
    basis = splines.Basis.at(smooth.knots, moneyness).matrix(smooth.values.shape[1])
    slopes[np.arange(len(points)), np.searchsorted(smooth.times, times)] = basis
    return slopes


def by_refit(surface, points, move, bump):
    fits = (sv.SmoothSurface.fit(moved(surface, x * move)) for x in (bump, -bump))
    up, down = (np.tensordot(options(smooth, points), smooth.values) for smooth in fits)
    return (up - down) / (2 * bump)


@pytest.mark.parametrize("kind", ["vols", "spreads", "cash"])
def test_the_slopes_are_those_of_a_refit_before_between_and_after_the_expiries(kind):
    surface = quotes(kind)
    points = [(0.98, 0.01), (1.05, 0.5), (0.55, 0.9), (1.0, 1.0), (0.7, 3.0), (1.5, 20.0)]
    smooth, parameters = fitted(surface, TOLERANCE)
    risk = by_quote(surface, TOLERANCE, parameters, options(smooth, points))
    move = np.random.default_rng(0).standard_normal(len(surface))
    np.testing.assert_allclose(risk @ move, by_refit(surface, points, move, 2e-6), rtol=2e-3)
    assert np.array_equal(~risk.any(axis=0), surface.strike < 3)


def test_a_falling_total_variance_takes_its_shapes_from_the_expiry_before():
    vol = np.array([[0.31, 0.3, 0.295], [0.305, 0.295, 0.29]])
    sides = {"bid": vol - 0.01, "ask": vol + 0.01}
    surface = sv.Surface.from_vols([85, 100, 115], [[1.0], [1.02]], vol, sv.Market(100), **sides)
    smooth, parameters = fitted(surface, TOLERANCE)
    points, move = [(0.5, 1.01), (2.0, 2.0)], np.eye(6)[1]
    risk = by_quote(surface, TOLERANCE, parameters, options(smooth, points))
    np.testing.assert_allclose(risk @ move, by_refit(surface, points, move, 1e-5), rtol=2e-3)


def test_the_loss_has_the_derivatives_that_it_states_and_no_kink():
    """At 0 above all, where the misses of a flat surface lie."""
    miss = np.array([-5, -0.8, -0.7, 0, 0.3, 0.7, 1.2, 40])
    down, loss, up = (Loss.of(miss + x) for x in (-1e-6, 0, 1e-6))
    np.testing.assert_allclose(loss.slope, (up.value - down.value) / 2e-6, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(loss.curvature, (up.slope - down.slope) / 2e-6, rtol=1e-6)


@needs_shared
def test_a_move_of_one_real_expiry_by_ten_basis_points():
    surface = sv.read_surface(next((SHARED / "market").glob("spx_2023*")))
    expiry = surface.maturity[np.abs(surface.maturity - 1).argmin()]
    points, move = [(0.8, expiry), (1.0, expiry - 0.04), (1.2, expiry)], surface.maturity == expiry
    smooth, parameters = fitted(surface, TOLERANCE)
    risk = by_quote(surface, TOLERANCE, parameters, options(smooth, points))
    np.testing.assert_allclose(risk @ move, by_refit(surface, points, move, 1e-3), rtol=0.01)


def test_the_fit_is_the_public_one_and_wrong_input_is_named():
    surface = quotes("vols")
    smooth, parameters = fitted(surface, 1e-3)
    assert np.array_equal(smooth.values, sv.SmoothSurface.fit(surface, tolerance=1e-3).values)
    slopes = options(smooth, [(1.0, 1.0)])
    with pytest.raises(ValueError, match="slopes must have the shape"):
        by_quote(surface, 1e-3, parameters, slopes[:, 1:])
    with pytest.raises(ValueError, match="parameters must have the shape"):
        by_quote(surface, 1e-3, parameters[1:], slopes)
    with pytest.warns(RuntimeWarning, match="did not settle"):
        by_quote(surface, 1e-3, parameters + 0.01, slopes)
    with pytest.raises(ValueError, match="tolerance must be"):
        fitted(surface, 0.0)
