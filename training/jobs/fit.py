"""The main job: design, stabilize, refine, score and report."""

from pathlib import Path
from typing import Any

import numpy as np

from torch_ssanc.files import write_atomically

from ..configuration.keys import Config
from ..loading import dump_config
from ..problem import Problem, fingerprint, load_problems
from ..refinement import Devices
from ..refinement.log import LOG_NAME, write_log
from ..reports.fit import fit_report
from ..reports.tables import to_json
from ..reports.terminal import say, show_results, warn
from ..reports.verdict import add_verdict
from .designing import Brief, add_biquads, baseline_designs, closed_forms, other_sizes, refined_design
from .directivity import directivity
from .run_folder import RunFolder
from .scoring import chip_results, score_filters

_FILES = ("analytic.safetensors", "stabilized.safetensors", "refined.safetensors", "metrics.json", "report.html")


def fit(config: Config, out: Path | None = None, overwrite: bool = False) -> Path:
    """Run the job and return the folder with its results. With both ears, each has a subfolder."""
    problems = load_problems(config)
    sides = [problem.ear if len(problems) > 1 else "." for problem in problems]
    names = [f"{side}/{name}" for side in sides for name in (*_FILES, LOG_NAME, "biquads.safetensors")]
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
        show_results(result)
    return folder.out


def _fit_ear(problem: Problem, config: Config, work: Path, staging: Path) -> dict[str, Any]:
    say(problem.describe())
    for warning in problem.warnings:
        warn(warning)
    ears, scene, margin = problem.ears, problem.evaluation_scene, config.refine.margin
    paths, weights = ears.at(ears.design), ears.weights[ears.design]
    brief = Brief(
        problem.scene, paths, problem.spec, margin, ears.guard_ears, weights, problem.limits, problem.sd_target
    )
    options = problem.refinement.arguments(paths.secondary, weights)
    devices = Devices(config.trainer.accelerator, config.trainer.devices, config.trainer.precision)

    designs, start = closed_forms(brief)
    refined = designs.filters["refined"] = refined_design(brief, start, options | {"devices": devices, "folder": work})
    history = np.array(refined.record.pop("history"), dtype=float)
    if not refined.record["improved"]:
        say("Refinement found nothing better within the margin, so the refined filter is the stabilized one.")
    if problem.chip is not None:
        say("Designing biquads.")
        add_biquads(designs, brief, problem.chip, config.chip.starts, config.chip.seed)
    filters, baselines = designs.filters, baseline_designs(brief, refined)

    spec = refined.spec or problem.spec
    results = problem.provenance() | score_filters(
        filters | baselines, scene, ears, spec, problem.metrics, config.workers
    )
    results["baselines"] = {name: results["designs"].pop(name) for name in baselines}
    results |= {"margin": margin, "limits": problem.limits.stated(), "sd_target": problem.sd_target}
    if problem.surroundings is not None:
        shown = {
            name: control
            for name, control in (filters | baselines).items()
            if name not in ("analytic", "plain", "biquads_start")
        }
        results["directions"] = directivity(shown, problem.surroundings, scene, ears, spec)
    if problem.chip is not None:
        sizes = other_sizes(brief, problem.chip, config.chip.compare, config.chip.starts, config.chip.seed)
        results["chip"] = chip_results(filters["biquads"], problem.chip, list(sizes.values()), scene, ears, spec)
    add_verdict(results, "refined" if problem.chip is None else "biquads", designs.warnings)
    filters.pop("biquads_start", None)

    for name, control in filters.items():
        control.record |= {"ear": problem.ear, "simulated": problem.simulated}
        if len(ears.held_out):
            held_out = results["designs"][name]["held_out"]
            control.record["held_out_stability"] = {key: held_out[key] for key in ("paths", "unstable", "margin")}
        control.save(staging / f"{name}.safetensors")
    write_log(history, staging)
    write_atomically(staging / "metrics.json", to_json(results))
    page = fit_report(scene, ears, spec, filters, results, history, dump_config(config))
    write_atomically(staging / "report.html", page)
    return results
