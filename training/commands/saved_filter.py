"""The commands evaluate and personalize, and how every command opens a saved filter."""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, InputError, Problem
from torch_ssanc.configuration.keys import ChipConfig, Config, Source
from torch_ssanc.data.sources import read_source
from torch_ssanc.filters.base import Filter, checked_latency, require_match
from torch_ssanc.filters.fir import require_fir
from torch_ssanc.filters.postfilter import FirPostFilter
from torch_ssanc.jobs.run_folder import require_new
from torch_ssanc.problem import load_problems, require_one_side
from torch_ssanc.results.findings import SavedFilterFindings
from torch_ssanc.results.stored import metrics_entries, to_json
from torch_ssanc.streaming.program import MODES_FOLDER, PROGRAM_FILE
from torch_ssanc.support.files import write_atomically
from torch_ssanc.support.inputs import Array
from torch_ssanc.support.terminal import say, say_all, warn

from .printing import printing_guesses, printing_warnings, show_findings


def evaluate(arguments: Namespace, config: Config) -> None:
    control = saved_filter(arguments, config)
    problem = problem_of(control, arguments, config)
    spec = ssanc.resolve(problem.scene, problem.spec, problem.ears.paths.shape[-1])
    found = SavedFilterFindings(problem, Path(arguments.filter).stem, control, spec)
    found.measure(perceptual=True)
    if arguments.out:
        write_atomically(arguments.out, to_json(metrics_entries(found)))
    show_findings(found, arguments.full_table)


def personalize(arguments: Namespace, config: Config) -> None:
    require_ending(arguments.out, ".safetensors")
    control = saved_filter(arguments, config)
    problem = problem_of(control, arguments, config)
    probe = read_file(arguments.probe, control.sample_rate, audio=True)
    response = read_file(arguments.response, control.sample_rate, audio=True)
    if len(probe) != 1 or len(response) not in (1, problem.scene.channels):
        raise InputError("--probe must have one channel, and --response the inner microphone alone or as its last")
    samples = min(probe.shape[-1], response.shape[-1])
    with printing_warnings():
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
        mine.record |= {"ear": problem.ear, "simulated": problem.side.simulated_scene}
    mine.save(arguments.out)
    if mine.record["personalized"]:
        say(f"Wrote {arguments.out}, for a path known to {mine.record['uncertainty_db']:.0f} dB.")
    else:
        say(f"Wrote the robust filter to {arguments.out}.")


def saved_filter(arguments: Namespace, config: Config) -> Filter:
    """The filter that the command is about, with the latencies that flags ask for."""
    require_new([arguments.out] if arguments.out else [], arguments.overwrite)
    control = ssanc.load(filter_file(arguments.filter)).double()
    is_fir = isinstance(control, ControlFilter | FirPostFilter)
    if is_fir and "design.taps" in arguments.flags and config.design.taps != control.coefficients.shape[-1]:
        raise InputError(f"the filter has {control.coefficients.shape[-1]} taps, which --design.taps cannot change")
    section = "design" if is_fir else "chip"  # the keys of this kind of filter's latencies
    other = "chip" if is_fir else "design"
    for name in ("latency_ff", "latency_fb"):
        key = f"{section}.{name}"
        designed = getattr(control, name)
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
    files = (Path(name, f"{design}.safetensors") for design in ("postfilter", "adaptive", "biquads", "refined"))
    return next((file for file in files if file.is_file()), name)


def problem_of(control: Filter, arguments: Namespace, config: Config, known: Sequence[Problem] = ()) -> Problem:
    """The configured data, with the filter's own design settings unless `--design.*` flags change them.

    What is understood of the data is printed. Data that one of the `known` problems has is not read again.
    """
    require_one_side(config, "a filter")
    designed_with = ({} if control.spec is None else vars(control.spec)) | {"sd_target": None}
    # The betas are worked out anew for this scene, and a stabilized filter's were raised anyway.
    skipped = {"beta_ff", "beta_fb", *(key.removeprefix("design.") for key in arguments.flags)}
    if config.design.inner_sensitivity:  # that is a fact about the data
        skipped.add("inner_sensitivity")
    own: dict[str, Any] = {name: value for name, value in designed_with.items() if name not in skipped}
    if isinstance(control, ControlFilter | FirPostFilter):
        own |= {"taps": control.weight.shape[-1], "latency_ff": control.latency_ff, "latency_fb": control.latency_fb}
    config = dataclasses.replace(config, design=dataclasses.replace(config.design, **own), chip=ChipConfig())
    [problem] = load_problems(config, known)
    try:
        require_match(control, problem.scene.channels, problem.scene.sample_rate)
    except InputError as error:
        raise InputError(f"{error}; give --config the config.yaml of the run that made the filter") from error
    if is_program(arguments.filter):  # a mode inherits keys that it has no use for, as fit has told already
        problem.idle_keys = []
    warnings = problem.warnings if arguments.command == "evaluate" else problem.guesses
    say_all([problem.describe(), *problem.journal.facts], warnings)
    if (side := control.record.get("ear", problem.ear)) != problem.ear:
        warn(f"The filter was designed for the {side} ear, but this is the {problem.ear} one; see --ear.")
    return problem


def require_ending(out: Path, ending: str) -> None:
    if out.suffix.lower() != ending:
        raise InputError(f"--out must end in {ending}, got {out}")


def read_file(file: Path, rate: int, audio: bool = False) -> Array:
    with printing_guesses():
        return read_source(Source([file]), file.name, rate, audio=audio, rows=True, guessed_rate=rate).data
