"""A contract's payoffs on a chunk of the spot's paths."""

from typing import Any

from jaxsv.arrays import PerPath
from jaxsv.contracts.base import Fold
from jaxsv.dynamics import Noise
from jaxsv.process import Path, SpotProcess, TimeStep
from jaxsv.simulation.loop import Chunk


def start_of(process: SpotProcess, chunk: Chunk) -> Path:
    return Path(chunk.spread(process.initial), chunk.spread(0.0))


def payoffs(process: SpotProcess, fold: Fold, chunk: Chunk) -> PerPath:
    """Each path's weighted, discounted payoff."""

    def advance(carry: tuple[Path, Any], time_step: TimeStep, noise: Noise) -> tuple[Any, None]:
        path, state = carry
        path, move = process.advance(path, time_step, noise)
        return (path, fold.update(state, move)), None

    start = (start_of(process, chunk), fold.initial)
    (path, state), _ = chunk.walk(advance, start, process.time_steps, process.noises)
    return path.weight * fold.value(state)
