import copy
import dataclasses
import gc
import pickle
import weakref

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxsv as sv

MODEL, CALL = sv.Heston(0.04, 2, 0.05, 0.6, -0.7), sv.European(100, 1.0)
MARKET = sv.Market(100, sv.Curve([1, 2], [0.01, 0.02]))
VOLS = [[0.26, 0.21, 0.18], [0.245, 0.215, 0.195], [0.24, 0.22, 0.205]]
SURFACE = sv.Surface.from_vols([90, 100, 110], [[0.25], [1], [2]], VOLS, MARKET)
COPIES = {
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda item: pickle.loads(pickle.dumps(item)),
    "replace": dataclasses.replace,
    "tree_map": lambda item: jax.tree.map(lambda leaf: leaf, item),
}
OBJECTS = {
    "model": lambda: MODEL,
    "market": lambda: MARKET,
    "surface": lambda: SURFACE,
    "contract": lambda: sv.Asian([90, 110], 1, ["put", "call"], fixings=[0.5, 1]),
    "method": lambda: sv.MonteCarlo(scheme=sv.schemes.QE(), control=sv.MartingaleControl()),
    "estimate": lambda: sv.price(MODEL, CALL, MARKET),
    "fit": lambda: sv.calibrate(MODEL, SURFACE),
}


def assert_frozen_and_freed(make):
    item = make()
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(item, dataclasses.fields(item)[0].name, 0)
    reference = weakref.ref(item)
    del item
    if reference() is not None:
        gc.collect()
    assert reference() is None


@pytest.mark.parametrize("how", COPIES)
@pytest.mark.parametrize("what", OBJECTS)
def test_a_copy_is_equal_frozen_and_freed(what, how):
    original = OBJECTS[what]()
    assert eqx.tree_equal(COPIES[how](original), original)
    assert_frozen_and_freed(lambda: COPIES[how](original))


def test_with_numbers_gives_a_frozen_copy_of_a_curve_too():
    assert_frozen_and_freed(lambda: MODEL.with_numbers(xi=0.3))
    assert_frozen_and_freed(lambda: MARKET.with_numbers(rate=np.zeros(2)).rate)
    assert MODEL.xi == 0.6


@pytest.mark.parametrize("name", ["steps", "stpes"])
def test_with_numbers_sets_nothing_but_numbers(name):
    with pytest.raises(ValueError, match=rf"Mixed\.{name} is no numeric field"):
        sv.Mixed().with_numbers(**{name: -3})


def test_no_tracer_leaks_from_a_copy():
    def value(xi, method):
        return sv.price(MODEL.with_numbers(xi=xi).bump_vol(0.01), CALL, MARKET, method).value

    with jax.checking_leaks():
        for method in (sv.Fourier(), sv.Mixed(64, 2), sv.MonteCarlo(64, 2)):
            assert jax.eval_shape(lambda xi, method=method: value(xi, method), 0.3).shape == ()


@pytest.mark.parametrize("number", [3, 3.0])
def test_a_python_number_put_in_by_tree_at_is_a_number_like_any_other(number):
    model = eqx.tree_at(lambda model: model.kappa, MODEL, number)
    call = eqx.tree_at(lambda call: call.strike, CALL, [90, 110])
    market = eqx.tree_at(lambda market: market.spot, MARKET, 100)
    built = (dataclasses.replace(MODEL, kappa=3), sv.European([90, 110], 1), MARKET)
    assert eqx.tree_equal(sv.greeks(model, call, market), sv.greeks(*built))
    assert sv.calibrate(model, SURFACE, fixed=["kappa"]).model.kappa == 3
