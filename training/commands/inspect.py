"""Showing what is understood of a file or a configuration, before anything is designed on it."""

import dataclasses
from argparse import Namespace
from pathlib import Path

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc import InputError
from torch_ssanc.configuration.keys import Config, Source
from torch_ssanc.configuration.loading import load_source
from torch_ssanc.data.journal import Journal, guess, keeping
from torch_ssanc.data.sources import read_source
from torch_ssanc.filters import Filter
from torch_ssanc.jobs.fitting import checked_problems
from torch_ssanc.jobs.run_folder import numbered, require_new
from torch_ssanc.measuring.wiring import is_on_other_side
from torch_ssanc.plot.drawing import figure_bytes
from torch_ssanc.reports.responses import responses_figure, responses_table, takes_table
from torch_ssanc.support.files import write_atomically
from torch_ssanc.support.inputs import Array
from torch_ssanc.support.terminal import say, warn
from torch_ssanc.support.text import short_names

from .printing import show
from .saved_filter import filter_file, is_program

_ASSUMED_RATE = 48_000
Groups = dict[str, Array]  # (rows, taps) by what they are


def inspect(arguments: Namespace, config: Config) -> None:
    if arguments.file is None:
        inspect_configuration(config, arguments.out, arguments.overwrite)
    elif arguments.file.lower().endswith(".safetensors") or is_run(arguments.file):
        inspect_filter(arguments)
    else:
        keys = [field.name for field in dataclasses.fields(Source) if field.name != "files"]
        options = {name: text for name in keys if (text := getattr(arguments, name)) is not None}
        inspect_file(load_source(arguments.file, options), arguments.out, arguments.overwrite)


def inspect_file(source: Source, out: Path | None, overwrite: bool) -> None:
    target = _plot_file(out, overwrite)
    with keeping(Journal()) as journal:
        found = read_source(source, "file", None, guessed_rate=_ASSUMED_RATE)
        _check_binaural(source, found)
    say("\n  ".join([f"Read {journal.sources['file']}.", *journal.facts]))
    rows = list(np.ndindex(found.data.shape[:-1]))
    columns = {"index": [" ".join(map(str, row)) for row in rows]}
    if len(set(found.files)) > 1 and len(found.files) == len(found.data):
        columns["file"] = short_names([found.files[row[0]] for row in rows])
    if found.azimuths is not None:
        columns["azimuth"] = [f"{found.azimuths[row[0]]:.4g}".replace("nan", "other elevation") for row in rows]
    if found.channel_names is not None:
        columns["channel"] = [found.channel_names[row[-1]] for row in rows]
    responses = found.data.reshape(len(rows), -1)
    show(responses_table(responses, found.sample_rate, columns))
    _show_takes(journal)
    groups = {
        f"channel {index}": found.data[..., index, :].reshape(-1, responses.shape[-1])
        for index in range(found.data.shape[-2])
    }
    _finish(list(journal.guesses), groups if len(groups) <= 8 else {"responses": responses}, found.sample_rate, target)


def _check_binaural(source: Source, found: ssanc.Responses) -> None:
    """A SOFA file with two receivers has the left ear first."""
    is_whole_sofa = found.files[0].suffix.lower() == ".sofa" and source.channels is None and source.select is None
    if not is_whole_sofa or found.azimuths is None or found.data.shape[1:-1] != (2,):
        return
    ears = {"left": found.data[:, 0], "right": found.data[:, 1]}
    if all(is_on_other_side(heard, found.azimuths, side, found.sample_rate) for side, heard in ears.items()):
        guess("Sound from the left reaches the right ear first, so the azimuths are mirrored; see clockwise.")


def inspect_configuration(config: Config, out: Path | None, overwrite: bool) -> None:
    target = _plot_file(out, overwrite)
    groups: Groups = {}
    warnings: dict[str, None] = {}  # each once, in order
    problems = checked_problems(config, [])
    shown: list[object] = []
    for part, problem in problems.items():
        warnings |= dict.fromkeys(problem.warnings)
        if any(problem.side is each for each in shown):  # modes may share their data
            continue
        shown.append(problem.side)
        ears = problem.ears
        journal = problem.journal
        side = f"{part} " if part else ""
        title = f"Mode {part}: " if config.modes else f"{part} ear: " if part else ""
        say(title + problem.describe(), "bold")
        for line in [*(f"{key}: {text}." for key, text in journal.sources.items()), *journal.facts, *journal.details]:
            say(f"  {line}")
        roles = np.where(np.isin(np.arange(len(ears.paths)), ears.held_out), "held out", "design").tolist()
        columns = {"path": list(map(str, range(len(roles)))), "person": list(map(str, ears.people)), "use": roles}
        if len(set(ears.files)) > 1:
            columns["file"] = short_names(ears.files)
        show(responses_table(ears.paths, ears.sample_rate, columns))
        kinds = {"design ears": ears.paths[ears.design], "held-out ears": ears.paths[ears.held_out]}
        for name, paths in {"guard": ears.guard, "primary": ears.primary, "feedback": ears.feedback}.items():
            if paths is not None:
                kinds[f"{name} paths"] = rows = paths.reshape(-1, paths.shape[-1])
                table = responses_table(rows, ears.sample_rate, {name: list(map(str, range(len(rows))))})
                show(table._replace(caption=""))
        _show_takes(journal)
        groups |= {side + name: paths for name, paths in kinds.items() if len(paths)}
    _finish(list(warnings), groups, problem.scene.sample_rate, target)


def is_run(name: str) -> bool:
    return Path(name, "metrics.json").is_file() and Path(name, "config.yaml").is_file()


def inspect_filter(arguments: Namespace) -> None:
    """A run's folder stands for its final filter, or for its modes. The plot is of the first."""
    if is_program(arguments.file):
        filters: dict[str, Filter] = {
            f"mode {name}: ": mode for name, mode in ssanc.Program.load(arguments.file).modes.items()
        }
    else:
        filters = {"": ssanc.load(filter_file(arguments.file))}
    for title, each in filters.items():
        say(f"{title}{each}\npeak gains: {', '.join(f'{gain:.1f}' for gain in each.peak_gains())} dB")
        say("\n".join([str(each.spec), *(f"{name}: {value}" for name, value in each.record.items())]))
    control = next(iter(filters.values()))
    impulses = np.eye(1, control.span(control.sample_rate)).repeat(control.channels, axis=0)
    groups = {f"channel {index}": row[None] for index, row in enumerate(control.stages().filter(impulses))}
    _finish([], groups, control.sample_rate, _plot_file(arguments.out, arguments.overwrite))


def _show_takes(journal: Journal) -> None:
    for key, takes in journal.takes.items():
        show(takes_table(key, takes))


def _plot_file(out: Path | None, overwrite: bool) -> Path:
    target = out or next(file for file in numbered("inspect", ".png") if overwrite or not file.exists())
    if target.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"--out must end in .png or .pdf, got {target}")
    require_new([target], overwrite)
    return target


def _finish(warnings: list[str], groups: Groups, rate: int, target: Path) -> None:
    write_atomically(target, figure_bytes(responses_figure(groups, rate), target.suffix[1:].lower()))
    say("")
    for text in warnings:
        warn(text)
    say(f"The plot is in {target}")
