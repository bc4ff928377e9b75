"""The result of `fit`, with its folder and its exports."""

import json
from pathlib import Path
from typing import Self

import numpy as np

from ..configuration.keys import Config
from ..configuration.loading import load_config, mode_configs
from ..errors import InputError
from ..export.checks import ExportCheck, Verification
from ..export.latency import StatedLatency
from ..export.writer import ExportRequest, export_checked
from ..filters import Filter
from ..filters.loading import load
from ..fitting.modes import Switching
from ..refinement.log import LOG_NAME, log_csv
from ..results.findings import Findings
from ..results.outcome import WHOLE, Outcome, findings_of
from ..results.stored import FORMAT_VERSION, StoredFindings, curves_csv, metrics_entries, to_json
from ..streaming.program import Program
from ..support.files import FileName, expanded, write_atomically
from ..support.messages import blamed_on
from .run_folder import open_run, result_names, saving, write_config


class Result(Outcome):
    """Filters with their scores and a verdict. A notebook shows it as a table, and `ssanc.plot` draws it."""

    _loaded: dict[str, bytes] | None = None  # the files that it was loaded from, which `save` writes again

    def save(self, folder: FileName, *, overwrite: bool = False) -> None:
        """Write what `ssanc fit` writes: the filters as they were designed, metrics.json, report.html and config.yaml.

        Earlier results in the folder are refused without `overwrite`, and stay whole until the new ones are.
        """
        with open_run(expanded(folder), "fit", saving(self), overwrite) as run:
            self._write(run.staging)
            run.publish()

    @classmethod
    def load(cls, folder: FileName) -> Self:
        """From the folder of `save` or of `ssanc fit`, of any release. Its data is read only when it is needed."""
        place = expanded(folder)
        with blamed_on(f"cannot load a result from {folder}"):
            try:
                result = cls(*_read(place))
            except InputError:
                raise
            except (OSError, ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
                raise InputError(f"it is damaged or not the folder of a fit ({error})") from error
        if (place / "config.yaml").exists():  # else it is one side's subfolder
            names = [name for name in result_names(place) if (place / name).is_file()]
            result._loaded = {name: (place / name).read_bytes() for name in names}
        return result

    def export(
        self,
        file: FileName,
        *,
        bits: int | None = None,
        format: str | None = None,
        level: float = -20.0,
        device_latency: StatedLatency | None = None,
        microphone_gain: float | None = None,
        protect: bool = False,
        ceiling: float | None = None,
        allow_unstable: bool = False,
    ) -> ExportCheck:
        """`export_filter` for `control` as it is now, checked on all ears and guard paths of its problem."""
        request = ExportRequest(expanded(file), bits, format, level, device_latency, microphone_gain)
        problems = [part.problem for part in self.parts.values()] if self._switching else [self.problem]
        checks = [
            Verification(each.ears[:], each.ears.guard_ears, each.scene, allow_unstable=allow_unstable)
            for each in problems
        ]
        return export_checked(self.control, request, checks, protect, ceiling)

    def _write(self, folder: Path) -> None:
        if self._loaded is not None:
            for name, content in self._loaded.items():
                write_atomically(folder / name, content)
            return
        configuration = write_config(self._config, next(iter(self._findings.values())).problem, folder)
        if self._switching is not None:
            _write_modes(self, self._switching, configuration, folder)
            return
        for side, part in (self.parts or {WHOLE: self}).items():
            _write_one(part, configuration, folder / side)


def _write_one(result: Outcome, configuration: str, folder: Path) -> None:
    from ..reports.fit import fit_report  # Matplotlib takes a second to import

    found = findings_of(result)
    write_atomically(folder / "report.html", fit_report(result, configuration))
    write_atomically(folder / "metrics.json", to_json(metrics_entries(found)))
    write_atomically(folder / "attenuation.csv", curves_csv(result.scores))
    if found.history is not None:
        write_atomically(folder / LOG_NAME, log_csv(found.history))
    for name, control in found.filters.items():
        control.save(folder / f"{name}.safetensors")


def _write_modes(result: Outcome, switching: Switching, configuration: str, folder: Path) -> None:
    from ..reports.fit import modes_report

    modes = {name: findings_of(part) for name, part in result.parts.items()}
    write_atomically(folder / "report.html", modes_report(result, switching, configuration))
    entries = {
        "format_version": FORMAT_VERSION,
        "simulated": any(found.basis.simulated for found in modes.values()),
        "modes": {name: metrics_entries(found) for name, found in modes.items()},
        "switch_margin": switching.margin,
        "verdict": [str(switching)],
    }
    write_atomically(folder / "metrics.json", to_json(entries))
    write_atomically(folder / "attenuation.csv", curves_csv(result.scores))
    Program({name: found.control for name, found in modes.items()}, through_off=switching.through_off).save(folder)


def _read(folder: Path) -> tuple[Config, dict[str, Findings], Switching | None]:
    """The arguments of `Result`."""
    is_side = folder.resolve().name in ("left", "right") and not (folder / "config.yaml").exists()
    file = (folder.resolve().parent if is_side else folder) / "config.yaml"
    if not file.is_file():
        raise InputError("it has no config.yaml; name the folder that Result.save or ssanc fit wrote")
    config = load_config(file, {"ear": folder.resolve().name} if is_side else {})
    if config.ear == "both":
        return config, {side: _read(folder / side)[1][WHOLE] for side in ("left", "right")}, None
    entries = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))
    if entries["format_version"] > FORMAT_VERSION:
        raise InputError(f"metrics.json has format version {entries['format_version']}; upgrade torch_ssanc")
    if "modes" not in entries:
        names = [name for name in entries["designs"] if not name.endswith("_start")]
        filters: dict[str, Filter] = {name: load(folder / f"{name}.safetensors") for name in names}
        history = None
        if "refined" in filters:
            history = np.genfromtxt(folder / LOG_NAME, delimiter=",", skip_header=1, ndmin=2)
        return config, {WHOLE: StoredFindings(entries, filters, history, config)}, None
    program = Program.load(folder)
    configs = mode_configs(config)
    modes: dict[str, Findings] = {
        name: StoredFindings(own, {own["verdict_on"]: program.modes[name]}, None, configs[name])
        for name, own in entries["modes"].items()
    }
    return config, modes, Switching(program.through_off, entries["switch_margin"])
