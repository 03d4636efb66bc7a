"""The choice between the density and the particles, and the programs that run either."""

from typing import Any

import jax
import numpy as np

from jaxsv.arrays import KeyWords, Real, held, is_traced
from jaxsv.calibration.local.density import Density
from jaxsv.calibration.local.leverage import Fitted
from jaxsv.calibration.local.particles import USUAL_PARTICLES, Particles
from jaxsv.methods.base import Method
from jaxsv.methods.path_method import PathMethod
from jaxsv.models.local.table import VolTable
from jaxsv.programs.jit import program

Fitter = Density | Particles


def fitter_for(model: Any, method: Method | None, key: KeyWords) -> Fitter:
    """The density where there is one factor, unless a simulation is asked for."""
    table, beneath = model.table, model.beneath()
    if isinstance(method, PathMethod):
        return Particles.of(table, max(method.paths, USUAL_PARTICLES), method.scheme, key)
    if model.equation_refusal() or model.factor_count() != 1:
        return Particles.of(table, USUAL_PARTICLES, None, key)
    extent = held(beneath).factor_range(held(table.times[-1]))
    return Density(extent if is_traced(extent) else jax.tree.map(np.float64, extent))


def _compiles_quickly(fitter: Fitter) -> bool:
    return isinstance(fitter, Density)


@program(quick=_compiles_quickly, label="a leverage")
def fit_leverage(fitter: Fitter, table: VolTable, beneath: Any) -> Fitted:
    return fitter.leverage(table, beneath)


@program(quick=_compiles_quickly, label="the risk of a leverage")
def by_local_vol(fitter: Fitter, table: VolTable, beneath: Any, slopes: Real) -> jax.Array:
    """From derivatives in the leverage to those in the local vol, for each on a first axis."""

    def leverage(local_vol: Real) -> jax.Array:
        return fitter.leverage(table.with_numbers(local_vol=local_vol), beneath).leverage

    _, pull_back = jax.vjp(leverage, table.local_vol)
    return jax.vmap(pull_back)(slopes)[0]
