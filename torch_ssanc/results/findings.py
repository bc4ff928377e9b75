"""All that is known about one problem's filters. Each part is worked out when it is first asked for, and kept."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..designs.expected_cost import ExpectedCost
from ..filters import Filter
from ..filters.base import VaryingFilter
from ..filters.postfilter import PostFilter
from ..fitting.designing import Designs, fair_baselines, other_sizes
from ..fitting.folds import FilterOnEars, Fold
from ..limits import Tolerance
from ..places import Places
from ..problem import Problem
from ..scoring.pesq_estoi import PERCEPTUAL_METRICS
from ..spec import Spec
from ..support.inputs import Array
from .adaptation import Adaptation, adaptation
from .chip import Music, OnChip, Units, on_chip, over_units, with_music, with_own_voice
from .directivity import Directivity, directivity
from .listening import Example, sound_at_ear
from .measuring import LOOP_COLUMNS, Bench, Columns, started
from .scores import CrossValidated, FilterScores


class Basis(NamedTuple):
    """What the scores rest on, and what the designs were asked for. The defaults serve earlier releases' files."""

    data: str  # one sentence
    simulated: bool
    evaluated_on: str
    ears: dict[str, list[int]]  # the indices `design` and `held_out`
    margin: float
    warnings: list[str]
    understood: list[str] = []  # noqa: RUF012
    people: list[int] = []  # noqa: RUF012
    path_energies: list[float] = []  # noqa: RUF012
    sample_rate: int | None = None
    known_to: float | None = None
    feedback: str = "taken as cancelled"
    limits: dict[str, Any] = {}  # noqa: RUF012
    tolerance: Tolerance = Tolerance()
    sd_target: float | None = None
    passed_gain: float = 0.0
    hear_through: bool = False
    microphone_noise: float | None = None
    places: list[str] = []  # noqa: RUF012 - the kind of each, if the scores are from several
    place_caution: str | None = None
    sd_of_direct_sound: bool = False  # else it is of the talker with the room's echoes
    inner_sensitivity: float = 0.0

    @property
    def group(self) -> str:
        """The fairest ears that one filter has, as a key of `ears`."""
        return "held_out" if self.ears["held_out"] else "design"

    @property
    def group_title(self) -> str:
        """The same as people read it."""
        return self.group.replace("_", "-")


class Words(NamedTuple):
    """A verdict is a heading, the answers to what a wearer would ask, and then the details."""

    verdict: list[str]
    advice: list[str]
    first_detail: int

    @property
    def summary(self) -> list[str]:
        return self.verdict[: self.first_detail]

    @property
    def details(self) -> list[str]:
        return self.verdict[self.first_detail :]


class Findings:
    """A part that does not apply to the problem is `None`, or empty.

    Args:
        cost_spec: As for `Bench`. By default the refined filter's, or else the final one's.

    Attributes:
        final: The name of the filter that the verdict is on.
        filters: Those that are handed out.
        scores: Of those, and of the starts of their descents.
        compared: Whether the FIR designs were made, and so the baselines and the comparisons belong to it.
    """

    words: Words | None = None  # `words_on` keeps them here

    def __init__(
        self, problem: Problem, designs: Designs, folds: Sequence[Fold] = (), cost_spec: Spec | None = None
    ) -> None:
        self.problem = problem
        self.config = problem.config
        self.final = designs.final
        self.filters = {name: each for name, each in designs.filters.items() if not name.endswith("_start")}
        self.filters[self.final] = designs.filters[self.final]  # a user's own file may have any name
        self.history = designs.history
        self.compared = designs.history is not None
        self.design_warnings = designs.warnings
        cost_spec = cost_spec or self.filters["refined" if self.compared else self.final].spec or problem.spec
        self._bench = Bench(problem, cost_spec)
        self._columns: list[Columns] = []
        self.scores = self._scored(designs.filters)
        # Every figure of the verdict comes from these, so that it rests on the ears that the heading names.
        self._fairest = list(folds) or [Fold(self.control, designs.fixed, problem.ears.shown)]
        if folds:
            self._cross_validate(self.final, [FilterOnEars(fold.final, fold.ears) for fold in folds])
        if folds and self.under_postfilter:
            self._cross_validate(self.under_postfilter, [FilterOnEars(fold.fixed, fold.ears) for fold in folds])

    @property
    def control(self) -> Filter:
        return self.filters[self.final]

    @property
    def under_postfilter(self) -> str | None:
        """The name of the filter that the final one is a post-filter over, if both are here."""
        is_over = isinstance(self.control, PostFilter) and len(self.filters) > 1
        return list(self.filters)[-2] if is_over else None

    @property
    def missing(self) -> dict[str, str]:
        """Why metrics could not be computed, as far as they were tried."""
        return {name: reason for each in self._columns for name, reason in sorted(each.missing.items())}

    def title(self, name: str) -> str:
        """A filter's name as people read it."""
        return name.replace("_", " ")

    @property
    def subject(self) -> str:
        """The final filter in a sentence, after "the"."""
        if self.final == "postfilter" and isinstance(self.control, PostFilter):
            return "post-filter"
        return "biquad filter" if self.final == "biquads" else f"{self.title(self.final)} filter"

    @cached_property
    def basis(self) -> Basis:
        problem = self.problem
        return Basis(
            data=problem.describe(),
            simulated=problem.simulated,
            evaluated_on=problem.evaluated_on,
            ears={"design": problem.ears.design.tolist(), "held_out": problem.ears.held_out.tolist()},
            margin=self.config.refine.margin,
            warnings=problem.warnings,
            understood=list(problem.journal.facts),
            people=problem.ears.people.tolist(),
            path_energies=path_energies(problem).tolist(),
            sample_rate=problem.ears.sample_rate,
            known_to=problem.ears.known_to,
            feedback=problem.ears.feedback_state,
            limits=problem.limits.stated(),
            tolerance=problem.tolerance,
            sd_target=problem.sd_target,
            passed_gain=problem.scene.passed_gain(problem.spec),
            hear_through=problem.spec.hear_through,
            microphone_noise=self.config.evaluate.microphone_noise,
            places=problem.evaluation_scene.kinds if isinstance(problem.evaluation_scene, Places) else [],
            place_caution=problem.place_caution,
            inner_sensitivity=problem.spec.inner_sensitivity,
            sd_of_direct_sound=problem.evaluation_scene.direct is not None,
        )

    @cached_property
    def baselines(self) -> dict[str, FilterScores]:
        return self._scored(self._baseline_filters, perceptual_on_all=False)

    @cached_property
    def directions(self) -> Directivity | None:
        if not self._baseline_filters or self.problem.side.surroundings is None:
            return None
        filters = self.filters | self._baseline_filters
        hidden = ("analytic", "plain", "adaptive", "postfilter")
        return directivity({name: each for name, each in filters.items() if name not in hidden}, self.problem)

    @cached_property
    def units(self) -> Units | None:
        """Only for a filter that stands still, since they are worked out from spectra."""
        applies = self.basis.tolerance.affects_loop and self.problem.evaluation_scene.noise is not None
        return (
            over_units(self._fairest, self.problem) if applies and not isinstance(self.control, VaryingFilter) else None
        )

    @cached_property
    def chip(self) -> OnChip | None:
        if self.problem.chip is None:
            return None
        return on_chip([self.filters["biquads"], *(other_sizes(self.problem) if self.compared else [])], self.problem)

    @cached_property
    def music(self) -> Music | None:
        return with_music(self._fairest, self.problem) if self.config.chip.music else None

    @cached_property
    def own_voice(self) -> Array | None:
        """For a chip's filter: the dB that it takes off the wearer's voice, on each ear."""
        return with_own_voice(self._fairest, self.problem) if self.control.stages().sos.size else None

    @cached_property
    def adaptation(self) -> Adaptation | None:
        return adaptation(self._fairest, self.problem) if self.config.chip.shapes else None

    @cached_property
    def example(self) -> Example:
        """The sound at the ear that has the median cost among those of the verdict."""
        scene = self.problem.evaluation_scene
        ears = self.problem.ears
        ranked = self.filters.get("refined", self.control)
        cost = ExpectedCost(scene, ranked.spec or self.problem.spec, check_stability=False)
        costs = cost.terms(ranked, ears[ears.shown]).costs
        typical = int(ears.shown[int(costs.argsort()[(len(costs) - 1) // 2])])
        return Example(typical, sound_at_ear(scene.to_hear(), self.problem.spec, self.filters, ears[typical]))

    def measure(self, perceptual: bool) -> None:
        """Work out all scores in one pass, which is faster than asking for them one by one."""
        with self.measuring(perceptual):
            pass

    @contextmanager
    def measuring(self, perceptual: bool) -> Iterator[None]:
        """All scores are worked out in the background, and known on leaving; PESQ and ESTOI only if `perceptual`."""
        wanted = [*LOOP_COLUMNS, "cost", *self.problem.metrics]
        wanted = [name for name in wanted if perceptual or name not in PERCEPTUAL_METRICS]
        with self._bench.open() as threads, started(self._columns, threads, wanted):
            baselines = [scores.columns for scores in self.baselines.values()]  # designed while the others are scored
            with started(baselines, threads, wanted):
                yield

    @cached_property
    def _baseline_filters(self) -> dict[str, Filter]:
        wanted = self.compared and self.config.evaluate.baselines
        return fair_baselines(self.problem, self.filters["refined"]) if wanted else {}

    def _cross_validate(self, name: str, folds: Sequence[FilterOnEars]) -> None:
        self.scores[name].cross_validated = scores = CrossValidated(self._bench, folds)
        self._columns.append(scores.columns)

    def _scored(self, filters: Mapping[str, Filter], perceptual_on_all: bool = True) -> dict[str, FilterScores]:
        """Filters that are equal share their columns, so they are scored once."""
        everyone = np.arange(len(self.problem.ears))
        columns: dict[str, Columns] = {}
        for name, control in filters.items():
            twin = next((other for other in columns if _sound_alike(filters[other], control)), None)
            if twin is None:
                names = ["cost", *self.problem.metrics]
                self._columns.append(
                    Columns(
                        self._bench,
                        [FilterOnEars(control, everyone)],
                        names,
                        self.problem.ears.shown,
                        perceptual_on_all,
                    )
                )
            columns[name] = self._columns[-1] if twin is None else columns[twin]
        return {name: FilterScores(self._bench, control, columns[name]) for name, control in filters.items()}


class SavedFilterFindings(Findings):
    """Of a user's own filter, which this problem's limits and tolerances did not shape."""

    def __init__(self, problem: Problem, name: str, control: Filter, cost_spec: Spec) -> None:
        super().__init__(problem, Designs({name: control}), cost_spec=cost_spec)
        self.basis = self.basis._replace(limits={}, tolerance=Tolerance(), sd_target=None)

    def title(self, name: str) -> str:
        return name


def path_energies(problem: Problem) -> Array:
    """`(J,)`, by which a loaded result knows its paths again."""
    return np.sum(problem.ears.paths**2, axis=-1)


def _sound_alike(first: Filter, second: Filter) -> bool:
    mine, theirs = ([*each.state_dict().values(), each.latencies, each.sample_rate] for each in (first, second))
    return type(first) is type(second) and all(np.array_equal(*pair) for pair in zip(mine, theirs, strict=True))
