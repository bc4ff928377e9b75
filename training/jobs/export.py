"""The command export."""

import math
import re
from argparse import Namespace
from typing import Any

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc import ControlFilter
from torch_ssanc.export.checks import Verification
from torch_ssanc.export.writer import ExportRequest, export_program
from torch_ssanc.filters.base import Filter

from ..configuration.keys import Config, EarConfig
from ..loading import mode_configs
from ..problem import configured_limits, configured_paths
from ..reports.terminal import say, warn, without_repeats
from ..reports.verdict import FEEDBACK, error_borne
from .run_folder import require_new
from .saved_filter import (
    is_program,
    one_side,
    problem_of,
    saved_filter,
    told_guesses,
    told_warnings,
)


def export(arguments: Namespace, config: Config) -> None:
    names = ("bits", "format", "level", "microphone_gain")
    form = {name: getattr(arguments, name) for name in names} | {
        "device_latency": _device_latency(arguments.device_latency)
    }
    protection = {"protect": arguments.protect, "ceiling": arguments.ceiling}
    if is_program(arguments.filter):
        require_new([arguments.out], arguments.overwrite)
        program, configs = ssanc.Program.load(arguments.filter, **protection), mode_configs(config)
        with without_repeats():
            checks = {name: _checks(mode, arguments, configs.get(name, config)) for name, mode in program.modes.items()}
        paths = checks[program.names[0]].get("paths")
        with told_warnings():
            verifications = {name: Verification(**own) for name, own in checks.items()}
            check = export_program(program, ExportRequest(arguments.out, **form), verifications)
    else:
        control = saved_filter(arguments, config)
        own = _checks(control, arguments, config)
        paths = own.get("paths")
        with told_warnings():
            check = ssanc.export_filter(control, arguments.out, **form, **protection, **own)
    say(f"Wrote {arguments.out}.")
    summary = check.summary()
    if summary["unstable"]:
        warn(f"As written, it is unstable on {summary['unstable']} of {summary['paths']} paths.")
    elif paths is not None:
        margin, feedback = summary["margin"], FEEDBACK[paths.feedback_state]
        say(f"As written, it is stable on all {summary['paths']} paths, with a margin of {margin:.3f} and {feedback}.")
        say(error_borne(check.gain.min(), check.delay.min()))
    if arguments.protect or arguments.ceiling is not None:
        say("The protection limits the loudspeaker's signal. It is no certified hearing protection.")


def _checks(control: Filter, arguments: Namespace, config: Config) -> dict[str, Any]:
    """The arguments of `export_filter` that say what must hold, and where."""
    checks: dict[str, Any] = {"allow_unstable": arguments.allow_unstable}
    flagged = {
        name: value for name, value in configured_limits(config).stated().items() if f"limits.{name}" in arguments.flags
    }
    limits = ssanc.Limits(**control.record.get("limits", {}) | flagged)
    if flagged:
        # The record's other limits were promised for the design ears only, so accepting a gain must not widen them.
        accepts_gain = list(flagged) == ["gain"] and control.peak_gains().max() <= np.min(flagged["gain"])
        control.record["limits"] = limits.stated()
        checks["limits"] = None if accepts_gain else limits
    if arguments.config or arguments.flags.keys() - {"limits.gain"}:
        if limits.overshoot is not None:  # only that needs the audio
            problem = problem_of(control, arguments, config)
            ears, checks["scene"] = problem.ears, problem.scene
        else:
            side = getattr(config.ears, one_side(config)) or EarConfig()
            with told_guesses():
                ears = configured_paths(
                    config, side, control.record.get("scene_rate", control.sample_rate), control.channels - 1
                )
        checks |= {"paths": ears[:], "guard": ears.guard_ears}
        if "refine.margin" in arguments.flags:
            checks["margin"] = config.refine.margin
    if arguments.config:
        _warn_of_other_latencies(control, arguments, config)
    return checks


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
