"""The command simulate."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import torch_ssanc as ssanc
from torch_ssanc import InputError
from torch_ssanc.configuration.keys import Config
from torch_ssanc.export.formats import wav_bytes
from torch_ssanc.filters.base import Filter
from torch_ssanc.filters.fir import require_fir
from torch_ssanc.jobs.run_folder import require_new
from torch_ssanc.numerics.convolution import convolve
from torch_ssanc.numerics.resampling import resample_audio
from torch_ssanc.problem import Problem
from torch_ssanc.scoring.adapting import INPUT_LEVEL
from torch_ssanc.scoring.playback import leakage_at
from torch_ssanc.streaming.program_controller import ProgramController
from torch_ssanc.support.files import write_atomically
from torch_ssanc.support.inputs import Array, fit_length, one_of
from torch_ssanc.support.terminal import say, warn
from torch_ssanc.synthetic.sounds import sound
from torch_ssanc.synthetic.wearing import through_bone, wind

from .saved_filter import is_program, problem_of, read_file, require_ending, saved_filter

_OWN_VOICE = -30  # dB of full scale


def simulate(arguments: Namespace, config: Config) -> None:
    require_ending(arguments.out, ".wav")
    control, program = _filter_and_program(arguments, config)
    problem = problem_of(control, arguments, config)
    scene = problem.evaluation_scene.to_hear()
    rate = scene.sample_rate
    x = scene.mixture.copy()
    if program is not None:  # a program's thresholds are relative to full scale
        x *= INPUT_LEVEL / np.abs(x[:-1]).max()
    protected = program is not None and program.ceiling is not None
    ears = _ears_over_time(arguments, problem, x.shape[-1])
    for start, ear in ears.items():
        x[-1, start:] = leakage_at(x, ear, scene.reference)[start:]
        modes = [control] if program is None else program.modes.values()
        if not all(ssanc.stability(mode, ear).stable[0] for mode in modes):
            warn(
                f"The filter is unstable on the path from {start / rate:g} s on, and will howl"
                f"{' unless the protection stops it' if protected else '; try --limit or --protect'}. "
                "Turn the volume down before listening."
            )
    _add_wind_and_voice(x, arguments, rate)
    device = {"feedback_model": ears[0].at_rate(control.sample_rate).feedback_model, "limit": arguments.limit}
    off = x[-1]
    if program is None:
        controller = _controller(arguments, config, control, problem, device)
    else:
        controller = ProgramController(program, **device)
        _schedule_modes(controller, arguments, x.shape[-1] / rate)
        if arguments.music:
            music = fit_length(read_file(arguments.music, rate, audio=True).mean(0), x.shape[-1])
            controller.play(resample_audio(music, rate, control.sample_rate))
            off = off + convolve(music, ears[0].secondary[0])
    first, *changes = (
        ssanc.PathChange(start, ear.secondary, None if ear.feedback is None else ear.feedback[0])
        for start, ear in ears.items()
    )
    signals = ssanc.simulate_signals(
        controller, x, first.path, feedback=first.feedback, changes=changes, sample_rate=rate
    )
    audio = np.stack([signals.inner, off, signals.loudspeaker])
    gain = min(1.0, 0.99 / np.abs(audio).max())
    layout = f"the ear with control, the ear without, the loudspeaker; all scaled by {gain:.4g}"
    write_atomically(arguments.out, wav_bytes(gain * audio, rate, f"{problem.describe()} Channels: {layout}"))
    say(f"Wrote {arguments.out}: {layout}.")
    if protected and isinstance(controller, ProgramController):
        causes = ", ".join(sorted(controller.causes))
        say(f"The protection turned the control down: {causes}." if causes else "The protection never acted.")


def _filter_and_program(arguments: Namespace, config: Config) -> tuple[Filter, ssanc.Program | None]:
    """The filter, or the first mode's; and the program, if any part of one is needed."""
    protection = {"protect": arguments.protect, "ceiling": arguments.ceiling}
    if is_program(arguments.filter):
        require_new([arguments.out], arguments.overwrite)
        program = ssanc.Program.load(arguments.filter, **protection)
    else:
        control = saved_filter(arguments, config)
        program_flags = arguments.protect, arguments.ceiling is not None, arguments.music, arguments.mode
        if not any(program_flags) and not arguments.switch_mode and not isinstance(control, ssanc.AdaptiveFilter):
            return control, None
        program = ssanc.Program({"on": control}, **protection)
    if arguments.adapt:
        raise InputError("--adapt is for an FIR filter alone; a chip's filter adapts with chip.shapes")
    if arguments.mode is not None:
        one_of(arguments.mode, "--mode", program.names)
    return program.first, program


def _add_wind_and_voice(x: Array, arguments: Namespace, rate: int) -> None:
    """To the microphones `(K+1, N)`, in place. Full scale is where a program has it, 20 dB over the scene's peak."""
    full_scale = np.abs(x[:-1]).max() / INPUT_LEVEL
    samples = x.shape[-1]
    rng = np.random.default_rng(0)
    if arguments.wind:
        seconds, decibels = arguments.wind
        if not (0 <= seconds * rate < samples - 1 and -100 <= decibels <= 0):
            raise InputError(f"--wind takes a time within the audio's {samples / rate:g} s, and then -100 to 0 dB")
        start = round(seconds * rate)
        x[:-1, start:] += full_scale * 10 ** (decibels / 20) * wind(len(x) - 1, samples - start, rate, rng)
        say(f"The wind is simulated: rumble under 200 Hz at {decibels:g} dB FS, on each microphone apart.")
    if arguments.own_voice is not None:
        if arguments.own_voice:
            voice = fit_length(read_file(Path(arguments.own_voice), rate, audio=True).mean(0), samples)
        else:
            voice = sound("talker", samples, rate, rng)
        if not voice.any():
            raise InputError(f"--own-voice: {arguments.own_voice} is silent")
        voice = voice * (full_scale * 10 ** (_OWN_VOICE / 20) / np.abs(voice).max())
        x[:-1] += voice
        x[-1] += through_bone(voice, rate)
        say(
            f"The wearer's voice is simulated: it peaks at {_OWN_VOICE} dB outside, and 20 dB more inside under 400 Hz."
        )


def _schedule_modes(controller: ProgramController, arguments: Namespace, duration: float) -> None:
    if arguments.mode is not None:
        controller.start_in(arguments.mode)
    for text, name in arguments.switch_mode or []:
        if not re.fullmatch(r"\d+\.?\d*|\.\d+", text) or float(text) >= duration:
            raise InputError(
                f"--switch-mode takes a time within the audio's {duration:g} s and then a name, got {text}"
            )
        controller.set_mode(name, after=float(text))


def _ears_over_time(arguments: Namespace, problem: Problem, samples: int) -> dict[int, ssanc.Ears]:
    """The true ear from each sample on at which it changes, in order."""
    rate = problem.scene.sample_rate

    def sample_at(seconds: float, flag: str) -> int:
        if not 0 <= seconds * rate < samples:
            raise InputError(f"{flag} is at {seconds:g} s, outside the audio")
        return round(seconds * rate)

    indices = {0: arguments.path}
    if arguments.switch:
        indices[sample_at(arguments.switch[0], "--switch")] = arguments.switch[1]
    given = {"feedback": arguments.feedback, "feedback_model": arguments.feedback_model}
    acoustic = {name: read_file(file, rate) for name, file in given.items() if file}
    ears = {start: _ear(problem, index).replace(**acoustic) for start, index in indices.items()}
    if arguments.path_gain:
        fault = sample_at(arguments.path_gain[0], "--path-gain")
        decibels = arguments.path_gain[1]
        if not abs(decibels) <= 60:
            raise InputError(f"--path-gain must be -60 to 60 dB, got {decibels:g}")
        ears[fault] = ears[max(start for start in ears if start <= fault)]
        for start in (start for start in ears if start >= fault):
            ears[start] = ears[start].replace(secondary=10 ** (decibels / 20) * ears[start].secondary)
    return dict(sorted(ears.items()))


def _ear(problem: Problem, index: float) -> ssanc.Ears:
    if index not in range(len(problem.ears.paths)):
        raise InputError(f"there is no path {index:g}; the paths are 0 to {len(problem.ears.paths) - 1}")
    return problem.ears.at(int(index))


def _controller(
    arguments: Namespace, config: Config, control: Filter, problem: Problem, device: dict[str, Any]
) -> ssanc.Controller:
    if arguments.adapt and problem.ears.primary is not None:
        raise InputError("--adapt needs a scene with its own inner microphone, not paths.primary")
    if arguments.adapt == "fxnlms":
        return ssanc.FxNLMS(require_fir(control), problem.scene, problem.spec, **device)
    if arguments.adapt == "redesign":
        paths = problem.ears.paths[problem.ears.design]
        promises: dict[str, Any] = {"guard": problem.ears.guard, "margin": config.refine.margin}
        return ssanc.AdaptiveController(require_fir(control), problem.scene, problem.spec, paths, **promises, **device)
    return ssanc.Controller(control, **device)
