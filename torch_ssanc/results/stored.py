"""Findings as metrics.json and attenuation.csv, and back from the files of any release."""

import dataclasses
import json
import types
import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ..configuration.keys import Config
from ..errors import InputError
from ..filters import Filter
from ..problem import Problem, load_problems
from ..scoring.curves import Curves
from ..support.inputs import Array
from .adaptation import Adaptation
from .chip import Music, OnChip, Units
from .directivity import Directivity
from .findings import Basis, Findings, Words, path_energies
from .measuring import LOOP_COLUMNS, depends_on_place
from .scores import CrossValidated, EarScores, FilterScores, ReportedScores
from .verdict import words_on

FORMAT_VERSION = 1
_OPTIONAL = {
    "chip": OnChip,
    "directions": Directivity,
    "units": Units,
    "music": Music,
    "adaptation": Adaptation,
    "own_voice": Array,
}


def to_json(values: Any) -> str:
    """Valid JSON, with null for NaN and infinity."""

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        elif dataclasses.is_dataclass(value):
            value = vars(value)
        elif hasattr(value, "_asdict"):
            value = value._asdict()
        if isinstance(value, Mapping):
            return {name: plain(entry) for name, entry in value.items()}
        if isinstance(value, list):
            return [plain(entry) for entry in value]
        return None if isinstance(value, float) and not np.isfinite(value) else value

    return json.dumps(plain(values), indent=1, allow_nan=False) + "\n"


def metrics_entries(found: Findings) -> dict[str, Any]:
    """The contents of metrics.json."""
    words = words_on(found)
    designs = {
        name: _filter_entries(scores, found.basis, name in found.filters) for name, scores in found.scores.items()
    }
    return {
        "format_version": FORMAT_VERSION,
        **found.basis._asdict(),
        "warnings": [*found.basis.warnings, *words.advice],
        **{name: part for name in _OPTIONAL if (part := getattr(found, name)) is not None},
        "designs": designs,
        "baselines": {name: _filter_entries(scores, found.basis, False) for name, scores in found.baselines.items()},
        "missing": found.missing,
        "verdict_on": found.final,
        **words._asdict(),
    }


def curves_csv(scores: Mapping[str, FilterScores]) -> str:
    """Means over the ears in dB, and the least active attenuation of any ear."""
    lines = ["filter,frequency_hz,passive_db,active_db,total_db,drive_db,least_active_db"]
    curves = {name: own.curves for name, own in scores.items()}
    curves |= {
        f"{name}_cross_validated": own.cross_validated.curves for name, own in scores.items() if own.cross_validated
    }
    for name, own in curves.items():
        if own is not None:
            means = [levels.mean(0) for levels in (own.passive, own.active, own.passive + own.active, own.drive)]
            rows = np.column_stack([own.frequencies, *means, own.active.min(0)])
            lines += [",".join([name, *(f"{value:z.2f}" for value in row)]) for row in rows]
    return "\n".join(lines) + "\n"


def _filter_entries(scores: FilterScores, basis: Basis, with_curves: bool) -> dict[str, Any]:
    entries = {
        "mu": scores.mu,
        "design": _summary(scores.design),
        "held_out": _summary(scores.held_out),
        "per_path": scores,
        "guard": scores.guard and _summary(scores.guard) | {"per_path": scores.guard},
        "mix_margin": scores.mix_margin,
        "multiplications": scores.multiplications,
        **_place_entries(scores, basis),
    }
    if folds := scores.cross_validated:
        curves = {"curves": folds.curves} if folds.curves else {}
        entries["cross_validated"] = _summary(folds) | {"folds": folds.folds, "per_path": folds}
        entries["cross_validated"] |= curves | _place_entries(folds, basis)
    return entries | {"curves": scores.curves} if with_curves and scores.curves else entries


def _place_entries(scores: ReportedScores, basis: Basis) -> dict[str, Any]:
    return (
        {"by_place": {name: scores.by_place(name) for name in scores if depends_on_place(name)}} if basis.places else {}
    )


def _summary(scores: EarScores) -> dict[str, Any]:
    margins = {name: scores.least(name) for name in LOOP_COLUMNS[1:]}
    metrics = {name: scores.spread(name) for name in scores if name not in LOOP_COLUMNS}
    return margins | {"paths": len(scores.stable), "unstable": scores.unstable} | metrics


class StoredFindings(Findings):
    """From the contents of metrics.json, which fill in all that `Findings` would work out but its `example`.

    The data is read again only for what needs it: that example, and an export's checks.
    """

    def __init__(
        self,
        entries: dict[str, Any],
        filters: dict[str, Filter],
        history: Array | None,
        config: Config,
    ) -> None:
        advice = entries.get("advice", [])
        basis = _restored(Basis, entries)
        self.basis = basis._replace(warnings=[text for text in basis.warnings if text not in advice])
        self.config = config
        self.filters = filters
        self.final = list(filters)[-1]
        self.history = history
        self.compared = history is not None
        self.design_warnings = []
        if verdict := entries.get("verdict"):
            self.words = Words(verdict, advice, entries.get("first_detail", len(verdict)))
        self.scores = {name: _StoredScores(own, basis) for name, own in entries["designs"].items()}
        self.baselines = {name: _StoredScores(own, basis) for name, own in entries.get("baselines", {}).items()}
        vars(self).update({name: _restored(kind, entries.get(name)) for name, kind in _OPTIONAL.items()})
        self._missing = entries["missing"]

    @cached_property
    def problem(self) -> Problem:  # type: ignore[override]
        [problem] = load_problems(self.config)
        energies = path_energies(problem)
        saved = self.basis.path_energies or energies  # earlier releases did not store them
        if len(energies) != len(self.scores[self.final].stable) or not np.allclose(energies, saved, 1e-6, 0):
            raise InputError("the paths that config.yaml names have changed since this result was saved; fit again")
        return problem

    @property
    def missing(self) -> dict[str, str]:
        return self._missing

    @contextmanager
    def measuring(self, perceptual: bool) -> Iterator[None]:
        yield


class _StoredPlaces(ReportedScores):
    _entries: dict[str, Any]
    _reported: EarScores

    def by_place(self, metric: str) -> Array:
        places = self._entries.get("by_place", {})
        return np.array(places[metric] if metric in places else [self._reported.mean(metric)], dtype=float)


class _StoredScores(_StoredPlaces, FilterScores):
    def __init__(self, entries: dict[str, Any], basis: Basis) -> None:
        self._split(_columns(entries), np.array(basis.ears["design"], int), np.array(basis.ears["held_out"], int))
        self._entries = entries
        self._reported = self.shown
        self.mu = entries.get("mu")
        self.multiplications = entries.get("multiplications", 0)
        self.mix_margin = entries.get("mix_margin")
        self.guard = entries["guard"] and EarScores(_columns(entries["guard"]))
        self.curves = _restored(Curves, entries.get("curves"))
        if "cross_validated" in entries:
            self.cross_validated = _StoredFolds(entries["cross_validated"])


class _StoredFolds(_StoredPlaces, CrossValidated):
    def __init__(self, entries: dict[str, Any]) -> None:
        EarScores.__init__(self, _columns(entries))
        self._entries = entries
        self._reported = self
        self.folds = [np.array(fold) for fold in entries["folds"]]
        self.curves = _restored(Curves, entries.get("curves"))


def _columns(entries: dict[str, Any]) -> dict[str, Array]:
    """A null is an infinite margin of the loop, or else a missing value."""
    columns = {
        name: np.array(values, bool if name == "stable" else float) for name, values in entries["per_path"].items()
    }
    return columns | {name: np.nan_to_num(columns[name], nan=np.inf) for name in LOOP_COLUMNS[2:] if name in columns}


def _restored(kind: Any, value: Any) -> Any:
    """The inverse of `to_json`, for a value that is annotated as `kind`."""
    origin = typing.get_origin(kind)
    members = typing.get_args(kind)
    if value is None:
        return None
    if kind == Array:
        return np.array(value, dtype=float)
    if origin in (typing.Union, types.UnionType):
        return _restored(members[0], value)
    if origin is list:
        return [_restored(members[0], entry) for entry in value]
    if origin is dict:
        return {name: _restored(members[1], entry) for name, entry in value.items()}
    if hasattr(kind, "_fields") or dataclasses.is_dataclass(kind):
        fields = typing.get_type_hints(kind)
        return kind(**{name: _restored(field, value[name]) for name, field in fields.items() if name in value})
    return value
