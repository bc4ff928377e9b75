"""Checking each mode of a `Program` as it is written, and every switch between them."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError, MarginError
from ..loop.margins import margins_of_stable
from ..loop.switching import LEAST_MARGIN, fade_margins
from ..streaming.program import Program
from .checks import ExportCheck, Verification, latency_cautions, with_feedback_model
from .latency import delayed
from .options import ExportOptions
from .program_code import program_code


def checked_program(
    program: Program, options: ExportOptions, external: bool, verifications: Mapping[str, Verification]
) -> tuple[bytes, ExportCheck, list[str]]:
    """The file; the worst that any mode does on each of the first mode's paths; and what to warn of."""
    conditions = {name: verifications[name].conditions(control) for name, control in program.modes.items()}
    first = program.names[0]
    model, hardware = conditions[first].checked.feedback_model, options.device_latency
    aligned = None if model is None else delayed(model, hardware.outer if hardware else 0)
    export = program_code(program, options._replace(feedback_model=aligned), external)
    conditions = {name: with_feedback_model(own, export.feedback_model) for name, own in conditions.items()}
    checked, checks, cautions = conditions[first].checked, [], list(export.cautions)
    for name, control in program.modes.items():
        verification, written = verifications[name], export.modes[name]
        try:
            verification.require_clean_record(control)
            loop = verification.verify(control, written, conditions[name])
            if name != first:  # the same earbud is on the same ears in every mode
                loop = Verification(allow_unstable=verification.allow_unstable).verify(
                    written, written, conditions[first]
                )
        except InputError as error:
            raise type(error)(f"mode {name}: {error}") from error
        margins = margins_of_stable(written, checked, loop.stable)
        checks.append((loop.stable, loop.margin, margins.gain, margins.delay))
        cautions += verification.cautions
    stable, margin, gain, delay = np.min(checks, axis=0)
    check = ExportCheck(stable.astype(bool), margin, gain, delay)
    if check.stable.all():
        between, fading_out = fade_margins(list(export.modes.values()), checked)
        least = fading_out if program.through_off else between
        if least < LEAST_MARGIN:
            remedy = "design the modes with a larger margin" if fading_out < LEAST_MARGIN else "set through_off"
            verifications[first].refuse(MarginError(f"during a switch the margin falls to {least:.3f}; {remedy}"))
    cautions += [
        *verifications[first].cautions,
        *latency_cautions(list(export.modes.values()), conditions[first], check, hardware),
    ]
    return export.content, check, cautions
