"""Scoring filters on a run's ears: the contents of metrics.json."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

import torch_ssanc as ssanc
from torch_ssanc.filters.base import Filter
from torch_ssanc.loop.margins import LoopMargins, margins_of_stable
from torch_ssanc.scoring.pesq_estoi import PERCEPTUAL_METRICS
from torch_ssanc.support.inputs import Array

from ..data.ears import SplitEars
from ..reports.tables import spread
from ..reports.terminal import progress_bar
from .workers import Pool, open_pool

_PATHS_PER_TASK = 16
_SAMPLES_FOR_PROCESSES = 2e7  # samples to score; fewer take less time than starting processes

SharedData = tuple[ssanc.Scene, SplitEars, ssanc.Spec]


@contextmanager
def open_scoring(
    scene: ssanc.Scene, ears: SplitEars, spec: ssanc.Spec, metrics: Sequence[str], workers: int | None, filters: int
) -> Iterator["Scoring"]:
    """For about so many `filters`. `spec` gives the speech target."""
    is_long = filters * len(ears.paths) * scene.mixture.shape[-1] > _SAMPLES_FOR_PROCESSES
    tasks = filters * -(-len(ears.paths) // _PATHS_PER_TASK)
    with open_pool((scene, ears, spec), workers if is_long else 1, tasks) as pool:
        yield Scoring(scene, ears, metrics, pool)


class Scoring:
    """Scores filters in the background as they are added. Equal ones are scored once."""

    def __init__(self, scene: ssanc.Scene, ears: SplitEars, metrics: Sequence[str], pool: Pool) -> None:
        self._scene, self._ears, self._metrics, self._pool = scene, ears, metrics, pool
        self._filters: dict[str, Filter] = {}
        self._first_equal: dict[str, str] = {}
        self._parts: dict[futures.Future[ssanc.Scores], tuple[str, Array]] = {}

    def add(self, filters: Mapping[str, Filter], perceptual_on_all: bool = True) -> None:
        """Those whose names are new. The slow PESQ and ESTOI are for all ears, or for those of the verdict alone."""
        ears, everything = self._ears, list(self._metrics)
        groups = [(np.arange(len(ears.paths)), everything)]
        if not perceptual_on_all and len(ears.held_out):
            groups = [
                (ears.held_out, everything),
                (ears.design, [name for name in everything if name not in PERCEPTUAL_METRICS]),
            ]
        for name in (name for name in filters if name not in self._filters):
            self._filters[name] = control = filters[name]
            self._first_equal[name] = next(key for key, each in self._filters.items() if _sound_alike(each, control))
            # Without a sound from the loudspeaker, ears that share their leakage are all alike.
            alike = ears.primary is None and not control.coefficients.any()
            for rows, metrics in groups if self._first_equal[name] == name else []:
                for part in np.array_split(rows, 1 if alike else -(-len(rows) // _PATHS_PER_TASK)):
                    # As bytes, or torch would move the tensors to shared memory.
                    task = pickle.dumps(control), part[:1] if alike else part, metrics
                    self._parts[self._pool.submit(_score, task)] = name, part

    def results(self, spec: ssanc.Spec) -> dict[str, Any]:
        """`spec` has the design scene's betas, so that the cost is the one that was minimised, on other audio."""
        ears, cost = self._ears, ssanc.ExpectedCost(self._scene, spec, check_stability=False)
        loops = {name: _loop_results(ears, self._filters[name], cost) for name in self._first_equal.values()}
        scores = {name: ssanc.Scores(self._metrics, len(ears.paths)) for name in loops}
        with progress_bar("Scoring", len(loops) * len(ears.paths)) as bar:
            for future in futures.as_completed(self._parts):
                (name, rows), part = self._parts[future], future.result()
                for metric, values in part.items():
                    scores[name][metric][rows] = values
                scores[name].stable[rows], scores[name].margin[rows] = part.stable, part.margin
                scores[name].missing |= part.missing
                bar.advance(bar.task_ids[0], len(rows))
        results = {
            name: _summaries(ears, self._filters[name], costs, scores[name]) | others
            for name, (costs, others) in loops.items()
        }
        talking = self._scene.has_talker
        return {
            "missing": {metric: reason for each in scores.values() for metric, reason in sorted(each.missing.items())},
            "ears": {"design": ears.design.tolist(), "held_out": ears.held_out.tolist()},
            "sample_rate": ears.sample_rate,
            "feedback": ears.at(ears.design).feedback_state,
            "designs": {
                name: {"mu": control.spec.mu if control.spec and talking else None} | results[self._first_equal[name]]
                for name, control in self._filters.items()
            },
        }


def chip_results(
    control: Filter, chip: ssanc.Chip, others: list[Filter], scene: ssanc.Scene, ears: SplitEars, spec: ssanc.Spec
) -> dict[str, Any]:
    """The chip's settings, and the scores of biquads of each size on the fairest ears."""
    sizes = []
    for each in sorted([control, *others], key=lambda each: each.multiplications()):
        scores = ssanc.evaluate(each, scene, ears.at(ears.shown), spec=spec)
        size = {"biquads": each.stages().sections(), "multiplications": each.multiplications()}
        sizes.append(size | {"unstable": np.sum(~scores.stable)} | {name: spread(scores[name]) for name in scores})
    settings = chip.settings(spec, scene.sample_rate)
    return settings | {"word": chip.word, "measured_to": scene.sample_rate / 2, "sizes": sizes}


def _sound_alike(first: Filter, second: Filter) -> bool:
    parts = ([*each.stages(), each.model(), each.sample_rate] for each in (first, second))
    return all(np.array_equal(*pair) for pair in zip(*parts, strict=True))


def _score(shared: SharedData, task: tuple[bytes, Array, list[str]]) -> ssanc.Scores:
    (scene, ears, spec), (control, rows, metrics) = shared, task
    return ssanc.evaluate(pickle.loads(control), scene, ears.at(rows), "closed", metrics, spec=spec)


@torch.no_grad()
def _loop_results(ears: SplitEars, control: Filter, cost: ssanc.ExpectedCost) -> tuple[Array, dict[str, Any]]:
    """What needs no audio: each path's cost, and the other entries."""
    checked, guard = ears.checked_ears(ears.design), None
    if ears.guard is not None:
        guard_check = ssanc.stability(control, checked[len(ears.design) :])
        margins = margins_of_stable(control, checked[len(ears.design) :], guard_check.stable)
        guard = _loop_summary(guard_check, margins, slice(None)) | {"per_path": _per_path(guard_check, margins)}
    others = {
        "guard": guard,
        "mix_margin": ssanc.mix_margin(control, checked),
        "multiplications": control.multiplications(),
    }
    return cost.terms(control, ears[:]).costs.numpy(), others


def _summaries(ears: SplitEars, control: Filter, costs: Array, scores: ssanc.Scores) -> dict[str, Any]:
    values = {"cost": np.where(scores.stable, costs, np.nan), **scores}
    check = ssanc.Stability(scores.stable, scores.margin)
    margins = margins_of_stable(control, ears[:], scores.stable)
    groups = {
        group: _loop_summary(check, margins, indices)
        | {name: spread(per_path[indices]) for name, per_path in values.items()}
        for group, indices in (("design", ears.design), ("held_out", ears.held_out))
    }
    return groups | {"per_path": _per_path(check, margins) | values}


def _per_path(check: ssanc.Stability, margins: LoopMargins) -> dict[str, Array]:
    return {"stable": check.stable, "margin": check.margin, "gain_margin": margins.gain, "delay_margin": margins.delay}


def _loop_summary(check: ssanc.Stability, margins: LoopMargins, rows: Array | slice) -> dict[str, Any]:
    """With the least gain margin (dB) and delay margin (s) of the stable ones; infinite if nothing makes them howl."""
    stable = check.stable[rows]
    return ssanc.Stability(stable, check.margin[rows]).summary() | {
        "gain_margin": margins.gain[rows][stable].min(initial=np.inf),
        "delay_margin": margins.delay[rows][stable].min(initial=np.inf),
    }
