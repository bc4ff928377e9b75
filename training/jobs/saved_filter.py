"""The commands that take a saved filter: evaluate, simulate, personalize and export."""

import dataclasses
import math
import re
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, InputError
from torch_ssanc.export.formats import wav_bytes
from torch_ssanc.filters.base import Filter, checked_latency, require_match
from torch_ssanc.filters.fir import require_fir
from torch_ssanc.scoring.playback import leakage_at
from torch_ssanc.support.files import write_atomically
from torch_ssanc.support.inputs import Array

from ..configuration.keys import ChipConfig, Config, EarConfig, Source
from ..data.journal import Journal, keeping
from ..data.sources import read_source
from ..problem import Problem, configured_limits, configured_paths, load_problems
from ..reports.tables import to_json
from ..reports.terminal import say, show_data, show_results, warn
from ..reports.verdict import FEEDBACK, add_verdict, error_borne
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
    add_curves(results["designs"], {name: control}, bench)
    for text in problem.warnings:
        warn(text)
    add_verdict(results, name)
    if arguments.out:
        write_atomically(arguments.out, to_json(results))
    show_results(results, arguments.full_table)


def simulate(arguments: Namespace, config: Config) -> None:
    _require_ending(arguments.out, ".wav")
    control, problem = _open(arguments, config)
    scene, rate = problem.evaluation_scene, problem.scene.sample_rate
    indices = [arguments.path]
    if arguments.switch:
        seconds, index = arguments.switch
        if not 0 <= seconds * rate < scene.mixture.shape[-1]:
            raise InputError(f"--switch is at {seconds:g} s, outside the audio")
        indices.append(index)
    given = {"feedback": arguments.feedback, "feedback_model": arguments.feedback_model}
    acoustic = {name: _read(file, rate) for name, file in given.items() if file}
    ears = [_ear(problem, index).replace(**acoustic) for index in indices]
    starts = [0, round(seconds * rate)] if arguments.switch else [0]
    x, changes = scene.mixture.copy(), []
    for index, ear, start in zip(indices, ears, starts, strict=True):
        x[-1, start:] = leakage_at(scene.mixture, ear, scene.reference)[start:]
        changes.append(ssanc.PathChange(start, ear.secondary, None if ear.feedback is None else ear.feedback[0]))
        if not ssanc.stability(control, ear).stable[0]:
            warn(f"The filter is unstable on path {index:g} and will howl. Turn the volume down before listening.")
    controller = _controller(arguments, config, control, problem, ears[0].at_rate(control.sample_rate).feedback_model)
    signals = ssanc.simulate_signals(
        controller, x, changes[0].path, feedback=changes[0].feedback, changes=changes[1:], sample_rate=rate
    )
    audio = np.stack([signals.inner, x[-1], signals.loudspeaker])
    gain = min(1.0, 0.99 / np.abs(audio).max())
    layout = f"the ear with control, the ear without, the loudspeaker; all scaled by {gain:.4g}"
    write_atomically(arguments.out, wav_bytes(gain * audio, rate, f"{problem.describe()} Channels: {layout}"))
    say(f"Wrote {arguments.out}: {layout}.")


def personalize(arguments: Namespace, config: Config) -> None:
    _require_ending(arguments.out, ".safetensors")
    control, problem = _open(arguments, config)
    probe, response = (_read(file, control.sample_rate, audio=True) for file in (arguments.probe, arguments.response))
    if len(probe) != 1 or len(response) not in (1, problem.scene.channels):
        raise InputError("--probe must have one channel, and --response the inner microphone alone or as its last")
    samples = min(probe.shape[-1], response.shape[-1])
    with _told_warnings():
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


def export(arguments: Namespace, config: Config) -> None:
    control, paths = _saved_filter(arguments, config), None
    names = ("bits", "format", "level", "allow_unstable", "microphone_gain")
    options = {name: getattr(arguments, name) for name in names}
    options["device_latency"] = _device_latency(arguments.device_latency)
    flagged = {
        name: value for name, value in configured_limits(config).stated().items() if f"limits.{name}" in arguments.flags
    }
    limits = ssanc.Limits(**control.record.get("limits", {}) | flagged)
    if flagged:
        # The record's overshoot limit was promised for the design ears only, so a flag for the gain must not widen it.
        accepts_gain = list(flagged) == ["gain"] and control.peak_gains().max() <= np.min(flagged["gain"])
        control.record["limits"] = limits.stated()
        options["limits"] = None if accepts_gain else limits
    if arguments.config or arguments.flags.keys() - {"limits.gain"}:
        if limits.overshoot is not None:  # only that needs the audio
            problem = _problem_of(control, arguments, config)
            ears, options["scene"] = problem.ears, problem.scene
        else:
            side = getattr(config.ears, _one_side(config)) or EarConfig()
            with _told_guesses():
                ears = configured_paths(
                    config, side, control.record.get("scene_rate", control.sample_rate), control.channels - 1
                )
        paths, options["guard"] = ears[:], ears.guard_ears
        if "refine.margin" in arguments.flags:
            options["margin"] = config.refine.margin
    if arguments.config:
        _warn_of_other_latencies(control, arguments, config)
    with _told_warnings():
        check = ssanc.export_filter(control, arguments.out, paths=paths, **options)
    say(f"Wrote {arguments.out}.")
    summary = check.summary()
    if summary["unstable"]:
        warn(f"As written, it is unstable on {summary['unstable']} of {summary['paths']} paths.")
    elif paths is not None:
        margin, feedback = summary["margin"], FEEDBACK[paths.feedback_state]
        say(f"As written, it is stable on all {summary['paths']} paths, with a margin of {margin:.3f} and {feedback}.")
        say(error_borne(check.gain.min(), check.delay.min()))


def _device_latency(words: list[str] | None) -> Any:
    """From `all`, `2`, `2 3`, `2,3` or `[2, 3]`."""
    if words is None:
        return None
    text = " ".join(words).strip().lower()
    numbers = re.split(r"[ ,]+", text.strip("[]() "))
    return [int(number) for number in numbers] if all(number.isdecimal() for number in numbers) else text


def _warn_of_other_latencies(control: Filter, arguments: Namespace, config: Config) -> None:
    """A latency that was edited in the configuration after the design changes nothing, which must not pass unsaid."""
    for name in ("latency_ff", "latency_fb"):
        own, configured = getattr(control, name), getattr(config.design, name)
        if not isinstance(control, ControlFilter):
            scene_rate = control.record.get("scene_rate", control.sample_rate)
            configured = getattr(config.chip, name)
            if configured is None:
                configured = math.ceil(getattr(config.design, name) * control.sample_rate / scene_rate)
        if configured != own and not any(key.endswith(name) for key in arguments.flags):
            warn(
                f"The configuration gives a {name} of {configured} samples, but the filter keeps the {own} that it was "
                "designed with. To leave them to the converters, pass --device-latency."
            )


@contextmanager
def _told_warnings() -> Iterator[None]:
    """Print the library's warnings as plain lines."""
    with design_warnings() as messages:
        yield
    for message in messages:
        warn(f"{message}.")


@contextmanager
def _told_guesses() -> Iterator[None]:
    with keeping(Journal()) as journal:
        yield
    for text in journal.facts:
        say(text)
    for text in journal.guesses:
        warn(text)


def _saved_filter(arguments: Namespace, config: Config) -> Filter:
    """The filter that the command is about, with the latencies that flags ask for."""
    require_new([arguments.out] if arguments.out else [], arguments.overwrite)
    control = ssanc.load(arguments.filter).double()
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


def _open(arguments: Namespace, config: Config) -> tuple[Filter, Problem]:
    control = _saved_filter(arguments, config)
    return control, _problem_of(control, arguments, config)


def _problem_of(control: Filter, arguments: Namespace, config: Config) -> Problem:
    """The filter brings its own design settings, which `--design.*` flags can change."""
    _one_side(config)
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


def _require_ending(out: Path, ending: str) -> None:
    if out.suffix.lower() != ending:
        raise InputError(f"--out must end in {ending}, got {out}")


def _one_side(config: Config) -> str:
    if config.ear == "both":
        raise InputError("a filter is for one ear; choose it with --ear left or --ear right")
    return config.ear


def _ear(problem: Problem, index: float) -> ssanc.Ears:
    if index not in range(len(problem.ears.paths)):
        raise InputError(f"there is no path {index:g}; the paths are 0 to {len(problem.ears.paths) - 1}")
    return problem.ears.at(int(index))


def _read(file: Path, rate: int, audio: bool = False) -> Array:
    with _told_guesses():
        return read_source(Source([file]), file.name, rate, audio=audio, rows=True, guessed_rate=rate).data


def _controller(
    arguments: Namespace, config: Config, control: Filter, problem: Problem, feedback_model: Array | None
) -> ssanc.Controller:
    device = {"feedback_model": feedback_model, "limit": arguments.limit}
    if arguments.adapt and problem.ears.primary is not None:
        raise InputError("--adapt needs a scene with its own inner microphone, not paths.primary")
    if arguments.adapt == "fxnlms":
        return ssanc.FxNLMS(require_fir(control), problem.scene, problem.spec, **device)
    if arguments.adapt == "redesign":
        ears, margin = problem.ears, config.refine.margin
        paths = ears.paths[ears.design]
        return ssanc.AdaptiveController(
            require_fir(control), problem.scene, problem.spec, paths, guard=ears.guard, margin=margin, **device
        )
    return ssanc.Controller(control, **device)
