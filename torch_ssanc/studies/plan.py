"""Which scenarios a study holds, cut into tasks that can run anywhere in any order."""

from typing import NamedTuple

import numpy as np

from ..configuration.keys import StudyConfig
from ..data.ears import SplitEars
from ..data.people import folds_by_person
from ..support.inputs import Array

SINGLE_PATH_CASES = ("matched", "mismatched")
_PATHS_PER_TASK = 12


class Plan(NamedTuple):
    """One side's paths, by their indices in the configuration."""

    paths: Array
    folds: list[Array]  # the paths that each fold leaves out
    perceptual_paths: set[int]
    perceptual_pairs: set[tuple[int, int]]  # design path, true path


class Task(NamedTuple):
    """Designs on single paths, if `design_paths` names any; otherwise the designs that serve many ears."""

    ear: str
    mu: float
    design_paths: tuple[int, ...] = ()
    fold: int | None = None  # None designs on all paths

    @property
    def name(self) -> str:
        part = f"path{self.design_paths[0]}" if self.design_paths else f"fold{self.fold}"
        return f"{self.ear}_mu{self.mu!r}_{part}"


def make_plan(ears: SplitEars, settings: StudyConfig) -> Plan:
    paths = ears.design if settings.paths == "design" else np.arange(len(ears.paths))
    rng = np.random.default_rng(settings.seed)
    folds = folds_by_person(paths, ears.people, settings.folds, rng)
    # One sample for every mu and case, so that the curves differ by design and not by draw.
    size = 0 if settings.perceptual == "all" else settings.perceptual
    sampled = rng.choice(paths, min(size, len(paths)), replace=False)
    pairs = len(paths) * (len(paths) - 1)
    first, offset = np.divmod(rng.choice(pairs, min(size, pairs), replace=False), max(len(paths) - 1, 1))
    second = (first + 1 + offset) % len(paths)
    sampled_pairs = zip(paths[first].tolist(), paths[second].tolist(), strict=True)
    return Plan(paths, folds, set(sampled.tolist()), set(sampled_pairs))


def make_tasks(ear: str, plan: Plan, settings: StudyConfig) -> list[Task]:
    tasks = []
    for mu in sorted(set(settings.mu)):
        if any(case not in SINGLE_PATH_CASES for case in settings.cases):
            tasks += [Task(ear, mu, fold=fold) for fold in (None, *range(len(plan.folds)))]
        if any(case in SINGLE_PATH_CASES for case in settings.cases):
            starts = range(0, len(plan.paths), _PATHS_PER_TASK)
            tasks += [Task(ear, mu, tuple(plan.paths[start : start + _PATHS_PER_TASK].tolist())) for start in starts]
    return tasks
