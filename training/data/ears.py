"""The secondary paths of a run, and which of them are held out."""

from dataclasses import dataclass

import numpy as np

from torch_ssanc import InputError
from torch_ssanc.inputs import Array, join_rows, path_weights
from torch_ssanc.spec import MAX_TAPS
from torch_ssanc.synthetic import simulated_guard_paths, simulated_paths

from ..configuration.keys import EarConfig, PathsConfig, SimulationConfig
from .sources import blamed_on, read_paths

_SIMULATED_HOLDOUT = 0.25


@dataclass(frozen=True)
class PathSet:
    """All `(J, L_g)` paths with their weights and wearers, and the guard paths."""

    paths: Array
    weights: Array
    people: Array  # (J,) from 0
    held_out: Array  # indices
    guard: Array | None
    simulated: bool

    @property
    def design(self) -> Array:
        """Indices of the paths that may be designed on."""
        return np.setdiff1d(np.arange(len(self.paths)), self.held_out)

    def checked(self, indices: Array) -> Array:
        """The paths on which a design on `indices` must keep its margin."""
        return join_rows(self.paths[indices], self.guard)


def load_paths(settings: PathsConfig, ear: EarConfig, rate: int, simulation: SimulationConfig | None) -> PathSet:
    """Without files the paths come from `simulation`, which is `None` beside a measured scene."""
    source, guard_source = ear.paths or settings, ear.guard or settings.guard
    simulated = not source.files
    if simulated:
        if simulation is None:
            raise InputError("paths.files is missing: a measured scene needs the device's secondary paths")
        paths = simulated_paths(simulation.paths, rate, simulation.seed)[:, : source.taps]
        guard = simulated_guard_paths(rate)[:, : source.taps]
    else:
        paths, guard = read_paths(source, "paths", rate, settings.sample_rate), None
    if guard_source is not None:
        guard = read_paths(guard_source, "paths.guard", rate, settings.sample_rate)
    if paths.shape[-1] > MAX_TAPS:
        raise InputError(f"the paths have {paths.shape[-1]} taps, over the limit of {MAX_TAPS}; set paths.taps")
    count = len(paths)
    with blamed_on("paths"):
        path_weights(settings.weights, count)
    weights = np.ones(count) if settings.weights is None else np.array(settings.weights)
    if settings.people is not None and len(settings.people) != count:
        raise InputError(f"paths.people has {len(settings.people)} entries for {count} paths")
    people = np.arange(count) // 2 if settings.people is None else np.unique(settings.people, return_inverse=True)[1]
    holdout = _SIMULATED_HOLDOUT if settings.holdout is None and simulated and count > 2 else settings.holdout
    return PathSet(paths, weights, people, _held_out(holdout or [], people, settings.seed), guard, simulated)


def _held_out(holdout: float | list[int], people: Array, seed: int) -> Array:
    if isinstance(holdout, list):
        if holdout and max(holdout) >= len(people):
            raise InputError(f"paths.holdout names path {max(holdout)}, but the paths are 0 to {len(people) - 1}")
        indices = np.unique(np.array(holdout, dtype=int))
    elif holdout >= 1:
        raise InputError(f"paths.holdout must be a fraction below 1 or a list of indices, such as [{holdout:g}]")
    else:
        shuffled = np.random.default_rng(seed).permutation(people.max() + 1)
        indices = np.flatnonzero(np.isin(people, shuffled[: max(1, round(holdout * len(shuffled)))]))
    if len(indices) == len(people):
        raise InputError("paths.holdout leaves no path to design on; set it to null, or hold out fewer")
    return indices
