"""Each ear's scores, worked out when they are first asked for, on all cores."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent import futures
from contextlib import ExitStack, contextmanager
from functools import cached_property

import numpy as np
import torch

from ..designs.expected_cost import ExpectedCost
from ..filters import Filter
from ..filters.adaptive import AdaptiveFilter
from ..fitting.folds import FilterOnEars
from ..loop.margins import margins_of_stable
from ..loop.stability import stability
from ..numerics.threads import one_thread
from ..problem import Problem
from ..scoring.curves import CurveMeter, Curves
from ..scoring.formulas import DEFAULT_METRICS
from ..scoring.from_audio import evaluate
from ..scoring.pesq_estoi import PERCEPTUAL_METRICS, pesq_executor
from ..spec import Spec
from ..support.inputs import Array
from ..support.terminal import is_printing, printing, task
from ..support.workers import open_executor, worker_count

LOOP_COLUMNS = ("stable", "margin", "gain_margin", "delay_margin")
_EARS_PER_TASK = 16
_SAMPLES_FOR_PROCESSES = 5e6  # on fewer, PESQ takes less time than processes take to start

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

    @contextmanager
    def open(self) -> Iterator[futures.Executor]:
        """Threads, since the work is in NumPy's and SciPy's FFTs. PESQ holds Python's lock, so it gets processes."""
        cores = self.cores
        with ExitStack() as stack, printing(self._progress), task("Scoring"), one_thread():
            processes = None
            if cores > 1 and len(self.ears) * self.scene.mixture.shape[-1] > _SAMPLES_FOR_PROCESSES:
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
        return CurveMeter(self.scene, self.problem.spec.span(self.ears.reach))

    def measure(self, control: Filter, rows: Array, names: Sequence[str]) -> Part:
        """The columns `names` on the ears at `rows`. The gain margin is in dB and the delay margin in seconds."""
        ears = self.ears[rows]
        if metrics := [name for name in names if name not in (*LOOP_COLUMNS, "cost")]:
            scores = evaluate(control, self.scene, ears, "closed", metrics, spec=self.problem.spec)
            values = {"stable": scores.stable, "margin": scores.margin} | scores
            missing = scores.missing
        else:
            values = dict(vars(stability(control, ears)))
            missing = {}
        if "gain_margin" in names:
            margins = margins_of_stable(control, ears, values["stable"])
            values |= {"gain_margin": margins.gain, "delay_margin": margins.delay}
        if "cost" in names and not isinstance(control, AdaptiveFilter):  # the cost is that of a fixed filter
            with torch.no_grad():
                values["cost"] = np.where(values["stable"], self.cost.terms(control, ears).costs.numpy(), np.nan)
        return values, missing


class Columns(Mapping[str, Array]):
    """`(J,)` values by name. Together the `folds` cover all ears; a single filter is one fold of all of them.

    Args:
        perceptual_ears: The slow PESQ and ESTOI are only for these. By default for all.

    Attributes:
        known: The columns that are worked out so far.
        missing: Why some of those could not be.
    """

    def __init__(
        self, bench: Bench, folds: Sequence[FilterOnEars], names: Sequence[str], perceptual_ears: Array | None = None
    ) -> None:
        self.known: dict[str, Array] = {}
        self.missing: dict[str, str] = {}
        self._bench = bench
        self._folds = folds
        self._names = [*LOOP_COLUMNS, *names]
        self._perceptual_ears = np.arange(len(bench.ears)) if perceptual_ears is None else perceptual_ears
        self._started: list[str] = []
        self._pending: list[tuple[Array, futures.Future[Part]]] = []

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> Array:
        if name not in self:
            raise KeyError(name)
        if name in self._started:
            self.collect()
        if name not in self.known:
            # What comes from the same signals is worked out with it.
            together = next((group for group in (DEFAULT_METRICS, LOOP_COLUMNS[2:]) if name in group), [name])
            with self._bench.open() as threads, started([self], threads, together):
                self.collect()
        return self.known[name]

    def start(self, threads: futures.Executor, wanted: Iterable[str]) -> None:
        """Begin to work out those of the `wanted` columns that are not known yet."""
        names = [name for name in wanted if name in self and name not in [*self.known, *self._started]]
        self._started += names
        quick = [name for name in names if name not in PERCEPTUAL_METRICS]
        for control, rows in self._folds if names else []:
            perceptual = np.isin(rows, self._perceptual_ears) | (quick == names)
            # Without a sound from the loudspeaker, ears that share their leakage are all alike.
            alike = self._bench.ears.primary is None and not control.coefficients.any()
            for group, own in ((rows[perceptual], names), (rows[~perceptual], quick)):
                size = _EARS_PER_TASK if own != quick else math.ceil(len(group) / self._bench.cores)
                for part in np.array_split(group, 1 if alike else math.ceil(len(group) / size)) if len(group) else []:
                    future = threads.submit(self._bench.measure, control, part[:1] if alike else part, own)
                    self._pending.append((part, future))

    def collect(self) -> None:
        """Wait for all that was started."""
        found = {name: np.full(len(self._bench.ears), np.nan) for name in self._started}
        for rows, future in self._pending:
            values, missing = future.result()
            self.missing |= missing
            for name, column in values.items():
                found.setdefault(name, np.full(len(self._bench.ears), np.nan))[rows] = column
        if "stable" in found:
            found["stable"] = found["stable"] == 1
        self.known |= found
        self.forget_pending()

    def forget_pending(self) -> None:
        self._started = []
        self._pending = []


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
