"""The commands evaluate and personalize, and how every command opens a saved filter."""

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, InputError
from torch_ssanc.filters.base import Filter, checked_latency, require_match
from torch_ssanc.filters.fir import require_fir
from torch_ssanc.streaming.program import MODES_FOLDER, PROGRAM_FILE
from torch_ssanc.support.files import write_atomically
from torch_ssanc.support.inputs import Array

from ..configuration.keys import ChipConfig, Config, Source
from ..data.journal import Journal, keeping
from ..data.sources import read_source
from ..problem import Problem, load_problems
from ..reports.tables import to_json
from ..reports.terminal import say, show_data, show_results, warn
from ..reports.verdict import add_verdict
from .designing import design_warnings
from .run_folder import require_new
from .scoring import Bench, add_curves, open_scoring


def evaluate(arguments: Namespace, config: Config) -> None:
    control, problem = _open(arguments, config)
    name, scene, ears = Path(arguments.filter).stem, problem.evaluation_scene, problem.ears
    spec = ssanc.resolve(problem.scene, problem.spec, ears.paths.shape[-1])
    bench = Bench(scene, ears, spec)
    with open_scoring(bench, problem.metrics, config.workers, 1) as scoring:
        scoring.add({name: control})
        results = problem.provenance() | scoring.results(spec)
    results |= {"margin": config.refine.margin, "microphone_noise": problem.microphone_noise}
    results["hear_through"] = spec.hear_through
    add_curves(results["designs"], {name: control}, bench)
    for text in problem.warnings:
        warn(text)
    add_verdict(results, name)
    if arguments.out:
        write_atomically(arguments.out, to_json(results))
    show_results(results, arguments.full_table)


def personalize(arguments: Namespace, config: Config) -> None:
    require_ending(arguments.out, ".safetensors")
    control, problem = _open(arguments, config)
    probe, response = (
        read_file(file, control.sample_rate, audio=True) for file in (arguments.probe, arguments.response)
    )
    if len(probe) != 1 or len(response) not in (1, problem.scene.channels):
        raise InputError("--probe must have one channel, and --response the inner microphone alone or as its last")
    samples = min(probe.shape[-1], response.shape[-1])
    with told_warnings():
        mine = ssanc.personalize(
            require_fir(control),
            problem.scene,
            problem.spec,
            probe[0, :samples],
            response[-1, :samples],
            margin=config.refine.margin,
            guard=problem.ears.guard,
        )
    if mine.record["personalized"]:
        mine.record |= {"ear": problem.ear, "simulated": problem.simulated_scene}
    mine.save(arguments.out)
    if mine.record["personalized"]:
        say(f"Wrote {arguments.out}, for a path known to {mine.record['uncertainty_db']:.0f} dB.")
    else:
        say(f"Wrote the robust filter to {arguments.out}.")


@contextmanager
def told_warnings() -> Iterator[None]:
    """Print the library's warnings as plain lines."""
    with design_warnings() as messages:
        yield
    for message in messages:
        warn(f"{message}.")


@contextmanager
def told_guesses() -> Iterator[None]:
    with keeping(Journal()) as journal:
        yield
    for text in journal.facts:
        say(text)
    for text in journal.guesses:
        warn(text)


def saved_filter(arguments: Namespace, config: Config) -> Filter:
    """The filter that the command is about, with the latencies that flags ask for."""
    require_new([arguments.out] if arguments.out else [], arguments.overwrite)
    control = ssanc.load(filter_file(arguments.filter)).double()
    if (
        isinstance(control, ControlFilter)
        and "design.taps" in arguments.flags
        and config.design.taps != control.weight.shape[-1]
    ):
        raise InputError(f"the filter has {control.weight.shape[-1]} taps, which --design.taps cannot change")
    section, other = ("design", "chip") if isinstance(control, ControlFilter) else ("chip", "design")
    for name in ("latency_ff", "latency_fb"):
        key, designed = f"{section}.{name}", getattr(control, name)
        if key in arguments.flags:
            setattr(control, name, checked_latency(getattr(getattr(config, section), name), key))
        elif f"{other}.{name}" in arguments.flags:
            warn(
                f"--{other}.{name} has no effect on this filter, whose key is {key}. For export, see --device-latency."
            )
        if arguments.command == "export" and getattr(control, name) < designed:
            warn(
                f"--{key} changes the filter itself, so the check is of a device that is faster than the design. "
                f"If the converters take the {designed} samples, drop it and pass --device-latency all."
            )
    return control


def is_program(name: str) -> bool:
    return Path(name, PROGRAM_FILE).is_file()


def filter_file(name: str) -> str | Path:
    """A run's folder stands for the filter of its verdict."""
    if is_program(name):
        modes = ", ".join(map(str, sorted(Path(name, MODES_FOLDER).glob("*.safetensors"))))
        raise InputError(f"{name} holds several modes; name the file of one: {modes}")
    files = (Path(name, f"{design}.safetensors") for design in ("adaptive", "biquads", "refined"))
    return next((file for file in files if file.is_file()), name)


def _open(arguments: Namespace, config: Config) -> tuple[Filter, Problem]:
    control = saved_filter(arguments, config)
    return control, problem_of(control, arguments, config)


def problem_of(control: Filter, arguments: Namespace, config: Config) -> Problem:
    """The filter brings its own design settings, which `--design.*` flags can change."""
    one_side(config)
    own: dict[str, Any] = {}
    if control.spec is not None:
        # Betas belong to the scene that is configured now, and a stabilized filter's was raised.
        own = {
            name: value
            for name, value in dataclasses.asdict(control.spec).items()
            if not name.startswith("beta") and f"design.{name}" not in arguments.flags
        }
    if isinstance(control, ControlFilter):
        own |= {"taps": control.weight.shape[-1], "latency_ff": control.latency_ff, "latency_fb": control.latency_fb}
    own |= {} if "design.sd_target" in arguments.flags else {"sd_target": None}
    [problem] = load_problems(
        dataclasses.replace(config, design=dataclasses.replace(config.design, **own), chip=ChipConfig())
    )
    try:
        require_match(control, problem.scene.channels, problem.scene.sample_rate)
    except InputError as error:
        raise InputError(f"{error}; give --config the config.yaml of the run that made the filter") from error
    show_data(
        problem.describe(), problem.journal.facts, [] if arguments.command == "evaluate" else problem.journal.guesses
    )
    if (side := control.record.get("ear", problem.ear)) != problem.ear:
        warn(f"The filter was designed for the {side} ear, but this is the {problem.ear} one; see --ear.")
    return problem


def require_ending(out: Path, ending: str) -> None:
    if out.suffix.lower() != ending:
        raise InputError(f"--out must end in {ending}, got {out}")


def one_side(config: Config) -> str:
    if config.ear == "both":
        raise InputError("a filter is for one ear; choose it with --ear left or --ear right")
    return config.ear


def read_file(file: Path, rate: int, audio: bool = False) -> Array:
    with told_guesses():
        return read_source(Source([file]), file.name, rate, audio=audio, rows=True, guessed_rate=rate).data
