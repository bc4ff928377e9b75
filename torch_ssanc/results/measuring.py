"""Each ear's scores, worked out when they are first asked for, on all cores."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..designs.expected_cost import ExpectedCost
from ..filters import Filter
from ..filters.base import VaryingFilter
from ..fitting.folds import FilterOnEars
from ..loop.margins import margins_of_stable
from ..loop.stability import stability
from ..numerics.threads import one_thread
from ..places import Places
from ..problem import Problem
from ..scene import Scene
from ..scoring.curves import CurveMeter, Curves
from ..scoring.formulas import DEFAULT_METRICS
from ..scoring.from_audio import evaluate
from ..scoring.metrics import METRICS, mean_of_known, over_places
from ..scoring.pesq_estoi import PERCEPTUAL_METRICS, pesq_executor
from ..spec import Spec
from ..support.inputs import Array
from ..support.terminal import is_printing, printing, task
from ..support.workers import open_executor, worker_count

LOOP_COLUMNS = ("stable", "margin", "gain_margin", "delay_margin")
_MEASURED_TOGETHER = (DEFAULT_METRICS, LOOP_COLUMNS[:2], LOOP_COLUMNS[2:])  # since they come from the same work
_EARS_PER_TASK = 16
_SAMPLES_FOR_PROCESSES = 3e6  # on fewer, PESQ takes less time than processes take to start

Part = tuple[dict[str, Array], dict[str, str]]  # some ears' values, and the reasons for those that are missing


class Bench:
    """What a problem's filters are scored on: its evaluation scene and all its ears.

    Args:
        cost_spec: Has the design scene's betas, so that the cost is the one that was minimised, on other audio.
    """

    def __init__(self, problem: Problem, cost_spec: Spec) -> None:
        self.problem = problem
        self.scene = problem.evaluation_scene
        self.ears = problem.ears
        self.cost = ExpectedCost(self.scene, cost_spec, check_stability=False)
        self.cores = worker_count(problem.config.workers, len(self.ears))
        self._progress = is_printing()

    @property
    def places(self) -> list[Scene]:
        return self.scene.scenes if isinstance(self.scene, Places) else [self.scene]

    @contextmanager
    def open(self) -> Iterator[futures.Executor]:
        """Threads, since the work is in NumPy's and SciPy's FFTs. PESQ holds Python's lock, so it gets processes."""
        cores = self.cores
        samples = sum(each.mixture.shape[-1] for each in self.places) / len(self.places)
        with ExitStack() as stack, printing(self._progress), task("Scoring"), one_thread():
            processes = None
            if cores > 1 and len(self.ears) * samples > _SAMPLES_FOR_PROCESSES:
                processes = stack.enter_context(open_executor(cores))
            threads = futures.ThreadPoolExecutor(
                cores + (cores > 1), initializer=pesq_executor.set, initargs=(processes,)
            )
            stack.callback(threads.shutdown, wait=False, cancel_futures=True)
            yield threads

    def curves(self, folds: Iterable[FilterOnEars]) -> Curves | None:
        """Of each filter on those of its ears that are stable."""
        if self.scene.noise is None:
            return None
        parts = []
        for control, rows in folds:
            if len(stable := rows[stability(control, self.ears[rows]).stable]):
                parts.append(self._curve_meter(control, self.ears[stable]))
        if not parts:
            return None
        frequencies, *levels = zip(*parts, strict=True)
        return Curves(frequencies[0], *map(np.vstack, levels))

    @cached_property
    def _curve_meter(self) -> CurveMeter:
        spec = self.problem.spec
        return CurveMeter(self.scene, spec.span(self.ears.reach), spec.inner_gain)

    def measure(self, batch: "Batch") -> Part:
        """The gain margin is in dB, and the delay margin in seconds."""
        control, rows, place, names = batch
        # Without a sound from the loudspeaker, ears that share their leakage are all alike.
        all_alike = self.ears.primary is None and not control.coefficients.any()
        ears = self.ears[rows[:1] if all_alike else rows]
        if metrics := [name for name in names if name in METRICS]:
            scores = evaluate(control, self.places[place], ears, "closed", metrics, spec=self.problem.spec)
            values = {"stable": scores.stable, "margin": scores.margin} | scores
            missing = scores.missing
        else:
            values = dict(vars(stability(control, ears)))
            missing = {}
        if "gain_margin" in names:
            margins = margins_of_stable(control, ears, values["stable"])
            values |= {"gain_margin": margins.gain, "delay_margin": margins.delay}
        if "cost" in names and not isinstance(control, VaryingFilter):  # the cost is that of a fixed filter
            with torch.no_grad():
                values["cost"] = np.where(values["stable"], self.cost.terms(control, ears).costs.numpy(), np.nan)
        return values, missing


class Batch(NamedTuple):
    """One task: some columns of one filter, on some ears in one place."""

    control: Filter
    rows: Array
    place: int
    names: tuple[str, ...]


class Columns(Mapping[str, Array]):
    """`(J,)` values by name, from filters whose ears together are all ears.

    Args:
        reported: The ears that the verdict is on. They are scored in every place, and each other ear in one.
        perceptual_on_all: Whether those other ears get the slow PESQ and ESTOI too.

    Attributes:
        missing: Why columns could not be worked out, as far as they were tried.
    """

    def __init__(
        self,
        bench: Bench,
        filters: Sequence[FilterOnEars],
        names: Sequence[str],
        reported: Array,
        perceptual_on_all: bool = True,
    ) -> None:
        self.missing: dict[str, str] = {}
        self._bench = bench
        self._filters = filters
        self._names = [*LOOP_COLUMNS, *names]
        self._reported = reported
        self._perceptual_on_all = perceptual_on_all
        self._known: dict[str, Array] = {}  # (J, places), NaN where an ear was not scored
        self._started: list[str] = []
        self._pending: list[tuple[Batch, futures.Future[Part]]] = []

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Array:
        if name in METRICS:
            return over_places(name, self._by_ear_and_place(name))
        values = np.fmax.reduce(self._by_ear_and_place(name), axis=-1)  # it is the same in every place
        return values == 1 if name == "stable" else values

    def by_place(self, metric: str) -> Array:
        """`(places,)`: means over the reported ears."""
        return mean_of_known(self._by_ear_and_place(metric)[self._reported].T)

    def start(self, threads: futures.Executor, wanted: Iterable[str]) -> None:
        """Begin to work out those of the `wanted` columns that are not known yet."""
        names = [name for name in wanted if name in self and name not in [*self._known, *self._started]]
        self._started += names
        self._pending += [(batch, threads.submit(self._bench.measure, batch)) for batch in self._batches(names)]

    def collect(self) -> None:
        """Wait for all that was started."""
        shape = len(self._bench.ears), len(self._bench.places)
        found = {name: np.full(shape, np.nan) for name in self._started}
        for batch, future in self._pending:
            values, missing = future.result()
            self.missing |= missing
            for name in batch.names:
                found[name][batch.rows, batch.place] = values.get(name, np.nan)
        self._known |= found
        self.forget_pending()

    def forget_pending(self) -> None:
        self._started = []
        self._pending = []

    def _by_ear_and_place(self, name: str) -> Array:
        if name not in self:
            raise KeyError(name)
        if name in self._started:
            self.collect()
        if name not in self._known:
            together = next((group for group in _MEASURED_TOGETHER if name in group), [name])
            with self._bench.open() as threads, started([self], threads, together):
                self.collect()
        return self._known[name]

    def _batches(self, names: Sequence[str]) -> Iterator[Batch]:
        places = len(self._bench.places)
        for control, rows in self._filters:
            groups: dict[tuple[int, tuple[str, ...]], list[int]] = {}
            for row, place in itertools.product(rows.tolist(), range(places)):
                if due := tuple(name for name in names if self._is_due(name, row, place)):
                    groups.setdefault((place, due), []).append(row)
            for (place, due), ears in groups.items():
                # Each task filters the audio once for all its ears, so there are no more than keep the cores busy.
                count = max(math.ceil(len(ears) / _EARS_PER_TASK) if "pesq" in due else 1, self._bench.cores // places)
                for part in np.array_split(ears, min(count, len(ears))):
                    yield Batch(control, part, place, due)

    def _is_due(self, name: str, row: int, place: int) -> bool:
        """The ears take turns at the places: each has one of its own for what is not worked out in all."""
        is_reported = row in self._reported
        if name in PERCEPTUAL_METRICS and not (is_reported or self._perceptual_on_all):
            return False
        reported_before = int(np.searchsorted(self._reported, row))
        turn = reported_before if is_reported else row - reported_before
        in_every_place = is_reported and name != "pesq" and depends_on_place(name)
        return in_every_place or turn % len(self._bench.places) == place


def depends_on_place(name: str) -> bool:
    return name in METRICS and METRICS[name].plays != "nothing"


@contextmanager
def started(columns: Sequence[Columns], threads: futures.Executor, wanted: Iterable[str]) -> Iterator[None]:
    """The `wanted` columns are worked out in the background, and known on leaving. After an interrupt they are not."""
    columns = list(columns)  # the caller's list may grow meanwhile
    try:
        for each in columns:
            each.start(threads, wanted)
        yield
        for each in columns:
            each.collect()
    finally:
        for each in columns:
            each.forget_pending()
