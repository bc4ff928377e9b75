"""The main job: design, stabilize, refine, score and report."""

from pathlib import Path
from typing import Any

import numpy as np

from torch_ssanc import ControlFilter
from torch_ssanc.designs.refining import refined_design
from torch_ssanc.designs.request import DesignRequest
from torch_ssanc.support.files import write_atomically

from ..configuration.keys import Config
from ..loading import dump_config
from ..problem import Problem, fingerprint, load_problems
from ..refinement import Devices
from ..refinement.log import write_log
from ..refinement.runner import ResumingRunner
from ..reports.attenuation import curves_csv
from ..reports.fit import detail_sections, fit_report
from ..reports.tables import to_json
from ..reports.terminal import say, show_data, show_results
from ..reports.verdict import add_verdict
from .cross_validation import CrossValidation
from .designing import Recipe, add_biquads, blamed_on_target, closed_forms, fair_baselines, other_sizes
from .directivity import directivity
from .earbud import earbud_results, note_scores
from .modes import fit_modes
from .run_folder import open_run
from .scoring import Bench, add_curves, chip_results, open_scoring, unit_results


def fit(config: Config, out: Path | None = None, overwrite: bool = False, full_table: bool = False) -> Path:
    """Run the job and return the folder with its results. With both ears, each has a subfolder."""
    if config.modes:
        return fit_modes(config, out, overwrite, full_table)
    problems = load_problems(config)
    sides = [problem.ear if len(problems) > 1 else "." for problem in problems]
    for problem in problems:
        Recipe(problem.refinement, problem.chip, config.chip).require_possible(problem.request(problem.ears.design))
    with open_run(out, "fit", fingerprint("fit", config, problems), overwrite) as folder:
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
        show_results(result, full_table)
    return folder.out


def _fit_ear(problem: Problem, config: Config, work: Path, staging: Path) -> dict[str, Any]:
    """Workers score each filter as soon as it exists, while this process goes on to the next and to the figures."""
    show_data(problem.describe(), problem.journal.facts, problem.warnings)
    ears, scene, chip = problem.ears, problem.evaluation_scene, problem.chip
    request, with_baselines = problem.request(ears.design), config.evaluate.baselines
    bench, recipe = Bench(scene, ears, problem.spec), Recipe(problem.refinement, chip, config.chip)
    folds = CrossValidation(bench, config.paths.folds, config.paths.seed, problem.request)
    results = problem.provenance() | problem.asked()

    with open_scoring(
        bench, problem.metrics, config.workers, 5 if with_baselines else 3, config.paths.folds
    ) as scoring:
        designs, start = closed_forms(request)
        filters = designs.filters
        scoring.add(filters)
        folds.start(scoring.pool, recipe, problem.metrics)
        refined = filters["refined"] = _refined(request, start, recipe, config, work)
        spec, history = refined.spec or problem.spec, np.array(refined.record.pop("history"), dtype=float)
        if chip is not None:
            say("Designing biquads.")
            add_biquads(designs, request, chip, config.chip.starts, config.chip.seed)
            scoring.add(filters)
            if config.chip.shapes:
                say("Training the shapes.")
            filters |= recipe.adaptive_designs(request, filters["biquads"])
            results |= earbud_results(filters, recipe, request, bench)
        scoring.add(filters)
        baselines = fair_baselines(request, refined) if with_baselines else {}
        scoring.add(baselines, perceptual_on_all=False)
        filters = {name: control for name, control in filters.items() if not name.endswith("_start")}
        if chip is not None:
            sizes = other_sizes(request, chip, config.chip.compare, config.chip.starts, config.chip.seed)
            results["chip"] = chip_results(filters["biquads"], chip, sizes, bench)
        if with_baselines and problem.surroundings is not None:
            shown = {
                name: each
                for name, each in (filters | baselines).items()
                if name not in ("analytic", "plain", "adaptive")
            }
            results["directions"] = directivity(shown, problem.surroundings, scene, ears, spec)
        results |= unit_results(filters[recipe.final_name], bench, problem.tolerance)
        details = detail_sections(scene, ears, spec, filters, history, request.margin)
        results |= scoring.results(spec)
        results["designs"][recipe.final_name] |= folds.results()

    results["baselines"] = {name: results["designs"].pop(name) for name in baselines}
    add_curves(results["designs"], filters, bench)
    add_verdict(results, recipe.final_name, designs.warnings)
    for name, control in filters.items():
        note_scores(control, problem.ear, problem.simulated, results["designs"][name])
        control.save(staging / f"{name}.safetensors")
    write_log(history, staging)
    write_atomically(staging / "attenuation.csv", curves_csv(results["designs"]))
    write_atomically(staging / "metrics.json", to_json(results))
    write_atomically(staging / "report.html", fit_report(results, details, dump_config(config)))
    return results


def _refined(request: DesignRequest, start: ControlFilter, recipe: Recipe, config: Config, work: Path) -> ControlFilter:
    runner = ResumingRunner(Devices(config.trainer.accelerator, config.trainer.devices, config.trainer.precision), work)
    with blamed_on_target(request):
        refined = refined_design(request, start, recipe.refinement.for_request(request), runner)
    if not refined.record["improved"]:
        say("Refinement found nothing better, so the refined filter is the stabilized one; see refine.iterations.")
    return refined
