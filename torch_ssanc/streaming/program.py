"""The whole signal path of an earbud: modes, music and protection. Python and the C code share these settings."""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ..errors import InputError
from ..filters import Filter
from ..filters.adaptive import AdaptiveFilter, decimation
from ..filters.biquads import BiquadFilter
from ..filters.loading import load
from ..numerics.sections import PASS_THROUGH, padded
from ..spec import Spec
from ..support.files import FileName, write_atomically
from ..support.inputs import Array, as_array, finite

OFF = "off"
DEFAULT_CEILING = -1.0  # dB of full scale
PROGRAM_FILE = "program.json"
MODES_FOLDER = "modes"
UNITY = 2**24  # gains are whole numbers, and this one is 1
HOWL_FLOOR = 10 ** (-54 / 20)  # of full scale: the inner microphone's mean treble below which nothing is a howl
MIDDLE_WEIGHT = 5  # of the inner microphone's band around 1 kHz, whose filter passes less than half of it
WARY_DISCOUNT = 48  # sixteenths by which the outer microphones' howl ratio is lowered for a while after a trip
_FORMAT_VERSION = 1


class Timing(NamedTuple):
    """The program's time constants at one sample rate. A tick is `decimation` samples, about 83 µs.

    A low-pass with the shift s moves by `2^-s` of the way to its input at each step.
    """

    decimation: int
    warm_up: int  # samples for which a new mode runs unheard, so that its filters are not starting up in the fade
    fade: int  # samples
    glide_shift: int  # of the adaptive weights, each tick: 5 ms
    treble_shift: int  # each sample: the howl detector hears the inner microphone from about 1 kHz on
    bass_shift: int  # each sample: and the other signals from about 250 Hz on
    rumble_shift: int  # each tick: after a trip it also hears them all from about 60 Hz on
    attack_shift: int  # each tick: the inner microphone's envelope, 0.7 ms
    release_shift: int  # each tick: the other envelopes hold their peaks for 85 ms, since the leakage rings on
    fall: int  # of the loop's gain, each tick of a howl or an overload: all of it in 2 ms
    quick_hold: int  # ticks before the gain rises again after a first trip
    quick_rise: int  # each tick: in 0.4 s
    slow_hold: int  # the same after a howl has come back
    slow_rise: int  # in 3 s, so that it grows slowly the next time and is caught while it is faint
    wariness: int  # ticks after a trip for which the detector is stricter: 10 s
    innocence: int  # ticks for which a suspect sound must outlast the control to count as no howl: 30 ms

    @classmethod
    def at(cls, sample_rate: int) -> Self:
        ticks = sample_rate / decimation(sample_rate)

        def shift(steps: float) -> int:
            return max(round(math.log2(steps)), 1)

        return cls(
            decimation=decimation(sample_rate),
            warm_up=round(0.025 * sample_rate),
            fade=2 * round(0.035 * sample_rate),
            glide_shift=shift(0.005 * ticks),
            treble_shift=shift(sample_rate / (2 * math.pi * 1000)),
            bass_shift=shift(sample_rate / (2 * math.pi * 250)),
            rumble_shift=shift(ticks / (2 * math.pi * 60)),
            attack_shift=shift(0.0007 * ticks),
            release_shift=shift(0.085 * ticks),
            fall=round(UNITY / (0.002 * ticks)),
            quick_hold=round(0.15 * ticks),
            quick_rise=round(UNITY / (0.4 * ticks)),
            slow_hold=round(0.5 * ticks),
            slow_rise=round(UNITY / (3 * ticks)),
            wariness=round(10 * ticks),
            innocence=round(0.03 * ticks),
        )


class Program:
    """Filters that a device switches between, with an off mode. `Controller`, `simulate` and `export_filter` take it.

    A switch runs both modes side by side and fades from one to the other, in 95 ms. A mode plays music through the
    equaliser in its filter's record, which `chip.music` designs. The protection is no certified hearing protection.

    Args:
        modes: Biquads or an adaptive filter by name, with one rate, latency and number of channels. It starts in the
            first. At most one may be adaptive.
        protect: Hold the loudspeaker under the ceiling, and turn the control down while it howls or overloads.
        ceiling: In dB of full scale, which is an amplitude of 1. Giving one implies `protect`.
        through_off: Fade out and then in, for modes whose mix could howl.
    """

    def __init__(
        self,
        modes: Mapping[str, Filter],
        *,
        protect: bool = False,
        ceiling: float | None = None,
        through_off: bool = False,
    ) -> None:
        self.modes = {name: _checked_mode(name, control) for name, control in modes.items()}
        if not self.modes or len({name.upper() for name in self.modes}) < len(self.modes):
            raise InputError("a program needs at least one mode, and names that differ in more than their case")
        for name, control in self.modes.items():
            # There is one latency for each channel, so this compares the number of microphones too.
            if control.sample_rate != self.first.sample_rate or control.latencies != self.first.latencies:
                raise InputError(f"the mode {name} must have the first mode's microphones, sample rate and latencies")
        if sum(isinstance(control, AdaptiveFilter) for control in self.modes.values()) > 1:
            raise InputError("only one of the modes can be adaptive")
        if ceiling is not None and not -60 <= finite(ceiling, "ceiling") <= 0:
            raise InputError(f"ceiling is in dB of full scale, and must be -60 to 0; got {ceiling:g}")
        self.ceiling = DEFAULT_CEILING if protect and ceiling is None else ceiling
        self.through_off = through_off

    @classmethod
    def load(cls, folder: FileName, *, protect: bool = False, ceiling: float | None = None) -> Self:
        """From the folder of a run with `modes`."""
        file = Path(folder, PROGRAM_FILE)
        try:
            stored = json.loads(file.read_text(encoding="utf-8"))
            if stored["format_version"] > _FORMAT_VERSION:
                raise InputError(f"it has format version {stored['format_version']}; upgrade torch_ssanc")
            names = [require_mode_name(name) for name in stored["modes"]]
            through_off = bool(stored["through_off"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"cannot load the program {file}: {error}") from error
        modes = {name: load(Path(folder, MODES_FOLDER, f"{name}.safetensors")) for name in names}
        return cls(modes, protect=protect, ceiling=ceiling, through_off=through_off)

    def save(self, folder: FileName) -> None:
        """The modes and their order. The protection is chosen when it is loaded."""
        for name, control in self.modes.items():
            control.save(Path(folder, MODES_FOLDER, f"{name}.safetensors"))
        stored = {"format_version": _FORMAT_VERSION, "modes": list(self.modes), "through_off": self.through_off}
        write_atomically(Path(folder, PROGRAM_FILE), json.dumps(stored) + "\n")

    @property
    def first(self) -> BiquadFilter | AdaptiveFilter:
        return next(iter(self.modes.values()))

    @property
    def names(self) -> list[str]:
        """In the order of their numbers; off is the last."""
        return [*self.modes, OFF]

    @property
    def adaptive(self) -> tuple[int, AdaptiveFilter] | None:
        """The adaptive mode's number and filter."""
        numbered = enumerate(self.modes.values())
        return next(((index, control) for index, control in numbered if isinstance(control, AdaptiveFilter)), None)

    @property
    def has_music(self) -> bool:
        return any("music" in control.record for control in self.modes.values())

    def cascades(self) -> Array:
        """`(modes, K+2, S, 6)`: each mode's fixed biquads, and then its music equaliser."""
        rows: list[Array] = []
        for control in self.modes.values():
            equaliser = control.record.get("music", {}).get("sos", [PASS_THROUGH])
            rows += [*as_array(control.sos / control.sos[..., 3:4], "sos"), as_array(equaliser, "the music equaliser")]
        return padded(rows, 1).reshape(len(self.modes), self.first.channels + 1, -1, 6)

    def howl_ratios(self) -> Array:
        """`(modes + 1, 2)` thresholds in sixteenths; the last row is for the off mode.

        A howl is treble at the ear above column 0 times the loudest outer treble, plus column 1 times the music's.
        Column 0 is twice the largest ratio that speech gave on a measured earbud's design ears.
        """
        music = max(control.record.get("music", {}).get("path_gain", 4.0) for control in self.modes.values())
        passed = [_passed_gain(control.spec) for control in self.modes.values()]
        ratios = [[3.5 + 2 * gain, 2 * music] for gain in [*passed, 0.0]]
        return np.minimum(np.ceil(16 * np.array(ratios)), 2**14).astype(np.int64)


def require_mode_name(name: str) -> str:
    """It becomes part of a C macro and of a file's name."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,39}", name) or name.lower() == OFF:
        raise InputError(f"a mode's name must be a letter and then letters, digits or _, and not {OFF}; got {name!r}")
    return name


def _passed_gain(spec: Spec | None) -> float:
    """The gain with which a mode lets outside sound through on purpose; a cautious guess if it does not say."""
    if spec is None:
        return 2.0
    return spec.alpha if spec.mu > 0 else 0.0


def _checked_mode(name: str, control: Filter) -> BiquadFilter | AdaptiveFilter:
    require_mode_name(name)
    if not isinstance(control, BiquadFilter | AdaptiveFilter):
        raise InputError("modes, music and protection need biquads, and this is an FIR filter; set chip.biquads")
    return control
