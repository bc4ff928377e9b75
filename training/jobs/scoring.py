"""Scoring filters on a run's ears: the contents of metrics.json."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

import torch_ssanc as ssanc
from torch_ssanc.filters import Filter
from torch_ssanc.loop.margins import margins_of_stable
from torch_ssanc.scoring.curves import CurveMeter
from torch_ssanc.scoring.pesq_estoi import PERCEPTUAL_METRICS
from torch_ssanc.scoring.units import score_units
from torch_ssanc.support.inputs import Array

from ..data.ears import SplitEars
from ..reports.tables import spread
from ..reports.terminal import progress_bar
from .workers import Pool, open_pool

_PATHS_PER_TASK = 16
_SAMPLES_FOR_PROCESSES = 2e7  # fewer take less time to score than processes take to start


class Bench(NamedTuple):
    """What filters are scored on. `spec` gives the speech target."""

    scene: ssanc.Scene
    ears: SplitEars
    spec: ssanc.Spec


class EarScores:
    """One filter's values on each ear, which can be filled in by parts."""

    def __init__(self, count: int) -> None:
        self.loop = {name: np.zeros(count) for name in ("margin", "gain_margin", "delay_margin")}
        self.stable, self.missing = np.ones(count, dtype=bool), dict[str, str]()
        self.metrics: dict[str, Array] = {}

    @classmethod
    def of(cls, control: Filter, ears: ssanc.Ears, check: ssanc.Stability | ssanc.Scores) -> "EarScores":
        """It adds the gain margin in dB and the delay margin in s, infinite where nothing makes the loop howl."""
        found, margins = cls(len(ears)), margins_of_stable(control, ears, check.stable)
        found.stable = check.stable
        found.loop = {"margin": check.margin, "gain_margin": margins.gain, "delay_margin": margins.delay}
        if isinstance(check, ssanc.Scores):
            found.metrics, found.missing = dict(check), check.missing
        return found

    def fill(self, rows: Array, part: "EarScores") -> None:
        self.stable[rows] = part.stable
        self.missing |= part.missing
        for mine, theirs in ((self.loop, part.loop), (self.metrics, part.metrics)):
            for name, values in theirs.items():
                mine.setdefault(name, np.full(len(self.stable), np.nan))[rows] = values

    def per_path(self) -> dict[str, Array]:
        return {"stable": self.stable} | self.loop | self.metrics

    def summary(self, rows: Array | slice = slice(None)) -> dict[str, Any]:
        """Each margin is the least among the stable ears."""
        stable = self.stable[rows]
        margins = {name: values[rows][stable].min(initial=np.inf) for name, values in self.loop.items()}
        metrics = {name: spread(values[rows]) for name, values in self.metrics.items()}
        return margins | ssanc.Stability(stable, self.loop["margin"][rows]).summary() | metrics


@contextmanager
def open_scoring(
    bench: Bench, metrics: Sequence[str], workers: int | None, filters: int, other_tasks: int = 0
) -> Iterator["Scoring"]:
    """For about so many `filters`. Its pool also has room for so many long tasks of another kind."""
    is_long = other_tasks or filters * len(bench.ears) * bench.scene.mixture.shape[-1] > _SAMPLES_FOR_PROCESSES
    tasks = filters * -(-len(bench.ears) // _PATHS_PER_TASK) + other_tasks
    with open_pool(bench, workers if is_long else 1, tasks) as pool:
        yield Scoring(bench, metrics, pool)


class Scoring:
    """Scores filters in the background as they are added. Equal ones are scored once."""

    def __init__(self, bench: Bench, metrics: Sequence[str], pool: Pool) -> None:
        self._bench, self._metrics, self.pool = bench, metrics, pool
        self._filters: dict[str, Filter] = {}
        self._first_equal: dict[str, str] = {}
        self._parts: dict[futures.Future[EarScores], tuple[str, Array]] = {}

    def add(self, filters: Mapping[str, Filter], perceptual_on_all: bool = True) -> None:
        """Those whose names are new. The slow PESQ and ESTOI are for all ears, or for those of the verdict alone."""
        ears, everything = self._bench.ears, list(self._metrics)
        groups = [(np.arange(len(ears)), everything)]
        if not perceptual_on_all and len(ears.held_out):
            quick = [name for name in everything if name not in PERCEPTUAL_METRICS]
            groups = [(ears.held_out, everything), (ears.design, quick)]
        for name in (name for name in filters if name not in self._filters):
            self._filters[name] = control = filters[name]
            self._first_equal[name] = next(key for key, each in self._filters.items() if _sound_alike(each, control))
            if self._first_equal[name] != name:
                continue
            # Without a sound from the loudspeaker, ears that share their leakage are all alike.
            alike = ears.primary is None and not control.coefficients.any()
            for rows, metrics in groups:
                for part in np.array_split(rows, 1 if alike else -(-len(rows) // _PATHS_PER_TASK)):
                    # As bytes, or torch would move the tensors to shared memory.
                    task = pickle.dumps(control), part[:1] if alike else part, metrics
                    self._parts[self.pool.submit(_score_task, task)] = name, part

    def results(self, spec: ssanc.Spec) -> dict[str, Any]:
        """`spec` has the design scene's betas, so that the cost is the one that was minimised, on other audio."""
        scene, ears, _ = self._bench
        cost = ssanc.ExpectedCost(scene, spec, check_stability=False)
        loops = {
            name: _loop_results(ears, self._filters[name], cost) for name in dict.fromkeys(self._first_equal.values())
        }
        scores = {name: EarScores(len(ears)) for name in loops}
        for name, (costs, _) in loops.items():
            scores[name].metrics = {"cost": costs} | ssanc.Scores(self._metrics, len(ears))
        with progress_bar("Scoring", len(loops) * len(ears)) as bar:
            for future in futures.as_completed(self._parts):
                name, rows = self._parts[future]
                scores[name].fill(rows, future.result())
                bar.advance(bar.task_ids[0], len(rows))
        results = {}
        for name, found in scores.items():
            found.metrics["cost"][~found.stable] = np.nan
            groups = {"design": found.summary(ears.design), "held_out": found.summary(ears.held_out)}
            results[name] = groups | {"per_path": found.per_path()} | loops[name][1]
        return {
            "missing": {metric: reason for each in scores.values() for metric, reason in sorted(each.missing.items())},
            "ears": {"design": ears.design.tolist(), "held_out": ears.held_out.tolist()},
            "people": ears.people.tolist(),
            "sample_rate": ears.sample_rate,
            "feedback": ears.feedback_state,
            "designs": {
                name: {"mu": control.spec.mu if control.spec and scene.has_talker else None}
                | results[self._first_equal[name]]
                for name, control in self._filters.items()
            },
        }


def score(bench: Bench, control: Filter, rows: Array, metrics: Sequence[str]) -> EarScores:
    ears = bench.ears[rows]
    return EarScores.of(control, ears, ssanc.evaluate(control, bench.scene, ears, "closed", metrics, spec=bench.spec))


def add_curves(designs: dict[str, Any], filters: Mapping[str, Filter], bench: Bench) -> None:
    """Give each of these designs its `curves`, on the stable ones of the fairest ears."""
    if bench.scene.noise is None:
        return
    meter = curve_meter(bench)
    for name, control in filters.items():
        rows = bench.ears.shown[designs[name]["per_path"]["stable"][bench.ears.shown]]
        if len(rows):
            designs[name]["curves"] = meter(control, bench.ears[rows])._asdict()


def curve_meter(bench: Bench) -> CurveMeter:
    return CurveMeter(bench.scene, bench.spec.span(bench.ears.reach))


def unit_results(control: Filter, bench: Bench, tolerance: ssanc.Tolerance) -> dict[str, Any]:
    """The entry `units`, the spread over manufactured units on the fairest ears. An adaptive filter trims itself."""
    if not tolerance.affects_loop or bench.scene.noise is None or isinstance(control, ssanc.AdaptiveFilter):
        return {}
    units = score_units(control, bench.scene, bench.ears[bench.ears.shown], bench.spec, tolerance)
    summaries = {
        state: {name: spread(values) for name, values in scores.items()}
        for state, scores in (("as_made", units.as_made), ("trimmed", units.trimmed))
    }
    return {"units": summaries | {"unsafe_ears": units.unsafe_ears}}


def chip_results(control: Filter, chip: ssanc.Chip, others: list[Filter], bench: Bench) -> dict[str, Any]:
    """The chip's settings, and the scores of biquads of each size on the fairest ears."""
    scene, ears, spec = bench
    sizes = []
    for each in sorted([control, *others], key=lambda each: each.multiplications()):
        scores = ssanc.evaluate(each, scene, ears.at(ears.shown), spec=spec)
        size = {"biquads": each.stages().sections(), "multiplications": each.multiplications()}
        sizes.append(size | {"unstable": np.sum(~scores.stable)} | {name: spread(scores[name]) for name in scores})
    settings = chip.settings(spec, scene.sample_rate)
    return settings | {"word": chip.word, "measured_to": bench.ears.known_to or scene.sample_rate / 2, "sizes": sizes}


def _sound_alike(first: Filter, second: Filter) -> bool:
    mine, theirs = ([*each.state_dict().values(), each.latencies, each.sample_rate] for each in (first, second))
    return type(first) is type(second) and all(np.array_equal(*pair) for pair in zip(mine, theirs, strict=True))


def _score_task(bench: Bench, task: tuple[bytes, Array, list[str]]) -> EarScores:
    control, rows, metrics = task
    return score(bench, pickle.loads(control), rows, metrics)


@torch.no_grad()
def _loop_results(ears: SplitEars, control: Filter, cost: ssanc.ExpectedCost) -> tuple[Array, dict[str, Any]]:
    """What needs no audio: each path's cost, and the other entries."""
    checked, guard = ears.checked_ears(ears.design), None
    if ears.guard is not None:
        guard_ears = checked[len(ears.design) :]
        found = EarScores.of(control, guard_ears, ssanc.stability(control, guard_ears))
        guard = found.summary() | {"per_path": found.per_path()}
    others = {
        "guard": guard,
        "mix_margin": ssanc.mix_margin(control, checked),
        "multiplications": control.multiplications(),
    }
    if isinstance(control, ssanc.AdaptiveFilter):  # the cost is that of a fixed filter
        return np.full(len(ears), np.nan), others
    return cost.terms(control, ears[:]).costs.numpy(), others
