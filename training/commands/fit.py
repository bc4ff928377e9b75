"""The commands fit and study."""

from argparse import Namespace

from torch_ssanc.configuration.keys import Config
from torch_ssanc.jobs.fitting import fit_into
from torch_ssanc.jobs.studying import study_into
from torch_ssanc.results.outcome import findings_of
from torch_ssanc.results.tables import comparison_table, missing_reasons, parts_table
from torch_ssanc.support.terminal import say

from .printing import SHORT_WIDTH, show, show_findings, show_verdict


def fit(arguments: Namespace, config: Config) -> None:
    result, out = fit_into(config, arguments.out, arguments.overwrite)
    say(f"{'The program' if config.modes else 'Filters'}, metrics.json and report.html are in {out}")
    parts = {name: findings_of(part) for name, part in result.parts.items()}
    if not parts:
        show_findings(findings_of(result), arguments.full_table)
    elif not config.modes:
        for side, found in parts.items():
            say(f"\n{side.capitalize()} ear", "bold")
            show_findings(found, arguments.full_table)
    else:
        for mode, found in parts.items():
            say(f"\nMode {mode}", "bold")
            show_verdict(found, arguments.full_table)
            if arguments.full_table:
                show(comparison_table(found))
        say(f"\n{result.verdict.splitlines()[-1]}", "bold")  # the sentence on switching
        show(parts_table(parts), SHORT_WIDTH)


def study(arguments: Namespace, config: Config) -> None:
    result, out = study_into(config, arguments.out, arguments.overwrite)
    for reason in missing_reasons(result.missing):
        say(reason)
    say(f"scenarios.csv, summary.json, figures and report.html are in {out}\n\n{result.verdict}")
