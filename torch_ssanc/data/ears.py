"""The secondary paths of a run, and which of them are held out."""

from pathlib import Path

import numpy as np

from ..configuration.keys import Config, EarConfig, PathsConfig, Source
from ..ears import Ears
from ..errors import InputError
from ..measuring.path_checks import check_paths, onsets, peak_gains
from ..measuring.spectra import common_band
from ..spec import MAX_TAPS
from ..support.inputs import Array, path_weights
from ..support.messages import blamed_on
from ..synthetic import simulated_guard_paths, simulated_paths, simulated_primary_paths
from .audio import is_simulated
from .journal import fact, guess
from .pairing import check_pairing
from .people import assign_people, check_holdout
from .sources import read_source

_SIMULATED_HOLDOUT = 0.25


class SplitEars(Ears):
    """A run's `Ears`, with who wears them and which are held out. Indexing gives plain `Ears`.

    Attributes:
        weights: `(J,)`: how much each counts in a design.
        people: `(J,)`: each one's wearer, counted from 0.
        held_out: Indices of those that are only scored.
        guard_ears: The paths that must stay stable, but are no part of the cost.
        files: Of each path, if they were read.

    Args:
        settings: Has the weights, the people and the holdout.
    """

    def __init__(
        self, ears: Ears, guard: Ears | None, settings: PathsConfig, simulated: bool, files: tuple[Path, ...] = ()
    ) -> None:
        super().__init__(**ears.arguments())
        with blamed_on("paths"):
            path_weights(settings.weights, len(ears))
        self.weights = np.ones(len(ears)) if settings.weights is None else np.array(settings.weights)
        self.people = assign_people(settings.people, ears.secondary, files)
        holdout = settings.holdout
        if holdout is None and simulated and len(ears) > 2:
            holdout = _SIMULATED_HOLDOUT
        self.held_out = _held_out(holdout or [], self.people, settings.seed)
        check_holdout(self.held_out, self.people)
        self.guard_ears = guard
        self.simulated = simulated
        self.files = files

    sample_rate: int
    at = Ears.__getitem__

    @property
    def paths(self) -> Array:
        return self.secondary

    @property
    def guard(self) -> Array | None:
        return None if self.guard_ears is None else self.guard_ears.secondary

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


def load_paths(config: Config, ear: EarConfig, rate: int, outer: int) -> SplitEars:
    """One side's paths, for a device with so many `outer` microphones. Without files they are simulated."""
    settings = config.paths
    source = ear.paths or settings
    files: tuple[Path, ...] = ()
    bands = []
    if source.files:
        found = read_source(source, "paths", rate, settings.sample_rate, rows=True)
        paths = found.data
        guard = None
        files = found.files
        if len(axes := [length for length in found.file_shape if length > 1]) > 1:
            fact(
                f"paths: a file's axes of {' and '.join(map(str, axes))} responses were merged, and each response is "
                "taken as one ear. If an axis counts drivers or microphones, keep one of them with paths.select."
            )
        bands.append(found.band)
    elif is_simulated(config.scene):
        paths = simulated_paths(config.simulation.paths, rate, config.simulation.seed)[:, : source.taps]
        guard = simulated_guard_paths(rate)[:, : source.taps]
    else:
        raise InputError("paths.files is missing: a measured scene needs the device's secondary paths")
    if guard_source := ear.guard or settings.guard:
        found = read_source(guard_source, "paths.guard", rate, settings.sample_rate, rows=True)
        guard = found.data
        bands.append(found.band)
    if paths.shape[-1] > MAX_TAPS:
        raise InputError(f"the paths have {paths.shape[-1]} taps, over the limit of {MAX_TAPS}; set paths.taps")
    band = common_band(bands)
    known_to = band[1] if band is not None and band[1] < rate / 2 else None
    measured = Ears(paths, primary=_primary(config, ear, rate, len(paths), files), sample_rate=rate, known_to=known_to)
    guard_ears = None if guard is None else Ears(guard, sample_rate=rate)
    ears = SplitEars(measured, guard_ears, settings, simulated=not files, files=files)
    delays = onsets(paths)
    levels = peak_gains(paths)
    span = f"{delays.min()} to {delays.max()}" if np.ptp(delays) else f"all {delays[0]}"
    fact(f"Their delays are {span} samples, and their levels {levels.min():.0f} to {levels.max():.0f} dB.")
    for finding in [] if guard is None else check_paths(guard, rate, "Guard path", alike=False):
        guess(finding)
    _add_acoustic_feedback(ears, settings, ear, outer)
    return ears


def _primary(config: Config, ear: EarConfig, rate: int, count: int, files: tuple[Path, ...]) -> Array | None:
    source = ear.primary or config.paths.primary
    secondary = ear.paths or config.paths
    if source is None:
        return None
    if not isinstance(source, Source):
        if secondary.files:
            raise InputError("paths.primary is simulated, but the secondary paths are not; name its files")
        return simulated_primary_paths(count, rate, config.simulation.seed)[:, : secondary.taps]
    found = read_source(source, "paths.primary", rate, config.paths.sample_rate, rows=True)
    check_pairing("paths.files", files, "paths.primary", found.files)
    primary = found.data
    if len(primary) != count:
        raise InputError(f"paths.primary has {len(primary)} responses for {count} paths; it needs one for each")
    return primary


def _add_acoustic_feedback(ears: SplitEars, settings: PathsConfig, ear: EarConfig, outer: int) -> None:
    """To the ears and their guard paths, with the device's model of it."""

    def read(name: str, count: int) -> Array | None:
        """`(count, outer, taps)`, from one response a microphone, or from so many such groups."""
        source = getattr(ear, name) or getattr(settings, name)
        if not isinstance(source, Source):
            return None
        found = read_source(source, f"paths.{name}", ears.sample_rate, settings.sample_rate, rows=True)
        rows = found.data
        if name == "feedback" and len(rows) > outer:
            check_pairing("paths.files", ears.files, "paths.feedback", found.files)
        if len(rows) not in (outer, count * outer):
            each = f", or {count * outer} for that on each of {count} paths" if count > 1 else ""
            raise InputError(
                f"paths.{name} has {len(rows)} responses; it needs {outer}, one for each outer microphone{each}"
            )
        return np.broadcast_to(rows.reshape(-1, outer, rows.shape[-1]), (count, outer, rows.shape[-1])).copy()

    ears.feedback = read("feedback", len(ears))
    if ears.feedback is None:
        for name in ("feedback_model", "guard_feedback"):
            if getattr(ear, name) or getattr(settings, name):
                raise InputError(f"paths.{name} is given without paths.feedback, the true paths on the ears")
        return
    design_weights = np.where(np.isin(np.arange(len(ears)), ears.held_out), 0, ears.weights)
    mean = np.tensordot(path_weights(design_weights, len(ears)), ears.feedback, 1)
    if (model := read("feedback_model", 1)) is not None:
        ears.feedback_model = model[0]
    elif settings.feedback_model == "mean":
        ears.feedback_model = mean
    if ears.guard_ears is not None:
        guard = read("guard_feedback", len(ears.guard_ears))
        if guard is None:
            guess("The guard paths are taken to have the design ears' mean feedback; see paths.guard_feedback.")
        ears.guard_ears = ears.guard_ears.replace(feedback=mean if guard is None else guard)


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
