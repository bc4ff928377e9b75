"""The main job: design, stabilize, refine, score and report."""

from pathlib import Path
from typing import Any

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc.files import write_atomically

from ..configuration.keys import Config
from ..configuration.unpacking import RefineOptions
from ..loading import dump_config
from ..problem import Problem, fingerprint, load_problems
from ..refinement import Devices, refine
from ..refinement.devices import LOG_NAME, write_log
from ..reports.fit import fit_report
from ..reports.tables import comparison_table, missing_reasons, to_json
from ..reports.terminal import say, show, warn
from .run_folder import RunFolder
from .scoring import score_filters

_FILES = ("analytic.safetensors", "stabilized.safetensors", "refined.safetensors", "metrics.json", "report.html")


def fit(config: Config, out: Path | None = None, overwrite: bool = False) -> Path:
    """Run the job and return the folder with its results. With both ears, each has a subfolder."""
    problems = load_problems(config)
    sides = [problem.ear if len(problems) > 1 else "." for problem in problems]
    names = [f"{side}/{name}" for side in sides for name in (*_FILES, LOG_NAME)]
    folder = RunFolder(out, "fit", [*names, "config.yaml"], fingerprint("fit", config, problems), overwrite)
    results = [
        _fit_ear(problem, config, folder.work / side, folder.staging / side)
        for problem, side in zip(problems, sides, strict=True)
    ]
    write_atomically(folder.staging / "config.yaml", dump_config(config))
    folder.publish()
    say(f"Filters, metrics.json and report.html are in {folder.out}")
    for problem, result in zip(problems, results, strict=True):
        if len(problems) > 1:
            say(f"\n{problem.ear.capitalize()} ear", "bold")
        show(comparison_table(result))
    return folder.out


def _fit_ear(problem: Problem, config: Config, work: Path, staging: Path) -> dict[str, Any]:
    say(problem.describe())
    for warning in problem.warnings:
        warn(warning)
    ears, margin = problem.ears, config.refine.margin
    paths, weights = ears.paths[ears.design], ears.weights[ears.design]
    analytic = ssanc.design(problem.scene, paths, problem.spec, weights=weights)
    analytic.record = {
        "design": "analytic",
        "stability": ssanc.stability(analytic, ears.checked(ears.design)).summary(),
    }
    stabilized = ssanc.stabilize(problem.scene, paths, problem.spec, margin, guard=ears.guard, weights=weights)
    options = RefineOptions(config.refine, problem.dummy, problem.nominal).arguments(paths, weights)
    devices = Devices(config.trainer.accelerator, config.trainer.devices, config.trainer.precision)
    refined = refine(
        stabilized,
        problem.scene,
        paths,
        problem.spec,
        margin,
        ears.guard,
        weights=weights,
        devices=devices,
        folder=work,
        **options,
    )
    history = np.array(refined.record.pop("history"), dtype=float)
    if not refined.record["improved"]:
        say("Refinement found nothing better within the margin, so the refined filter is the stabilized one.")
    filters = {"analytic": analytic, "stabilized": stabilized, "refined": refined}
    scene, spec = problem.evaluation_scene, ssanc.resolve(problem.scene, problem.spec, paths.shape[-1])
    results = problem.provenance() | score_filters(filters, scene, ears, spec, config.evaluate.metrics, config.workers)
    results["margin"] = margin
    for reason in missing_reasons(results["missing"]):
        say(reason)
    for name, control in filters.items():
        control.record |= {"ear": problem.ear, "simulated": problem.simulated}
        if len(ears.held_out):
            held_out = results["designs"][name]["held_out"]
            control.record["held_out_stability"] = {key: held_out[key] for key in ("paths", "unstable", "margin")}
        control.save(staging / f"{name}.safetensors")
    write_log(history, staging)
    write_atomically(staging / "metrics.json", to_json(results))
    write_atomically(
        staging / "report.html", fit_report(scene, ears, spec, filters, results, history, dump_config(config))
    )
    return results
