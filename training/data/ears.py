"""The secondary paths of a run, and which of them are held out."""

from pathlib import Path

import numpy as np

from torch_ssanc import Ears, InputError
from torch_ssanc.measuring.path_checks import check_paths, onsets, peak_gains
from torch_ssanc.measuring.spectra import common_band
from torch_ssanc.spec import MAX_TAPS
from torch_ssanc.support.inputs import Array, path_weights
from torch_ssanc.synthetic import simulated_guard_paths, simulated_paths, simulated_primary_paths

from ..configuration.keys import EarConfig, PathsConfig, SimulationConfig, Source
from .journal import fact, guess
from .people import assign_people, check_holdout
from .sources import blamed_on, read_paths, read_source

_SIMULATED_HOLDOUT = 0.25


class SplitEars(Ears):
    """A run's `Ears`, with who wears them and which are held out. Indexing gives plain `Ears`.

    Attributes:
        weights: `(J,)`: how much each counts in a design.
        people: `(J,)`: each one's wearer, counted from 0.
        held_out: Indices of those that are only scored.
        guard_ears: The paths that must stay stable, but are no part of the cost.
        files: Of each path, if they were read.
    """

    def __init__(
        self, ears: Ears, weights: Array, people: Array, held_out: Array, guard: Ears | None, files: tuple[Path, ...]
    ) -> None:
        super().__init__(**ears.arguments())
        self.weights, self.people, self.held_out, self.guard_ears, self.files = weights, people, held_out, guard, files

    sample_rate: int
    at = Ears.__getitem__

    @property
    def paths(self) -> Array:
        return self.secondary

    @property
    def guard(self) -> Array | None:
        return None if self.guard_ears is None else self.guard_ears.secondary

    @property
    def simulated(self) -> bool:
        return not self.files

    @property
    def design(self) -> Array:
        """Indices of the paths that may be designed on."""
        return np.setdiff1d(np.arange(len(self)), self.held_out)

    @property
    def shown(self) -> Array:
        """Indices of the fairest ears to report on: the held-out ones if there are any."""
        return self.held_out if len(self.held_out) else self.design

    def checked(self, indices: Array) -> Array:
        """The secondary paths on which a design on `indices` must keep its margin."""
        return self.checked_ears(indices).secondary

    def checked_ears(self, indices: Array) -> Ears:
        return self[indices].with_guard(self.guard_ears)


def load_paths(
    settings: PathsConfig, ear: EarConfig, rate: int, outer: int, simulation: SimulationConfig | None
) -> SplitEars:
    """Without files the paths come from `simulation`, which is `None` beside a measured scene."""
    source, guard_source = ear.paths or settings, ear.guard or settings.guard
    simulated, files = not source.files, tuple[Path, ...]()
    bands = []
    if simulated:
        if simulation is None:
            raise InputError("paths.files is missing: a measured scene needs the device's secondary paths")
        paths = simulated_paths(simulation.paths, rate, simulation.seed)[:, : source.taps]
        guard = simulated_guard_paths(rate)[:, : source.taps]
    else:
        found = read_source(source, "paths", rate, settings.sample_rate, rows=True)
        paths, guard, files, bands = found.data, None, found.files, [found.band]
    if guard_source is not None:
        found = read_source(guard_source, "paths.guard", rate, settings.sample_rate, rows=True)
        guard, bands = found.data, [*bands, found.band]
    if paths.shape[-1] > MAX_TAPS:
        raise InputError(f"the paths have {paths.shape[-1]} taps, over the limit of {MAX_TAPS}; set paths.taps")
    count = len(paths)
    with blamed_on("paths"):
        path_weights(settings.weights, count)
    weights = np.ones(count) if settings.weights is None else np.array(settings.weights)
    people = assign_people(settings.people, paths, files)
    holdout = _SIMULATED_HOLDOUT if settings.holdout is None and simulated and count > 2 else settings.holdout
    held_out = _held_out(holdout or [], people, settings.seed)
    check_holdout(held_out, people)
    primary, primary_source = None, ear.primary or settings.primary
    if isinstance(primary_source, Source):
        primary = read_paths(primary_source, "paths.primary", rate, settings.sample_rate)
    elif primary_source is not None:
        if not simulated or simulation is None:
            raise InputError("paths.primary is simulated, but the secondary paths are not; name its files")
        primary = simulated_primary_paths(count, rate, simulation.seed)[:, : source.taps]
    if primary is not None and len(primary) != count:
        raise InputError(f"paths.primary has {len(primary)} responses for {count} paths; it needs one for each")
    delays, levels = onsets(paths), peak_gains(paths)
    fact(
        f"Their delays are {delays.min()} to {delays.max()} samples, "
        f"and their levels {levels.min():.0f} to {levels.max():.0f} dB."
    )
    for finding in [] if guard is None else check_paths(guard, rate, "Guard path", alike=False):
        guess(finding)
    design_weights = np.where(np.isin(np.arange(count), held_out), 0, weights)
    guards = 0 if guard is None else len(guard)
    feedback, model, guard_feedback = _acoustic_feedback(settings, ear, rate, outer, design_weights, guards)
    band = common_band(bands)
    known_to = band[1] if band is not None and band[1] < rate / 2 else None
    ears = Ears(paths, primary=primary, feedback=feedback, feedback_model=model, sample_rate=rate, known_to=known_to)
    guard_ears = None if guard is None else Ears(guard, feedback=guard_feedback, sample_rate=rate)
    return SplitEars(ears, weights, people, held_out, guard_ears, files)


def _acoustic_feedback(
    settings: PathsConfig, ear: EarConfig, rate: int, outer: int, design_weights: Array, guards: int
) -> tuple[Array | None, Array | None, Array | None]:
    """The ears' `(J, K, taps)`, the device's model `(K, taps)`, and that of so many guard paths."""

    def read(name: str, count: int) -> Array | None:
        """`(count, outer, taps)`, from one response a microphone, or from so many such groups."""
        source = getattr(ear, name) or getattr(settings, name)
        if not isinstance(source, Source):
            return None
        rows = read_paths(source, f"paths.{name}", rate, settings.sample_rate)
        if len(rows) not in (outer, count * outer):
            each = f", or {count * outer} for that on each of {count} paths" if count > 1 else ""
            raise InputError(
                f"paths.{name} has {len(rows)} responses; it needs {outer}, one for each outer microphone{each}"
            )
        return np.broadcast_to(rows.reshape(-1, outer, rows.shape[-1]), (count, outer, rows.shape[-1])).copy()

    feedback, model = read("feedback", len(design_weights)), read("feedback_model", 1)
    if feedback is None:
        for name in ("feedback_model", "guard_feedback"):
            if getattr(ear, name) or getattr(settings, name):
                raise InputError(f"paths.{name} is given without paths.feedback, the true paths on the ears")
        return None, None, None
    mean = np.tensordot(path_weights(design_weights, len(feedback)), feedback, 1)[None]
    if model is None and settings.feedback_model == "mean":
        model = mean
    guard = read("guard_feedback", guards) if guards else None
    if guards and guard is None:
        guess("The guard paths are taken to have the design ears' mean feedback; see paths.guard_feedback.")
        guard = mean.repeat(guards, axis=0)
    return feedback, None if model is None else model[0], guard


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
