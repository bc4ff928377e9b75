"""`fit` with `modes`: one chip filter for each mode, the check of every switch, and one report."""

from pathlib import Path
from typing import Any

import torch_ssanc as ssanc
from torch_ssanc import InputError
from torch_ssanc.filters import Filter
from torch_ssanc.loop.switching import LEAST_MARGIN, fade_margins
from torch_ssanc.streaming.program import require_mode_name
from torch_ssanc.support.files import write_atomically

from ..configuration.idle import idle_keys
from ..configuration.keys import Config
from ..data.sources import blamed_on
from ..loading import dump_config, mode_configs
from ..problem import Problem, fingerprint, load_problems
from ..reports.attenuation import curves_csv
from ..reports.fit import modes_report
from ..reports.tables import comparison_table, modes_table, to_json
from ..reports.terminal import SHORT_WIDTH, say, show, show_data, show_verdict
from ..reports.verdict import add_verdict
from .cross_validation import CrossValidation
from .designing import Designs, Recipe, add_biquads
from .earbud import earbud_results, note_scores
from .run_folder import open_run
from .scoring import Bench, add_curves, chip_results, open_scoring, unit_results


def fit_modes(config: Config, out: Path | None, overwrite: bool, full_table: bool) -> Path:
    configs = mode_configs(config)
    problems = {name: _problem(name, own) for name, own in configs.items()}
    _require_one_device(problems, configs)
    _excuse_shared_keys(problems, configs, config.modes)
    with open_run(out, "fit", fingerprint("fit", config, list(problems.values())), overwrite) as folder:
        filters, modes = {}, {}
        for name, problem in problems.items():
            say(f"\nMode {name}", "bold")
            with blamed_on(f"modes.{name}"):
                filters[name], modes[name] = _fit_mode(problem, configs[name])
        program, switching = _program(filters, next(iter(problems.values())))
        simulated = any(mode["simulated"] for mode in modes.values())
        results = {"format_version": 1, "simulated": simulated, "modes": modes} | switching
        program.save(folder.staging)
        designs = {name: mode["designs"][mode["verdict_on"]] for name, mode in modes.items()}
        write_atomically(folder.staging / "attenuation.csv", curves_csv(designs))
        write_atomically(folder.staging / "metrics.json", to_json(results))
        write_atomically(folder.staging / "config.yaml", dump_config(config))
        write_atomically(folder.staging / "report.html", modes_report(results, dump_config(config)))
        folder.publish()
    say(f"The program, metrics.json and report.html are in {folder.out}")
    for name, mode in modes.items():
        say(f"\nMode {name}", "bold")
        show_verdict(mode)
        if full_table:
            show(comparison_table(mode))
    say("\n" + "\n".join(switching["verdict"]), "bold")
    show(modes_table(modes), SHORT_WIDTH)
    return folder.out


def _problem(name: str, config: Config) -> Problem:
    with blamed_on(f"modes.{name}"):
        require_mode_name(name)
        if config.ear == "both":
            raise InputError("a program is for one ear; choose it with --ear left or --ear right")
        [problem] = load_problems(config)
        if problem.chip is None:
            raise InputError("a mode runs on a chip, so it needs chip.biquads")
        Recipe(problem.refinement, problem.chip, config.chip).require_possible(problem.request(problem.ears.design))
    return problem


def _excuse_shared_keys(problems: dict[str, Problem], configs: dict[str, Config], changes: dict[str, Any]) -> None:
    """A mode may inherit keys that have no effect on it, since another mode needs them."""
    idle = {name: idle_keys(config) for name, config in configs.items()}
    for name, problem in problems.items():
        own = [f"{section}.{key}" for section, keys in changes[name].items() if isinstance(keys, dict) for key in keys]
        for text in idle[name]:
            named = text.partition(" no effect")[0]
            if not all(text in others for others in idle.values()) and not any(key in named for key in own):
                problem.journal.guesses.pop(text, None)


def _require_one_device(problems: dict[str, Problem], configs: dict[str, Config]) -> None:
    """What `Program` would refuse only after all modes were designed."""
    devices = {
        name: (problem.scene.channels, problem.chip and problem.chip.settings(problem.spec, problem.scene.sample_rate))
        for name, problem in problems.items()
    }
    for name, device in devices.items():
        if device != next(iter(devices.values())):
            raise InputError(f"modes.{name}: it must have the first mode's microphones, chip.sample_rate and latencies")
    if sum(bool(config.chip.shapes) for config in configs.values()) > 1:
        raise InputError("only one of the modes can have chip.shapes")


def _fit_mode(problem: Problem, config: Config) -> tuple[Filter, dict[str, Any]]:
    """As a single fit, without the FIR designs and the baselines."""
    show_data(problem.describe(), problem.journal.facts, problem.warnings)
    assert problem.chip is not None
    request, recipe = problem.request(problem.ears.design), Recipe(problem.refinement, problem.chip, config.chip)
    bench, designs = Bench(problem.evaluation_scene, problem.ears, problem.spec), Designs()
    folds = CrossValidation(bench, config.paths.folds, config.paths.seed, problem.request)
    with open_scoring(bench, problem.metrics, config.workers, 2, config.paths.folds) as scoring:
        folds.start(scoring.pool, recipe, problem.metrics)
        add_biquads(designs, request, problem.chip, config.chip.starts, config.chip.seed, with_start=False)
        filters = designs.filters | recipe.adaptive_designs(request, designs.filters["biquads"])
        filters.pop("adaptive_start", None)
        scoring.add(filters)
        final = filters[recipe.final_name]
        results = problem.provenance() | problem.asked() | earbud_results(filters, recipe, request, bench)
        results |= unit_results(final, bench, problem.tolerance)
        results |= scoring.results(final.spec or problem.spec)
        results["designs"][recipe.final_name] |= folds.results()
    results |= {"baselines": {}, "chip": chip_results(filters["biquads"], problem.chip, [], bench)}
    add_curves(results["designs"], {recipe.final_name: final}, bench)
    add_verdict(results, recipe.final_name, designs.warnings)
    note_scores(final, problem.ear, problem.simulated, results["designs"][recipe.final_name])
    return final, results


def _program(filters: dict[str, Filter], problem: Problem) -> tuple[ssanc.Program, dict[str, Any]]:
    """With a direct fade where that is safe, and else through the off mode; and what metrics.json says of that."""
    direct, through_off = fade_margins(list(filters.values()), problem.ears.checked_ears(problem.ears.design))
    if through_off < LEAST_MARGIN:
        raise ssanc.MarginError(
            f"while a mode fades out, the margin falls to {through_off:.3f}; raise refine.margin or lower limits.gain"
        )
    program = ssanc.Program(filters, through_off=direct < LEAST_MARGIN)
    margin = through_off if program.through_off else direct
    how = "fades one mode out and the next in" if program.through_off else "fades from one mode into the next"
    verdict = f"A switch {how} in 95 ms. Its margin stays above {margin:.2f} on every design ear and guard path."
    return program, {"switch_margin": margin, "verdict": [verdict]}
