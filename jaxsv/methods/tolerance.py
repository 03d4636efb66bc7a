"""`tolerance=`: choose paths and steps so that sampling error and bias together meet an error.

The price is computed on a ladder of grids, each with twice the steps of the last. Differences
between the rungs estimate the bias. Each rung is one compiled program, whatever its paths.
"""

import math
import sys
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxsv.contracts.base import Contract
from jaxsv.estimate import Estimate
from jaxsv.market import Market
from jaxsv.methods.base import Method, checked_run
from jaxsv.methods.path_method import MAX_PATHS, Job, PathMethod, Plan
from jaxsv.models.base import Model
from jaxsv.programs.jit import tuned_jit

# Shares of the tolerance. Their squares sum to less than one, as both are only estimates.
_STDERR_SHARE, _BIAS_SHARE = 0.75, 0.5
_MAX_STEPS = 2**14
_MAX_GROWTH = 4
# The paths of the top rung and of those below it, whose steps cost less.
_PATH_SHARES = (1, 1 / 4, 1 / 2, 1 / 2)
# In paths × steps: the most between two lines of progress, and the least before the first.
_STAGE_WORK = 2**28
# Stands in for the paths, so that chunks have their full width.
_MANY_PATHS = 2**24


def has_tolerance(method: Method) -> bool:
    return isinstance(method, PathMethod) and method.tolerance is not None


def settled(method: Method, model: Model, contract: Contract, market: Market, key: Any) -> Method:
    """The method with the paths and steps that meet its tolerance, if it has one."""
    if not has_tolerance(method):
        return method
    return fixed_at(method, to_tolerance(method, model, contract, market, key))


def fixed_at(method: Any, estimate: Estimate) -> Method:
    return replace(method, paths=estimate.paths, steps=estimate.steps, tolerance=None)


def to_tolerance(method: Any, *inputs: Any) -> Estimate:
    """Price a model, contract, market and key to the method's tolerance, on the host."""
    with jax.core.eval_context():
        return _Ladder(method, jax.tree.map(_known, inputs)).climb()


def _known(leaf: Any) -> Any:
    value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf
    if value is None:
        raise ValueError(
            "tolerance chooses paths and steps from the values, so it cannot run under jit or "
            "vmap: price once outside, and pass that estimate's paths and steps instead"
        )
    return value


@dataclass
class _Rung:
    method: PathMethod
    plan: Plan
    steps: int
    chunks: int = 0
    replicates: Any = 0.0
    effective_paths: Any = None

    @property
    def value(self) -> np.ndarray:
        return self.replicates.mean(axis=0)

    @property
    def stderr(self) -> np.ndarray:
        return self.replicates.std(axis=0, ddof=1) / math.sqrt(len(self.replicates))


@tuned_jit
def _run(*arguments: Any) -> tuple[jax.Array, jax.Array | None]:
    run = checked_run(*arguments)
    return run.replicates, run.effective_paths


class _Ladder:
    def __init__(self, method: PathMethod, inputs: tuple[Any, ...]) -> None:
        self.inputs, self.tolerance, self.budget = inputs, method.tolerance or 0.0, method.budget
        self.method = method.with_numbers(paths=_MANY_PATHS, steps=1)
        coarsest = self.method.plan(*inputs[:2])
        self.width = self.method.layout(Job(coarsest, *inputs)).width
        first = method.first_rungs(inputs[1])
        self.first_rungs, self.first_steps = len(first), max(first[0], coarsest.grid.steps)
        self.rungs: list[_Rung] = []
        self.work = 0

    def climb(self) -> Estimate:
        for _ in range(self.first_rungs):
            self._add_rung()
        while True:
            top = self.rungs[-1]
            shortfall = top.stderr.max() / (_STDERR_SHARE * self.tolerance)
            if not math.isfinite(shortfall):
                raise ValueError("the simulation gave NaN or infinity, so no tolerance can be met")
            # While the rungs are still noisy, only a plain difference is worth more steps.
            if self._bias(cautious=shortfall > 1).max() > _BIAS_SHARE * self.tolerance:
                self._add_rung()
            elif shortfall > 1:
                # Sobol points converge as 1/paths at best, and more often as its root.
                self._afford(top.chunks * (shortfall - 1) * self.width * top.steps)
                chunks = math.ceil(top.chunks * min(1.05 * shortfall**1.7, _MAX_GROWTH))
                for rung, share in zip(self.rungs[::-1], _PATH_SHARES, strict=False):
                    self._extend(rung, math.ceil(share * chunks))
            else:
                return self._estimate()

    def _add_rung(self) -> None:
        steps = self.first_steps * 2 ** len(self.rungs)
        if steps > max(_MAX_STEPS, self.first_steps * 2 ** (self.first_rungs - 1)):
            self._give_up(f"its limit of {_MAX_STEPS} steps")
        method = self.method.with_numbers(steps=steps)
        plan = method.plan(*self.inputs[:2])
        # Neither tolerance nor budget is left in, so changing them compiles nothing.
        rung = _Rung(method.with_numbers(tolerance=None, budget=1), plan, steps)
        self._extend(rung, max(self.rungs[-1].chunks // 2, 1) if self.rungs else 1)
        self.rungs.append(rung)

    def _extend(self, rung: _Rung, chunks: int) -> None:
        cost = self.width * rung.steps
        self._afford((chunks - rung.chunks) * cost)
        if chunks * self.width > MAX_PATHS:
            self._give_up("its limit of 2**32 paths")
        while rung.chunks < chunks:
            more = min(chunks - rung.chunks, max(_STAGE_WORK // cost, 1))
            plan = rung.plan._replace(first_chunk=np.uint32(rung.chunks), chunks=np.int32(more))
            replicates, effective_paths = _run(rung.method, plan, *self.inputs)
            rung.chunks += more
            weight = more / rung.chunks
            rung.replicates = (1 - weight) * rung.replicates + weight * np.asarray(
                replicates, float
            )
            if effective_paths is not None:
                share = np.asarray(effective_paths) / _MANY_PATHS
                rung.effective_paths = share * rung.chunks * self.width
            self.work += more * cost
            if self.work > _STAGE_WORK:
                print(
                    f"jaxsv: {rung.chunks * self.width:,} paths of {rung.steps} steps, standard "
                    f"error {rung.stderr.max():.2g}, toward a tolerance of {self.tolerance:g}",
                    file=sys.stderr,
                )

    def _bias(self, *, cautious: bool = False) -> np.ndarray:
        """The bias of the top rung, extrapolated from each of the last three differences."""
        # How many standard errors of each difference, finest first, are put down to noise.
        doubt = (3, 3, 3) if cautious else (2.5, 1.5, 1) if len(self.rungs) > 3 else (2, 0)
        rungs = self.rungs[::-1]
        gaps = np.abs(np.diff([rung.value for rung in rungs], axis=0))
        errors = np.array([rung.stderr for rung in rungs])
        noise = np.hypot(errors[1:], errors[:-1]) + 1e-6 * self.tolerance
        # What a doubling divides the bias by, from the finest difference that stands out.
        fall = np.full(gaps.shape[1:], 2.0)
        for k in range(len(gaps) - 1, 0, -1):
            seen = np.clip(gaps[k] / np.maximum(gaps[k - 1] - noise[k - 1], noise[k - 1]), 1.2, 4.0)
            fall = np.where(gaps[k] > 4 * noise[k], seen, fall)
        return np.max(
            [
                np.maximum(gap - sigmas * error, 0.0) / fall**k / (fall - 1)
                for k, (gap, error, sigmas) in enumerate(zip(gaps, noise, doubt, strict=False))
            ],
            axis=0,
        )

    def _estimate(self) -> Estimate:
        top = self.rungs[-1]
        value, stderr, bias, effective = jax.device_put(
            (top.value, top.stderr, self._bias(), top.effective_paths)
        )
        return Estimate(value, stderr, bias, effective, top.chunks * self.width, top.steps)

    def _afford(self, work: float) -> None:
        if self.work + work > self.budget:
            self._give_up(f"its budget of {self.budget:.3g} paths × steps")

    def _give_up(self, limit: str) -> None:
        so_far = f" It reached {self._estimate()}." if len(self.rungs) >= 3 else ""
        raise ValueError(
            f"{type(self.method).__name__} cannot reach a tolerance of {self.tolerance:g} within "
            f"{limit}: raise `tolerance` or `budget`.{so_far}"
        )
