"""`study`: designs compared over a sweep of mu, and the folder that holds them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from ..configuration.keys import Config
from ..configuration.loading import ConfigSource
from ..problem import Problem, settings_of
from ..results.stored import FORMAT_VERSION, to_json
from ..studies.run import Sweep, notes_on, prepared_sides
from ..studies.summary import scenarios_csv
from ..support.files import FileName, expanded, write_atomically
from ..support.terminal import printing, task
from .run_folder import fingerprint, open_run, saving, write_config


class Study(Sweep):
    """What `study` returns. A notebook shows it as a table, and `ssanc.plot.sweep` draws it.

    Attributes:
        scenarios: A named tuple for each filter on each path, with the columns of scenarios.csv.
        points: One for each side, case, seen or unseen ears, loop and mu, with each metric's mean and percentiles.
        recommended: By side and case, the point with the most NR that meets `study.sd_limit`, or `None`.
        warnings: About the data.
    """

    def save(self, folder: FileName, *, overwrite: bool = False) -> None:
        """Write what `ssanc study` writes."""
        with open_run(expanded(folder), "study", saving(self), overwrite) as run:
            self._write(run.staging)
            run.publish()

    def _write(self, folder: Path) -> None:
        from ..reports.study import write_study_report  # Matplotlib takes a second to import

        notes = {
            ear: [*notes_on(side), *(f"Warning: {text}" for text in side.problem.warnings)]
            for ear, side in self.sides.items()
        }
        summary = {
            "format_version": FORMAT_VERSION,
            "simulated": self.simulated,
            "notes": notes,
            "missing": self.missing,
            "sd_limit": self.config.study.sd_limit,
            "recommended": self.recommended,
            "points": self.points,
        }
        write_atomically(folder / "summary.json", to_json(summary))
        write_atomically(folder / "scenarios.csv", scenarios_csv(self.scenarios))
        with task("Drawing the figures"):
            write_study_report(self, write_config(self.config, next(iter(self.sides.values())).problem, folder), folder)


def study(
    config: ConfigSource | Problem = "default", changes: Mapping[str, Any] | None = None, *, progress: bool = False
) -> Study:
    """Compare matched, mismatched and robust designs over `study.mu`, as the paper does. The arguments are `fit`'s."""
    with printing(progress), torch.inference_mode(False):
        settings, known = settings_of(config, changes)
        return Study(settings, prepared_sides(settings, known))


def study_into(config: Config, out: Path | None, overwrite: bool) -> tuple[Study, Path]:
    """`study` and `save` in a locked folder, in which finished tasks outlast an interruption. See `open_run`."""
    sides = prepared_sides(config)
    identity = fingerprint("study", config, [side.problem for side in sides.values()])
    with open_run(out, "study", identity, overwrite) as folder:
        result = Study(config, sides, folder.work)
        result._write(folder.staging)
        folder.publish()
    return result, folder.out
