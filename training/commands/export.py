"""The command export."""

import math
import re
from argparse import Namespace
from typing import Any

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter, Problem
from torch_ssanc.configuration.keys import Config, EarConfig
from torch_ssanc.configuration.loading import mode_configs
from torch_ssanc.data.ears import load_paths
from torch_ssanc.ears import as_ears
from torch_ssanc.export.checks import Verification
from torch_ssanc.export.writer import ExportRequest, export_checked
from torch_ssanc.filters.base import Filter
from torch_ssanc.jobs.run_folder import require_new
from torch_ssanc.problem import configured_limits, require_one_side
from torch_ssanc.results.verdict import FEEDBACK, errors_that_howl
from torch_ssanc.support.terminal import say, warn, without_repeats

from .printing import printing_guesses, printing_warnings
from .saved_filter import is_program, problem_of, saved_filter


def export(arguments: Namespace, config: Config) -> None:
    control: Filter | ssanc.Program
    filters: list[tuple[Filter, Config]]
    if is_program(arguments.filter):
        require_new([arguments.out], arguments.overwrite)
        control = ssanc.Program.load(arguments.filter)
        configs = mode_configs(config)
        filters = [(mode, configs.get(name, config)) for name, mode in control.modes.items()]
    else:
        control = saved_filter(arguments, config)
        filters = [(control, config)]
    latency = _device_latency(arguments.device_latency)
    request = ExportRequest(
        arguments.out, arguments.bits, arguments.format, arguments.level, latency, arguments.microphone_gain
    )
    problems: list[Problem] = []
    with without_repeats():  # the modes mostly share their data
        verifications = [_verification(each, arguments, own, problems) for each, own in filters]
    if arguments.config:
        _warn_of_other_latencies(filters[0][0], arguments, filters[0][1])
    with printing_warnings():
        check = export_checked(control, request, verifications, arguments.protect, arguments.ceiling)
    say(f"Wrote {arguments.out}.")
    summary = check.summary()
    if summary["unstable"]:
        warn(f"As written, it is unstable on {summary['unstable']} of {summary['paths']} paths.")
    elif (paths := verifications[0].paths) is not None:
        loop = f"a margin of {summary['margin']:.3f} and {FEEDBACK[as_ears(paths).feedback_state]}"
        say(f"As written, it is stable on all {summary['paths']} paths, with {loop}.")
        say(errors_that_howl(check.gain.min(), check.delay.min()))
    if arguments.protect or arguments.ceiling is not None:
        say("The protection limits the loudspeaker's signal. It is no certified hearing protection.")


def _adopt_flagged_limits(control: Filter, arguments: Namespace, config: Config) -> ssanc.Limits | None:
    """Put the `--limits.*` flags into the filter's record. Returns the limits that must then hold on all ears, if any.

    The record's own limits were promised for the design ears only. A flag that merely accepts the filter's gain
    leaves it at that.
    """
    configured = configured_limits(config).stated()
    flagged = {name: value for name, value in configured.items() if f"limits.{name}" in arguments.flags}
    if not flagged:
        return None
    limits = ssanc.Limits(**control.record.get("limits", {}) | flagged)
    control.record["limits"] = limits.stated()
    accepts_gain = list(flagged) == ["gain"] and control.peak_gains().max() <= np.min(flagged["gain"])
    return None if accepts_gain else limits


def _verification(control: Filter, arguments: Namespace, config: Config, problems: list[Problem]) -> Verification:
    """What must hold, and where. A problem that is loaded for it joins `problems`, so that the next mode can use it."""
    limits = _adopt_flagged_limits(control, arguments, config)
    wanted = Verification(limits=limits, allow_unstable=arguments.allow_unstable)
    names_data = arguments.config or arguments.flags.keys() - {"limits.gain"}
    if not names_data:
        return wanted
    if "overshoot" in control.record.get("limits", {}) or config.arrays:
        problems.append(problem_of(control, arguments, config, problems))
        ears = problems[-1].ears
        wanted.scene = problems[-1].scene
    else:  # the audio is slow to load, and only the overshoot needs it
        require_one_side(config, "a filter")
        rate = control.record.get("scene_rate", control.sample_rate)
        with printing_guesses():
            ears = load_paths(config, getattr(config.ears, config.ear) or EarConfig(), rate, control.channels - 1)
    wanted.paths = ears[:]
    wanted.guard = ears.guard_ears
    if "refine.margin" in arguments.flags:
        wanted.margin = config.refine.margin
    return wanted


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
        own = getattr(control, name)
        configured = getattr(config.design, name)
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
