"""The secondary paths of a run, and which of them are held out."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from torch_ssanc import Ears, InputError
from torch_ssanc.inputs import Array, join_rows, path_weights
from torch_ssanc.measuring.path_checks import check_paths, onsets, peak_gains
from torch_ssanc.spec import MAX_TAPS
from torch_ssanc.synthetic import simulated_guard_paths, simulated_paths, simulated_primary_paths

from ..configuration.keys import EarConfig, PathsConfig, SimulationConfig, Source
from .journal import fact, guess
from .people import assign_people, check_holdout
from .sources import blamed_on, read_paths, read_source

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
    sample_rate: int
    files: tuple[Path, ...] = ()  # of each path
    primary: Array | None = None  # (J, L_p)
    feedback: Array | None = None  # (J, K, L_f)
    feedback_model: Array | None = None  # (K, L_f)
    guard_feedback: Array | None = None

    @property
    def design(self) -> Array:
        """Indices of the paths that may be designed on."""
        return np.setdiff1d(np.arange(len(self.paths)), self.held_out)

    def checked(self, indices: Array) -> Array:
        """The paths on which a design on `indices` must keep its margin."""
        return join_rows(self.paths[indices], self.guard)

    @property
    def shown(self) -> Array:
        """Indices of the fairest ears to report on: the held-out ones if there are any."""
        return self.held_out if len(self.held_out) else self.design

    def at(self, indices: Array | slice | int) -> Ears:
        """Those ears with all their paths."""
        others = {"primary": self.primary, "feedback": self.feedback, "feedback_model": self.feedback_model}
        return Ears(self.paths, **others, sample_rate=self.sample_rate)[indices]

    @property
    def guard_ears(self) -> Ears | None:
        return (
            None if self.guard is None else Ears(self.guard, feedback=self.guard_feedback, sample_rate=self.sample_rate)
        )

    def checked_ears(self, indices: Array) -> Ears:
        """`checked`, with the acoustic feedback."""
        return self.at(indices).with_guard(self.guard_ears)


def load_paths(
    settings: PathsConfig, ear: EarConfig, rate: int, outer: int, simulation: SimulationConfig | None
) -> PathSet:
    """Without files the paths come from `simulation`, which is `None` beside a measured scene."""
    source, guard_source = ear.paths or settings, ear.guard or settings.guard
    simulated, files = not source.files, tuple[Path, ...]()
    if simulated:
        if simulation is None:
            raise InputError("paths.files is missing: a measured scene needs the device's secondary paths")
        paths = simulated_paths(simulation.paths, rate, simulation.seed)[:, : source.taps]
        guard = simulated_guard_paths(rate)[:, : source.taps]
    else:
        found = read_source(source, "paths", rate, settings.sample_rate, rows=True)
        paths, guard, files = found.data, None, found.files
    if guard_source is not None:
        guard = read_paths(guard_source, "paths.guard", rate, settings.sample_rate)
    if paths.shape[-1] > MAX_TAPS:
        raise InputError(f"the paths have {paths.shape[-1]} taps, over the limit of {MAX_TAPS}; set paths.taps")
    count = len(paths)
    with blamed_on("paths"):
        path_weights(settings.weights, count)
    weights = np.ones(count) if settings.weights is None else np.array(settings.weights)
    people = assign_people(settings.people, paths, files)
    holdout = _SIMULATED_HOLDOUT if settings.holdout is None and simulated and count > 2 else settings.holdout
    ears = PathSet(
        paths, weights, people, _held_out(holdout or [], people, settings.seed), guard, simulated, rate, files
    )
    check_holdout(ears.held_out, people)
    if isinstance(primary := ear.primary or settings.primary, Source):
        ears = replace(ears, primary=read_paths(primary, "paths.primary", rate, settings.sample_rate))
    elif primary is not None:
        if not simulated or simulation is None:
            raise InputError("paths.primary is simulated, but the secondary paths are not; name its files")
        ears = replace(ears, primary=simulated_primary_paths(count, rate, simulation.seed)[:, : source.taps])
    if ears.primary is not None and len(ears.primary) != count:
        raise InputError(f"paths.primary has {len(ears.primary)} responses for {count} paths; it needs one for each")
    delays, levels = onsets(paths), peak_gains(paths)
    fact(
        f"Their delays are {delays.min()} to {delays.max()} samples, "
        f"and their levels {levels.min():.0f} to {levels.max():.0f} dB."
    )
    for finding in [] if guard is None else check_paths(guard, rate, "Guard path", alike=False):
        guess(finding)
    return _with_feedback(ears, settings, ear, outer)


def _with_feedback(ears: PathSet, settings: PathsConfig, ear: EarConfig, outer: int) -> PathSet:
    def read(name: str, count: int) -> Array | None:
        """`(count, outer, taps)`, from one response a microphone, or from so many such groups."""
        if not isinstance(source := getattr(ear, name) or getattr(settings, name), Source):
            return None
        rows = read_paths(source, f"paths.{name}", ears.sample_rate, settings.sample_rate)
        if len(rows) not in (outer, count * outer):
            each = f", or {count * outer} for that on each of {count} paths" * (count > 1)
            raise InputError(
                f"paths.{name} has {len(rows)} responses; it needs {outer}, one for each outer microphone{each}"
            )
        return np.broadcast_to(rows.reshape(-1, outer, rows.shape[-1]), (count, outer, rows.shape[-1])).copy()

    feedback, model = read("feedback", len(ears.paths)), read("feedback_model", 1)
    if feedback is None:
        for name in ("feedback_model", "guard_feedback"):
            if getattr(ear, name) or getattr(settings, name):
                raise InputError(f"paths.{name} is given without paths.feedback, the true paths on the ears")
        return ears
    mean = np.average(feedback[ears.design], axis=0, weights=ears.weights[ears.design])[None]
    model = mean if model is None and settings.feedback_model == "mean" else model
    guard = None if ears.guard is None else read("guard_feedback", len(ears.guard))
    if ears.guard is not None and guard is None:
        guess("The guard paths are taken to have the design ears' mean feedback; see paths.guard_feedback.")
        guard = mean.repeat(len(ears.guard), axis=0)
    return replace(ears, feedback=feedback, feedback_model=None if model is None else model[0], guard_feedback=guard)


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
