"""Running a study. Given a folder, each finished task is saved there, so that a killed run loses nothing."""

import json
from collections.abc import Sequence
from pathlib import Path

from ..configuration.keys import Config
from ..designs.constraints.margin import require_reachable
from ..designs.quadratic_form import resolve
from ..errors import InputError
from ..problem import Problem, load_problems
from ..results.verdict import FEEDBACK, simulated_mark
from ..scoring.from_spectra import SpectralScorer
from ..support.files import write_atomically
from ..support.terminal import say, say_all, task
from ..support.workers import run_locally, run_on_cluster
from .plan import Task, make_plan, make_tasks
from .scenarios import EarStudy, Scenario, run_task
from .summary import recommend, recommendation_text, select, stability_text, summarize, sweep_table


def prepared_sides(config: Config, known: Sequence[Problem] = ()) -> dict[str, EarStudy]:
    """By the side's name, with all that can be refused before the work begins."""
    if config.modes or config.design.hear_through:
        raise InputError("a study sweeps mu for one talker, so it takes neither modes nor design.hear_through; use fit")
    if not config.study.mu or not config.study.cases:
        raise InputError("study.mu and study.cases must each have at least one entry")
    if config.study.folds == 1:
        raise InputError("study.folds must be at least 2, or 0 for no cross-validation")
    require_reachable(config.refine.margin)
    sides = {}
    for problem in load_problems(config, known):
        scene = problem.scene if config.study.audio == "design" else problem.test_scene
        if not problem.scene.has_talker:
            raise InputError("a study sweeps mu, which has no effect without a talker; use fit")
        if scene is None:
            raise InputError("study.audio is test, but there is no test_scene")
        resolve(problem.scene, problem.spec, problem.ears.paths.shape[-1])  # workers then get the statistics ready
        scorer = SpectralScorer(scene, problem.ears[:], problem.spec)
        sides[problem.ear] = EarStudy(problem, make_plan(problem.ears, config.study), scene.to_hear(), scorer)
    return sides


class Sweep:
    """The part of a `Study` that needs no files. Making one runs it; `work` is the folder for finished tasks."""

    def __init__(self, config: Config, sides: dict[str, EarStudy], work: Path | None = None) -> None:
        self.config = config
        self.sides = sides
        for side in sides.values():
            say_all(notes_on(side), side.problem.warnings)
        results = _run(sides, config, work)
        self.scenarios = [Scenario(*row) for rows, _ in results for row in rows]
        self.missing = {name: reason for _, missing in results for name, reason in missing.items()}
        order: list[str] = list(config.study.cases)
        self.points = sorted(summarize(self.scenarios), key=lambda point: order.index(point.case))
        self.recommended = {ear: recommend(select(self.points, ear=ear), config.study.sd_limit) for ear in sides}
        self.warnings = list(dict.fromkeys(text for side in sides.values() for text in side.problem.warnings))
        self.simulated = any(side.problem.simulated for side in sides.values())

    @property
    def verdict(self) -> str:
        """For each side: from which mu on each design howls, and which mu to use."""
        paragraphs = []
        for ear in self.sides:
            paragraphs.append("\n".join([f"{ear.capitalize()} ear", *map("\n  ".join, words_on_side(self, ear))]))
        return "\n\n".join(paragraphs)

    def __repr__(self) -> str:
        return f"<Study of {len(self.scenarios)} scenarios>"

    def _repr_html_(self) -> str:
        mark = simulated_mark(self.simulated)
        tables = {ear: sweep_table(select(self.points, ear=ear)).html() for ear in self.sides}
        return "".join(f"<h4>{ear.capitalize()} ear{mark}</h4>{table}" for ear, table in tables.items())


def words_on_side(study: Sweep, ear: str) -> tuple[list[str], list[str]]:
    """The lines on stability, and those of the recommendation."""
    stable = stability_text(select(study.points, ear=ear), FEEDBACK[study.sides[ear].problem.ears.feedback_state])
    return stable, recommendation_text(study.recommended[ear], study.config.study.sd_limit)


def notes_on(side: EarStudy) -> list[str]:
    """The data, and how the study uses it."""
    problem = side.problem
    settings = problem.config.study
    folds = f"{len(side.plan.folds)}-fold cross-validation by person" if side.plan.folds else "no cross-validation"
    audio = "design audio" if settings.audio == "design" else problem.evaluated_on
    used = f"The study uses {len(side.plan.paths)} paths, with {folds}, evaluated on the {audio}."
    if settings.paths == "all" and len(problem.ears.held_out):
        used += " That includes those of paths.holdout; --study.paths design keeps them out."
    sample = f"a seeded sample of {settings.perceptual} scenarios per case, mu and loop"
    perceptual = "all scenarios" if settings.perceptual == "all" else sample if settings.perceptual else "no scenario"
    return [problem.describe(), *problem.journal.facts, used, f"PESQ and ESTOI are computed for {perceptual}."]


def _run(sides: dict[str, EarStudy], config: Config, work: Path | None) -> list[tuple[list[Scenario], dict[str, str]]]:
    """What `run_task` gives for every task, in the order of the plan."""
    tasks = [each for ear, side in sides.items() for each in make_tasks(ear, side.plan, config.study)]
    files: dict[Task, Path] = {each: work / f"{each.name}.json" for each in tasks} if work else {}
    results = {each: json.loads(file.read_text()) for each, file in files.items() if file.exists()}
    if results:
        say(f"Resuming: {len(results)} of {len(tasks)} tasks are finished already.")
    waiting = [each for each in tasks if each not in results]
    waiting.sort(key=lambda each: bool(each.design_paths) or each.fold is not None)  # the longest first
    if config.study.scheduler and waiting:
        finished = run_on_cluster(run_task, sides, waiting, config.study.scheduler)
    else:
        finished = run_locally(run_task, sides, waiting, config.workers)
    with task("Studying", len(tasks)) as advance:
        for each, result in finished:
            results[each] = result
            if work:
                write_atomically(files[each], json.dumps(result))
            advance(len(results))
    return [results[each] for each in tasks]
