"""Running a study, with each finished task saved so that a killed run loses nothing."""

import functools
import json
from pathlib import Path
from typing import Any

import torch_ssanc as ssanc
from torch_ssanc import InputError
from torch_ssanc.designs.constraints.margin import require_reachable
from torch_ssanc.scoring.pesq_estoi import PERCEPTUAL_METRICS
from torch_ssanc.support.files import write_atomically

from ...configuration.keys import Config
from ...loading import dump_config
from ...problem import Problem, fingerprint, load_problems
from ...reports.study import write_study_report
from ...reports.tables import missing_reasons, to_json
from ...reports.terminal import progress_bar, say, warn
from ...reports.verdict import FEEDBACK
from ..run_folder import RunFolder, open_run
from ..workers import run_locally, run_on_cluster
from .plan import Task, make_plan, make_tasks
from .scenarios import EarStudy, run_task
from .summary import recommend, recommendation_text, scenarios_csv, select, stability_text, summarize


def study(config: Config, out: Path | None = None, overwrite: bool = False) -> Path:
    """Run the study and return the folder with its results."""
    settings = config.study
    if config.modes or config.design.hear_through:
        raise InputError("a study sweeps mu for one talker, so it takes neither modes nor design.hear_through; use fit")
    if not settings.mu or not settings.cases:
        raise InputError("study.mu and study.cases must each have at least one entry")
    if settings.folds == 1:
        raise InputError("study.folds must be at least 2, or 0 for no cross-validation")
    require_reachable(config.refine.margin)
    problems = load_problems(config)
    sides = {problem.ear: _side(problem, config) for problem in problems}
    with open_run(out, "study", fingerprint("study", config, problems), overwrite) as folder:
        summary = _study(config, problems, sides, folder)
    missing, points = summary["missing"], summary["points"]
    for reason in missing_reasons(missing):
        say(reason)
    say(f"scenarios.csv, summary.json, figures and report.html are in {folder.out}")
    for ear, side in sides.items():
        own = select(points, ear=ear)
        say(f"\n{ear.capitalize()} ear", "bold")
        say("\n  ".join(stability_text(own, FEEDBACK[side.ears.at(0).feedback_state])))
        say("\n  ".join(recommendation_text(summary["recommended"][ear], settings.sd_limit)))
    return folder.out


def _study(config: Config, problems: list[Problem], sides: dict[str, EarStudy], folder: RunFolder) -> dict[str, Any]:
    settings = config.study
    notes = {
        problem.ear: [problem.describe(), *problem.journal.facts, *_notes(sides[problem.ear], problem.evaluated_on)]
        for problem in problems
    }
    for ear, problem in zip(sides, problems, strict=True):
        say("\n".join(notes[ear]))
        for warning in problem.warnings:
            warn(warning)
            notes[ear].append(f"Warning: {warning}")
    tasks = [task for ear, side in sides.items() for task in make_tasks(ear, side.plan, settings)]
    results = _run(sides, tasks, settings.scheduler, config.workers, folder.work)
    rows = [row for result in results for row in result["rows"]]
    missing = {name: reason for result in results for name, reason in result["missing"].items()}
    points = sorted(summarize(rows), key=lambda point: settings.cases.index(point["case"]))
    summary: dict[str, Any] = {
        "format_version": 1,
        "simulated": any(problem.simulated for problem in problems),
        "notes": notes,
        "missing": missing,
        "sd_limit": settings.sd_limit,
        "recommended": {ear: recommend(select(points, ear=ear), settings.sd_limit) for ear in sides},
        "points": points,
    }
    write_atomically(folder.staging / "scenarios.csv", scenarios_csv(rows))
    write_atomically(folder.staging / "summary.json", to_json(summary))
    config_text = dump_config(config)
    write_atomically(folder.staging / "config.yaml", config_text)
    render = functools.partial(run_locally, workers=config.workers)
    write_study_report(sides, summary, config_text, folder.staging, render)
    folder.publish()
    return summary


def _side(problem: Problem, config: Config) -> EarStudy:
    scene = problem.scene if config.study.audio == "design" else problem.test_scene
    if not problem.scene.has_talker:
        raise InputError("a study sweeps mu, which has no effect without a talker; use fit")
    if scene is None:
        raise InputError("study.audio is test, but there is no test_scene")
    ssanc.resolve(problem.scene, problem.spec, problem.ears.paths.shape[-1])  # workers then get the statistics ready
    scorer = ssanc.SpectralScorer(scene, problem.ears[:], problem.spec)
    perceptual: list[str] = [name for name in PERCEPTUAL_METRICS if name in config.evaluate.metrics]
    plan = make_plan(problem.ears, config.study)
    return EarStudy(
        problem.scene,
        problem.ears,
        problem.spec,
        config.study,
        problem.refinement,
        problem.limits,
        problem.tolerance,
        perceptual,
        plan,
        scene,
        scorer,
    )


def _notes(side: EarStudy, tested_on: str) -> list[str]:
    settings, plan = side.settings, side.plan
    folds = f"{len(plan.folds)}-fold cross-validation by person" if plan.folds else "no cross-validation"
    audio = "design audio" if settings.audio == "design" else tested_on
    used = f"The study uses {len(plan.paths)} paths, with {folds}, evaluated on the {audio}."
    if settings.paths == "all" and len(side.ears.held_out):
        used += " That includes those of paths.holdout; --study.paths design keeps them out."
    sample = f"a seeded sample of {settings.perceptual} scenarios per case, mu and loop"
    perceptual = "all scenarios" if settings.perceptual == "all" else sample if settings.perceptual else "no scenario"
    return [used, f"PESQ and ESTOI are computed for {perceptual}."]


def _run(
    sides: dict[str, EarStudy], tasks: list[Task], scheduler: str | None, workers: int | None, work: Path
) -> list[dict[str, Any]]:
    """Every task's result, in the order of `tasks`."""
    files = {task: work / f"{task.name}.json" for task in tasks}
    waiting = [task for task in tasks if not files[task].exists()]
    waiting.sort(key=lambda task: bool(task.design_paths) or task.fold is not None)  # the longest first
    if done := len(tasks) - len(waiting):
        say(f"Resuming: {done} of {len(tasks)} tasks are finished already.")
    if scheduler and waiting:
        finished = run_on_cluster(run_task, sides, waiting, scheduler)
    else:
        finished = run_locally(run_task, sides, waiting, workers)
    with progress_bar("Studying", len(tasks), done) as bar:
        for task, result in finished:
            write_atomically(files[task], json.dumps(result))
            bar.advance(bar.task_ids[0])
    return [json.loads(file.read_text()) for file in files.values()]
